"""Hashes a user's optimiser, with its code and every value that the code can read.

The hashes detect an edited optimiser when a stored comparison of methods is resumed. They are more complete than the
single hash of fingerprint.py. A value is included unless it is known not to affect results. The exceptions are a log or
counter that is only written, a setting that the code never names, an open file, and a random generator without a seed.
"""

import inspect
import sys
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from functools import cached_property, partial
from importlib import import_module
from importlib.util import find_spec, resolve_name
from numbers import Integral, Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

from orpd_hybrid.campaign.digests import bytecode
from orpd_hybrid.campaign.digests.library_values import (
    NotDataError,
    library_name,
    package_of,
    pickled_parts,
    significant_parts,
)
from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.population.external import opened
from orpd_hybrid.methods.population.matlab.function import MatlabFunction
from orpd_hybrid.methods.population.python_file import PythonFile
from orpd_hybrid.util.digests import digest, numbers_digest
from orpd_hybrid.util.pickling import is_installed, is_library_path

# The key of the hash that covers all of an optimiser except the data in its global and closure variables.
CODE = "its code"
_CONTAINERS = (list, tuple, deque, dict, set, frozenset)
_LOGS = (list, deque, dict, set)
# Code that uses these names can read attributes without naming them.
_REFLECTION = {"vars", "getattr", "__dict__", "asdict", "astuple"}


def optimiser_digests(optimiser: object) -> dict[str, str]:
    """Return separate hashes of the optimiser's code and of each global or closure variable that it reads.

    They are separate so that a refusal to resume a stored comparison can name the variable that has changed.
    A MATLAB function has a hash for each file that it uses.
    """
    if isinstance(optimiser, MatlabFunction):
        files = _file_digests(optimiser.files)
        return {CODE: files.pop(optimiser.file_name), **files}
    untraceable = _file_digests(optimiser.untraceable_modules) if isinstance(optimiser, PythonFile) else {}
    try:
        with opened(optimiser) as function:
            survey = _Walk(function, frozenset())
            survey.parts()
            return _Walk(function, survey.logged_attributes()).parts() | untraceable
    except RecursionError:
        raise InputError(
            "An optimiser, objective or constraint reads a value that is nested too deeply to be told from an edited "
            "one. Make that value inside the function."
        ) from None


def _file_digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: digest([content.decode("latin-1")]) for name, content in files.items()}


