"""Parses a method's name, options and label from text such as `small=icoa:packs=2+repair`."""

import dataclasses
import inspect
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from orpd_hybrid.errors import InputError, require_choice, suggest
from orpd_hybrid.methods.population.libraries import LIBRARY_METHODS, LibraryMethod, NiaPy
from orpd_hybrid.methods.population.matlab.function import MatlabFunction, matlab
from orpd_hybrid.methods.population.python_file import PythonFile
from orpd_hybrid.search.base import Algorithm
from orpd_hybrid.search.registry import algorithms

WITH_IPOPT = ("hybrid", "ipopt")
FUNCTION_ARGUMENTS = ("bounds", "objective", "budget", "seed")
ASK_TELL_ARGUMENTS = ("bounds", "budget", "seed")
_SWITCHES = ("repair", "polish")
_SEARCH_OPTIONS = ("penalty", *_SWITCHES)  # Every search has these, besides its own.
MAX_EFFORT = 10_000
_MAX_LABEL_CHARACTERS = 100
_SYNTAX = re.compile(
    r"""(?:(?P<label>[^:]*)=)?
    (?:\s*(?P<file>(?:[A-Za-z]:[\\/])?[^:=]*\.(?:m|py))\s*|(?P<name>[^:=+]*))
    (?P<options>:.*?)?(?P<switches>(?:\+[A-Za-z]+)*)""",
    re.VERBOSE,
)
_WORDS = {"true": True, "false": False, "none": None}


@dataclass(frozen=True, eq=False)
class Method:
    """A solution method with its options.

    `algorithm` is set for a built-in metaheuristic, and `optimiser` for a user's or a third-party library's.
    """

    label: str
    name: str  # This is a built-in method's name. It is empty for a user's optimiser.
    algorithm: Algorithm | None = None
    optimiser: Callable[..., Any] | PythonFile | None = None
    # A search adds this to the objective per p.u. of limit violation. With None, the problem's default is used.
    penalty: float | None = None
    repair: bool = False
    polish: bool = False
    effort: float = 1  # The hybrid method's search runs about this many times as long as it does by default.

    @property
    def is_search(self) -> bool:
        return self.name not in WITH_IPOPT

    @property
    def options(self) -> dict[str, Any]:
        """The options that decide the method's results, under the names that a user writes."""
        options = dataclasses.asdict(self.algorithm) if self.algorithm else {}  # type: ignore[call-overload]
        if isinstance(self.optimiser, LibraryMethod | MatlabFunction | PythonFile):
            options = self.optimiser.options
        options |= {} if self.penalty is None else {"penalty": self.penalty}
        return options | ({} if self.effort == 1 else {"effort": self.effort})


class _Written(NamedTuple):
    """The parts of a method's text."""

    label: str | None
    method: str | MatlabFunction | PythonFile
    options: dict[str, Any]


def parse_method(
    given: object, label: str | None = None, *, repair: bool = False, polish: bool = False, **options: Any
) -> Method:
    """Build a Method from its text, from a user's optimiser, or from a pair of either and a dict of options.

    `repair` and `polish` apply only to a population search. Keyword options that are None are left at their defaults.
    """
    if isinstance(given, Method):
        return given
    separate = {key: value for key, value in options.items() if value is not None}
    options = {}
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping):
        options = dict(given[1])
        given = given[0]
    if isinstance(given, str | os.PathLike):
        written = _read(os.fspath(given))
        if twice := sorted((separate | options).keys() & written.options.keys()):
            raise InputError(f"Method '{given}': {twice[0]} is also given separately. Give it once.")
        label = written.label if label is None else label
        options = written.options | options
        given = written.method
    name = given if isinstance(given, str) else ""
    title = name or _name_of(given)
    if isinstance(given, PythonFile):
        given = _with_keywords(given, options)
    keywords = given.keywords if isinstance(given, PythonFile) else {}
    options = {key: value for key, value in options.items() if key not in keywords}
    options |= {key: value for key, value in separate.items() if key not in options}

    is_search = name not in WITH_IPOPT
    common = _SEARCH_OPTIONS if is_search else ("effort",) if name == "hybrid" else ()
    own = {key: value for key, value in options.items() if key not in common}
    _require_common_options(title, {key: value for key, value in options.items() if key in common})
    if "effort" in own and (name or "effort" in separate):
        raise InputError(f"Method '{title}' has no option 'effort'. Only 'hybrid' has it.")
    made = _built_in(name, own, common) if name else _own_optimiser(given, own)

    wanted = {"repair": repair, "polish": polish}
    switches = {key: is_search and bool(options.pop(key, False) or wanted[key]) for key in _SWITCHES}
    if label is None:
        label = title + "".join(f":{key}={_shown(value)}" for key, value in {**keywords, **options}.items())
    _require_label(label)
    label += "".join(f"+{key}" for key, on in switches.items() if on and key not in label.split("+")[1:])
    penalty = float(options["penalty"]) if "penalty" in options else None
    effort = options.get("effort", 1) if name else 1
    if isinstance(made, Algorithm):
        return Method(label, name, made, None, penalty, effort=effort, **switches)
    return Method(label, name, None, made, penalty, effort=effort, **switches)


