"""Inspects a function's bytecode, to find which global and closure variables it reads or only writes."""

import dis
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import Any, NamedTuple

_PADDING = {"NOP", "EXTENDED_ARG"}  # these instructions depend only on the layout of the source, so they are ignored
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_GLOBAL_LOADS = {"LOAD_GLOBAL", "LOAD_NAME"}
_CELL_LOADS = {"LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"}
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD"}
_VARIABLE_STORES = {"STORE_GLOBAL", "STORE_DEREF"}
_STORES = {*_VARIABLE_STORES, "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE"}
# These container methods change the container and return nothing, so calling one counts as a write only.
ADDING_METHODS = {"append", "appendleft", "extend", "insert", "add", "update", "clear"}


class Use(NamedTuple):
    """One mention of a variable, such as `settings.sigma`, `log[seed].append(value)` or `calls += 1`."""

    scope: str  # where the variable lives: "global", "cell" (a closure) or "local"
    name: str
    # The attribute names that follow the variable's name, such as ("sigma",) for `settings.sigma`. A final method such
    # as `append` is left out.
    attributes: tuple[str, ...]
    assigns: bool  # whether the variable is the target of a plain or augmented assignment at this place in the code
    adds: bool  # whether the code here calls a method that only writes to the variable, such as `append`

    @property
    def writes(self) -> bool:
        return self.assigns or self.adds


def instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Yield each instruction's name and argument, without line numbers, docstrings or the names of local variables."""
    steps = _steps(code)
    offsets = [step.offset for step in steps]
    for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
        if step.opcode in _JUMPS:
            yield step.opname, bisect_left(offsets, step.argval)
        elif step.opcode in dis.hasconst:
            # A class that is defined inside the function stores these constants, which do not affect results.
            if following.argval not in ("__doc__", "__qualname__", "__firstlineno__"):
                yield step.opname, step.argval
        else:
            yield step.opname, step.argval if step.opcode in dis.hasname else step.arg
    for entry in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        yield "try", tuple(bisect_left(offsets, offset) for offset in (entry.start, entry.end, entry.target))


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield the code object itself, and that of every function, class and comprehension nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def uses(code: CodeType) -> Iterator[Use]:
    """Yield each mention of a variable in the code, with how the variable is used.

    The instructions that belong to one mention are found by their source position, which starts where the variable's
    name does.
    """
    steps = _steps(code)
    by_start = defaultdict(list)
    for step in steps:
        by_start[_start(step)].append(step)
    for at, step in enumerate(steps):
        if scope := _scope_loaded(step):
            alike = [] if None in _start(step) else by_start[_start(step)]
            chain = [each for each in alike if each.offset > step.offset]
            attributes = _leading_attributes(steps[following] for following in range(at + 1, len(steps)))
            if isinstance(step.argval, tuple):  # from Python 3.13, one instruction may load two local variables
                yield from (Use(scope, name, (), assigns=False, adds=False) for name in step.argval)
            else:
                yield _use(scope, step.argval, attributes, chain)


def parameters_only_written(code: CodeType) -> set[str]:
    """Return the names of the local and closure variables that the code writes to but never reads, such as a log."""
    mentions = [use for each in nested(code) for use in uses(each) if use.scope != "global"]
    return {use.name for use in mentions} - {use.name for use in mentions if not use.writes}


def attributes_loaded(code: CodeType) -> list[str]:
    return [step.argval for step in _steps(code) if step.opname in _ATTRIBUTE_LOADS]


def imports(code: CodeType) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield the module and the imported names of each import statement.

    A relative import has a leading dot per level.
    """
    steps = _steps(code)
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            yield "." * steps[at - 2].argval + step.argval, steps[at - 1].argval or ()


def opening(code: CodeType) -> Iterator[tuple[str, bool]]:
    """Yield each global or closure variable that the code mentions before its first jump.

    Each name comes with a flag for whether that mention assigns the variable.
    """
    for step in _steps(code):
        if step.opcode in _JUMPS:
            return
        if step.opname in _GLOBAL_LOADS | _CELL_LOADS | _VARIABLE_STORES:
            yield step.argval, step.opname in _VARIABLE_STORES


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _PADDING]


def _start(step: dis.Instruction) -> tuple[int | None, int | None]:
    return (step.positions.lineno, step.positions.col_offset) if step.positions else (None, None)


def _scope_loaded(step: dis.Instruction) -> str:
    if step.opname in _GLOBAL_LOADS:
        return "global"
    if step.opname in _CELL_LOADS:
        return "cell"
    return "local" if "LOAD_FAST" in step.opname else ""


def _leading_attributes(following: Iterable[dis.Instruction]) -> list[str]:
    attributes = []
    for step in following:
        if step.opname in _ATTRIBUTE_LOADS:
            attributes.append(step.argval)
        elif step.opname != "COPY":  # a COPY precedes the last attribute of an augmented assignment, so it is skipped
            break
    return attributes


def _use(scope: str, name: str, attributes: list[str], chain: list[dis.Instruction]) -> Use:
    """Classify one mention of a variable from `chain`, the later instructions that start at its source position."""
    named = [step.argval for step in chain if step.opname in _ATTRIBUTE_LOADS]
    calls = sum(step.opname.startswith("CALL") for step in chain) - named.count("setdefault")
    assigns = calls == 0 and any(step.opname in _STORES for step in chain)
    adds = calls == 1 and bool(named) and named[-1] in ADDING_METHODS
    if (adds and attributes == named) or attributes[-1:] == ["setdefault"]:
        attributes = attributes[:-1]
    return Use(scope, name, tuple(attributes), assigns, adds)