class _Walk:
    """One traversal of everything that an optimiser can reach, which digests each value on the way."""

    def __init__(self, optimiser: object, logged_attributes: Set[str]) -> None:
        self._optimiser = optimiser
        self._logged_attributes = logged_attributes
        entry = optimiser.func if isinstance(optimiser, partial) else optimiser
        self._own_package = package_of(getattr(entry, "__module__", None))
        self._scratch = _assigned_first(entry) if isinstance(entry, FunctionType) else set()
        # This maps id(value) to the value and its digest. Holding the value stops another object from reusing its id.
        self._known: dict[int, tuple[object, str]] = {}
        self._variables: dict[str, list[str]] = {}
        self._loads = Counter[str]()
        self._writes = Counter[str]()

    def parts(self) -> dict[str, str]:
        code = self._of(self._optimiser)
        return {CODE: code} | {name: digest(found) for name, found in self._variables.items()}

    def logged_attributes(self) -> Set[str]:
        """Return the attributes that the code only writes to, as in `self.curve.append(value)` or `self.calls += 1`."""
        if _REFLECTION & self._loads.keys():
            return frozenset()
        return {name for name, count in self._writes.items() if count == self._loads[name]}

    def _is_users(self, module_name: str | None) -> bool:
        """Return whether a module is the user's own code.

        The optimiser's package counts as such even if it is installed.
        """
        package = package_of(module_name)
        is_own = package == self._own_package and package not in ("orpd_hybrid", *sys.stdlib_module_names)
        return is_own or not is_installed(module_name or "__main__")

    def _is_log(self, attribute: str, value: Any) -> bool:
        return attribute in self._logged_attributes and (
            isinstance(value, Number | np.ndarray) or self._can_be_a_log(value)
        )

    def _can_be_a_log(self, value: Any) -> bool:
        """Return whether the value is a container that could be a write-only log.

        A container of the user's objects that have a method such as `update` is not a log: `swarm[at].update(x)` runs
        the user's code.
        """
        if not isinstance(value, _LOGS):
            return False
        kinds = set(map(type, value.values() if isinstance(value, dict) else value))
        return not any(self._is_users(kind.__module__) and bytecode.ADDING_METHODS & set(dir(kind)) for kind in kinds)

    def _without_logs(self, function: Any, arguments: Mapping[str, Any]) -> list[tuple[str, Any]]:
        logs = bytecode.parameters_only_written(function.__code__) if isinstance(function, FunctionType) else ()
        return [
            (name, each) for name, each in sorted(arguments.items()) if not (name in logs and self._can_be_a_log(each))
        ]

    def _of(self, value: Any) -> str:
        """Return a value's digest.

        A value that is not data, such as an open file, is represented by its type's name.
        """
        try:
            return self._of_data(value)
        except NotDataError:
            return library_name(type(value))

    def _of_data(self, value: Any) -> str:
        if value is None or type(value) in (bool, int, str, bytes):
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            try:
                self._known[id(value)] = value, digest(self._tokens(value))
            except NotDataError:
                del self._known[id(value)]
                raise
        return self._known[id(value)][1]

    def _tokens(self, value: Any) -> Iterator[str]:
        """Yield the strings that go into a value's digest, according to its type."""
        kind = type(value)
        if isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, FunctionType):
            yield from self._function(value)
        elif isinstance(value, CodeType):
            yield from self._code(value)
        elif isinstance(value, ModuleType):
            is_users = self._is_users(value.__name__)
            yield from self._members(vars(value)) if is_users else [package_of(value.__name__)]
        elif isinstance(value, MatlabFunction):  # A user's function may call one.
            yield from map(self._of, (_file_digests(value.files), value.options))
        elif isinstance(value, partial):
            yield from map(self._of, (kind, value.func, value.args, self._without_logs(value.func, value.keywords)))
        elif self._is_users(kind.__module__):
            yield from self._instance(value)
        elif (content := significant_parts(value)) is not None:
            yield kind.__name__
            yield from map(self._of, content)
        elif isinstance(value, Integral):
            yield repr(int(value))
        elif isinstance(value, float | complex | np.ndarray | np.generic) and np.asarray(value).dtype.kind in "biufc":
            yield from (np.asarray(value).dtype.name, numbers_digest(value))
        elif kind in _CONTAINERS:
            yield from self._items(value)
        else:
            yield from map(self._of_library_part, pickled_parts(value))

    def _of_library_part(self, part: Any) -> str:
        """Digest one pickled part of a library's object.

        NotDataError is not caught here, so an object that holds a file or a lock, such as a progress bar, is left out
        as a whole.
        """
        if type(part) in (tuple, list, dict):
            return digest(map(self._of_library_part, part.items() if isinstance(part, dict) else part))
        return self._of_data(part)

    def _items(self, container: Any) -> Iterator[str]:
        yield next(kind.__name__ for kind in _CONTAINERS if isinstance(container, kind))
        items = map(self._of, container.items() if isinstance(container, dict) else container)
        yield from sorted(items) if isinstance(container, Set) else items
        if isinstance(container, deque):
            yield repr(container.maxlen)

    def _instance(self, value: Any) -> Iterator[str]:
        kind = type(value)
        yield self._of(kind)
        state = object.__getstate__(value)
        own, slots = state if isinstance(state, tuple) else (state, None)
        is_read_by_library = not all(self._is_users(each.__module__) for each in kind.__mro__[:-1])
        for name, each in sorted({**(own or {}), **(slots or {})}.items()):
            is_cache = isinstance(inspect.getattr_static(kind, name, None), cached_property)
            if not is_cache and (is_read_by_library or not self._is_log(name, each)):
                yield from (name, self._of(each))
        if isinstance(value, _CONTAINERS):
            yield from self._items(value)
        elif isinstance(value, np.ndarray | Number | str):
            yield self._of(np.asarray(value))

    def _class(self, kind: type) -> Iterator[str]:
        if not self._is_users(kind.__module__):
            yield library_name(kind)
            return
        yield from map(self._of, kind.__bases__)
        yield from self._members(vars(kind))
        if issubclass(kind, BaseModel):  # pydantic removes its fields' defaults from the class's attributes
            yield self._of([(name, each.default, each.default_factory) for name, each in kind.model_fields.items()])

    def _members(self, members: Mapping[str, Any]) -> Iterator[str]:
        """Yield the names and digests of a class's or module's members.

        Logs and Python's own metadata, such as a docstring or a path, are left out.
        """
        for name, each in sorted(members.items()):
            is_note = name.startswith("__") and not isinstance(each, FunctionType | staticmethod | classmethod)
            if not (is_note or self._is_log(name, each)):
                yield from (name, self._of(each))

    def _code(self, code: CodeType) -> Iterator[str]:
        yield repr((code.co_posonlyargcount, code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]))
        for operation, argument in bytecode.instructions(code):
            yield from (operation, self._of(argument))

    def _function(self, function: FunctionType) -> Iterator[str]:
        cells = _cells(function)
        if not self._is_users(function.__globals__.get("__name__")):
            # A library's function may be a wrapper, whose closure holds the user's function and its settings.
            yield package_of(function.__globals__.get("__name__")) + function.__name__
            yield from map(self._of, cells.values())
            yield self._of(getattr(function, "__wrapped__", None))
            return
        yield self._of(function.__code__)
        yield self._of(self._without_logs(function, _defaults(function)))
        yield from self._members(vars(function))
        scopes = {"global": function.__globals__, "cell": cells, "local": {}}
        for code in bytecode.nested(function.__code__):
            self._loads.update(bytecode.attributes_loaded(code))
            for use in bytecode.uses(code):
                self._note(use)
                yield from self._read(use, scopes[use.scope], function)
            for name, taken in bytecode.imports(code):
                yield from self._imported(name, taken, function)

    def _note(self, use: bytecode.Use) -> None:
        if use.name in _REFLECTION:
            self._loads[use.name] += 1
        if use.writes and use.attributes:
            self._writes[use.attributes[-1]] += 1

    def _read(self, use: bytecode.Use, scope: Mapping[str, Any], function: FunctionType) -> Iterator[str]:
        """Hash the value that `use`, one mention of a global or closure variable in `function`, reads.

        The hash of a callable or a module is yielded. The hash of other data is recorded under the variable's name.
        """
        if use.name not in scope or use.name in ("__file__", "__name__"):
            return
        if (id(function.__globals__), use.name) in self._scratch:
            return
        name, value = self._followed(use, scope[use.name])
        if use.assigns or (use.adds and self._can_be_a_log(value)):
            return
        found = self._of(value)
        if callable(value) or isinstance(value, ModuleType):
            yield found
        else:
            self._variables.setdefault(name, []).append(found)

    def _followed(self, use: bytecode.Use, value: Any) -> tuple[str, Any]:
        """Resolve a mention such as `settings.sigma` to its dotted name and value.

        Only stored attributes are followed. This keeps the digest of `settings.sigma` independent of `settings.jobs`.
        """
        name = use.name
        for attribute in use.attributes:
            if isinstance(value, type) or (isinstance(value, ModuleType) and not self._is_users(value.__name__)):
                break
            is_computed = hasattr(inspect.getattr_static(type(value), attribute, None), "__get__")
            if is_computed or attribute not in getattr(value, "__dict__", ()):
                break
            value = vars(value)[attribute]
            name += f".{attribute}"
        return name, value

    def _imported(self, name: str, taken: tuple[str, ...], function: FunctionType) -> Iterator[str]:
        """Digest the members that a function uses from a user's module that it imports in its own body.

        An installed library is never imported for this purpose.
        """
        with suppress(ImportError, ValueError):
            name = resolve_name(name, function.__globals__.get("__package__"))
            spec = find_spec(package_of(name))
            if spec is None or not self._is_users(package_of(name)):
                return
            if package_of(name) not in sys.modules and is_library_path(spec.origin or ""):
                return
            module = import_module(name)
            for each in taken if hasattr(module, "__path__") else ():
                if not hasattr(module, each):
                    import_module(f"{name}.{each}")
            named = {each for code in bytecode.nested(function.__code__) for each in code.co_names}
            yield from self._members({each: value for each, value in vars(module).items() if each in named})


def _defaults(function: FunctionType) -> dict[str, Any]:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    positional = dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    return positional | (function.__kwdefaults__ or {})


def _cells(function: FunctionType) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a cell raises ValueError if its variable has not been assigned yet
            cells[name] = cell.cell_contents
    return cells


def _assigned_first(function: FunctionType) -> set[tuple[int, str]]:
    """Return the global and closure variables that every call assigns before anything can read them.

    Each is a pair of the id of its module's globals and its name.
    """
    outer = function.__globals__ | _cells(function)
    assigned = set()
    read = set()
    for name, is_assigned in bytecode.opening(function.__code__):
        value = outer.get(name)
        if is_assigned and name not in read:
            assigned.add((id(function.__globals__), name))
        elif callable(value) and not is_installed(getattr(value, "__module__", None) or "__main__"):
            break  # another of the user's functions may be called here, and may read any global or closure variable
        read.add(name)
    return assigned