def _shown(value: object) -> object:
    """Return an option's value for a label, which must not hold a function's address in memory."""
    return _name_of(value) if callable(value) else value


def _require_common_options(title: str, options: Mapping[str, Any]) -> None:
    _require_types(title, options)
    if not options.get("penalty", 1) > 0:
        raise InputError(f"The penalty is {options['penalty']!r}; give a positive number.")
    if not 1 <= options.get("effort", 1) <= MAX_EFFORT:
        raise InputError(f"The effort is {options['effort']!r}; give a number from 1 to {MAX_EFFORT:,}.")


def _require_types(title: str, options: Mapping[str, Any]) -> None:
    for key, value in options.items():
        is_switch = key in _SWITCHES
        if not isinstance(value, Real) or isinstance(value, bool) != is_switch:
            raise InputError(
                f"Method '{title}': {key} is {value!r}; give {'True or False' if is_switch else 'a number'}."
            )


def _require_known(title: str, options: Mapping[str, Any], known: list[str]) -> None:
    for key in options:
        if key not in known:
            raise InputError(
                f"Method '{title}' has no option '{key}'. {suggest(key, known) if known else 'It takes none.'}"
            )


def _built_in(name: str, options: Mapping[str, Any], common: tuple[str, ...]) -> Any:
    """Return the search or the library's method that has this name, or None for Ipopt alone."""
    kind: Any = LIBRARY_METHODS.get(name) or algorithms().get("icoa" if name == "hybrid" else name)
    if kind is not NiaPy:
        fields = [each.name for each in dataclasses.fields(kind)] if kind else []
        _require_known(name, options, [*fields, *common])
        _require_types(name, options)
    try:
        return NiaPy.with_options(options) if kind is NiaPy else kind and kind(**options)
    except InputError as error:
        raise InputError(f"Method '{name}': {error}") from None


def _own_optimiser(given: Any, options: Mapping[str, Any]) -> Any:
    """Return a user's optimiser with these options as its keywords, once it is known that it can be called so."""
    if isinstance(given, MatlabFunction):
        return given.with_options(options)
    if isinstance(given, PythonFile):
        # The file's own options are checked already. Others come from the arguments of `solve`.
        return _with_keywords(given, {**given.keywords, **options}) if options else given
    _require_optimiser(given, options, _name_of(given))
    return partial(given, **options) if options else given


def _with_keywords(file: PythonFile, options: Mapping[str, Any]) -> PythonFile:
    """Give the optimiser in a file its share of the options. `penalty` is among them if it has such a parameter."""
    with file.imported() as optimiser:
        has_penalty = "penalty" in _parameters(optimiser)
        common = _SWITCHES if has_penalty else _SEARCH_OPTIONS
        keywords = {key: value for key, value in options.items() if key not in common}
        _require_optimiser(optimiser, keywords, file.name)
    return file.with_keywords(keywords)


def _read(text: str) -> _Written:
    """Split text such as `small=icoa:packs=2` or `my.py:pso:w=0.7` into its parts, and read a file that it names."""
    if not (parts := _SYNTAX.fullmatch(text.strip())):
        raise InputError(f"Cannot read the method '{text}'. Write it like icoa, or small=icoa:packs=2+repair.")
    pieces = (parts["options"] or "").split(":")[1:]
    method: str | MatlabFunction | PythonFile
    if not parts["file"]:
        method = parts["name"].strip()
        require_choice("method", method, [*WITH_IPOPT, *algorithms(), *LIBRARY_METHODS])
    elif parts["file"].endswith(".m"):
        method = matlab(parts["file"])
    else:
        method = PythonFile.read(parts["file"], pieces.pop(0).strip() if pieces and "=" not in pieces[0] else "")
    options: dict[str, Any] = {}
    for option in pieces:
        key, _, value = (word.strip() for word in option.partition("="))
        if key in options or key in _SWITCHES:
            remedy = f"End the method with +{key}." if key in _SWITCHES else "Give it once."
            raise InputError(f"Method '{text}': '{option}' is not allowed there. {remedy}")
        if not (key and value):
            example = "algorithm=GreyWolfOptimizer" if method == "niapy" else "packs=2"
            raise InputError(f"Method '{text}': cannot read '{option}'. Write an option like {example}.")
        options[key] = _value_of(value)
    for switch in parts["switches"].split("+")[1:]:
        require_choice("addition to a method", switch, _SWITCHES)
        options[switch] = True
    return _Written(parts["label"] and parts["label"].strip(), method, options)


def _value_of(text: str) -> object:
    """Read an option's value as a number, as True, False or None, or else as text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)


def _require_label(label: object) -> None:
    if not (isinstance(label, str) and label.strip() and label.isprintable() and len(label) <= _MAX_LABEL_CHARACTERS):
        raise InputError(f"The label {label!r} is not valid. Give 1 to {_MAX_LABEL_CHARACTERS} printable characters.")


def takes(optimiser: Callable[..., Any], arguments: tuple[str, ...]) -> bool:
    """Return whether the optimiser can be called with these arguments, by name or by position."""
    try:
        signature = inspect.signature(optimiser)
    except (TypeError, ValueError):
        return False
    calls: list[tuple[tuple[str, ...], dict[str, None]]] = [(arguments, {})]
    if set(arguments) <= signature.parameters.keys():
        calls.append(((), dict.fromkeys(arguments)))
    for positional, named in calls:
        try:
            signature.bind(*positional, **named)
            return True
        except TypeError:
            continue
    return False


def is_ask_tell(optimiser: Callable[..., Any]) -> bool:
    """Return whether the optimiser makes an object with ask() and tell(), and does not call the objective itself."""
    if inspect.isclass(optimiser.func if isinstance(optimiser, partial) else optimiser):
        return True
    if not takes(optimiser, ASK_TELL_ARGUMENTS):
        return False
    parameters = inspect.signature(optimiser).parameters
    named = "objective" not in parameters and set(ASK_TELL_ARGUMENTS) <= parameters.keys()
    return named or not takes(optimiser, FUNCTION_ARGUMENTS)


def _parameters(optimiser: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(optimiser).parameters
    except (TypeError, ValueError):
        return {}


def _require_optimiser(given: Any, keywords: Mapping[str, Any], title: str) -> None:
    """Raise InputError unless `given` can be called as an optimiser with these keywords."""
    asks = hasattr(given, "ask") and hasattr(given, "tell")
    if asks and not inspect.isclass(given):
        raise InputError(
            f"Each run needs a {type(given).__name__} of its own, with its own seed. In place of this one, give "
            "its class or a function that makes one from (bounds, budget, seed)."
        )
    usable = asks if inspect.isclass(given) else callable(given)
    if usable:
        _require_keywords(given, keywords, title)
        optimiser = partial(given, **keywords)
        if takes(optimiser, ASK_TELL_ARGUMENTS if is_ask_tell(optimiser) else FUNCTION_ARGUMENTS):
            return
    raise InputError(
        f"'{title}' is not a method. Give a built-in method's name, a function of (bounds, objective, "
        "budget, seed), or a class or function that makes an object with ask() and tell(x, fitness) from "
        "(bounds, budget, seed)."
    )


def _require_keywords(optimiser: Any, keywords: Mapping[str, Any], title: str) -> None:
    """Raise InputError if the optimiser lacks one of these keywords, or needs another."""
    parameters = list(_parameters(optimiser).values())
    names = [each.name for each in parameters]
    if set(FUNCTION_ARGUMENTS) <= set(names) or set(ASK_TELL_ARGUMENTS) == set(names[: len(ASK_TELL_ARGUMENTS)]):
        extras = [each for each in parameters if each.name not in FUNCTION_ARGUMENTS]
    else:
        count = len(ASK_TELL_ARGUMENTS if is_ask_tell(optimiser) else FUNCTION_ARGUMENTS)
        extras = [each for at, each in enumerate(parameters) if at >= count or each.kind > each.VAR_POSITIONAL]
        extras = [each for each in extras if each.name not in FUNCTION_ARGUMENTS]
    named = [each for each in extras if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    known = [*(each.name for each in named), *_SEARCH_OPTIONS]
    takes_any = any(each.kind == each.VAR_KEYWORD for each in extras)
    _require_known(title, {key: None for key in keywords if not takes_any or key in FUNCTION_ARGUMENTS}, known)
    for each in named:
        if each.default is each.empty and each.name not in keywords:
            raise InputError(f"Method '{title}' needs the option {each.name}. Give it, like {each.name}=1.")


def _name_of(optimiser: object) -> str:
    if isinstance(optimiser, partial):
        return _name_of(optimiser.func)
    return str(getattr(optimiser, "__name__", type(optimiser).__name__)).strip("<>")
