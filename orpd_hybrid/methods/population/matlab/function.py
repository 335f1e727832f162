"""`orpd.matlab`: an optimiser that is a MATLAB function, NAME(population, iterations, lb, ub, dim, fobj)."""

import logging
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from orpd_hybrid.errors import InputError, require_choice, suggest
from orpd_hybrid.methods.population.matlab.session import Call, Failure, Scorer, run_call
from orpd_hybrid.methods.population.matlab.sources import Code, files_used_by
from orpd_hybrid.methods.population.matlab.stand_ins import with_stand_ins
from orpd_hybrid.search.base import require_count
from orpd_hybrid.study.schema import MAX_EVALUATIONS
from orpd_hybrid.util.arrays import Floats

SIGNATURE = "NAME(population, iterations, lb, ub, dim, fobj)"
_USUAL_PARAMETERS = 6
_SETTINGS = ("population", "iterations", "bounds", "timeout")
_BOUNDS = ("auto", "row", "column", "scalar")
_UNIT_ROW = "unit row"  # rows of 0 and of 1, for a function whose helper fails on the columns that it makes of scalars
_MAX_POPULATION = 100_000
# These are the usual names at each position of the signature, in lower case and without underscores.
_USUAL_NAMES = (
    r"searchagents(no)?|n?pop(size)?|population(size)?",
    r"(max|n)?iter(ation)?s?(max)?|maxit|maxgen|maxfes?",
    r"lb|lower(bounds?)?|xmin|varmin",
    r"ub|upper(bounds?)?|xmax|varmax",
    r"n?dim|dimensions?|nvars?",
    r"fobj|fhd|objf(un|unction)?|costfunction",
)
_COUNTS_EVALUATIONS = re.compile(r".*(fes|nfe|evals?|evaluations?)(_?max)?|max_?fe|fe_?max", re.IGNORECASE)
_SIZE_MISMATCH = re.compile(r"nonconformant|innerdim|dimagree|DimensionsMustMatch|dimmismatch|dimensions? mismatch")
_RENAMED = "orpd_optimiser"  # the function's name in a run, if its file's name is not one that MATLAB can call


def matlab(path: str | os.PathLike[str], population: int = 30, **options: Any) -> "MatlabFunction":
    """Turn the MATLAB function in an .m file into a method for `solve` and `compare` (docs/optimisers.md).

    Octave or MATLAB calls it as NAME(population, iterations, lb, ub, dim, fobj), and it is stopped at the budget.

    Args:
        path: The .m file. It and the files that it uses are read now, so later edits have no effect.
        population: The function's first argument.
        **options: Any parameter that the function has after fobj, and these three. `iterations` is the function's
            second argument: by default, the budget over the population, rounded up. `bounds` is "row" or "column" for
            vectors in the controls' units, "scalar" for 0 and 1, or by default "auto". `timeout` is the seconds that
            the function may take between two calls of fobj, by default 60.

    Returns:
        An object to give as a method.
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix != ".m":
        raise InputError(f"{path!r} is not the path of an .m file. Give one that defines {SIGNATURE}.")
    file = Path(path).expanduser()
    return MatlabFunction(file.name, files_used_by(file)).with_options({"population": population, **options})


@dataclass(frozen=True, eq=False)
class MatlabFunction:
    """A MATLAB function with the files that it uses. It holds their content, so a worker needs no shared disk."""

    file_name: str
    files: Mapping[str, bytes] = field(repr=False)
    population: int = 30
    iterations: int | None = None
    bounds: str = "auto"
    timeout: float = 60
    arguments: Mapping[str, Any] = field(default_factory=dict)  # the values of the parameters after fobj, by name

    @property
    def __name__(self) -> str:
        return self.file_name.removesuffix(".m")

    @property
    def options(self) -> dict[str, Any]:
        """Everything besides the files that decides the function's results."""
        options: dict[str, Any] = {"population": self.population}
        if self.iterations is not None:
            options["iterations"] = self.iterations
        if self.bounds != "auto":
            options["bounds"] = self.bounds
        return options | dict(sorted(self.arguments.items()))

    def with_options(self, options: Mapping[str, Any]) -> "MatlabFunction":
        known = [*_SETTINGS, *self._extra_parameters]
        if unknown := [key for key in options if key not in known]:
            raise InputError(f"{self.file_name} has no option '{unknown[0]}'. {suggest(unknown[0], known)}")
        settings = {key: value for key, value in options.items() if key in _SETTINGS}
        arguments = {key: value for key, value in options.items() if key not in _SETTINGS}
        changed = replace(self, **settings, arguments={**self.arguments, **arguments})
        try:
            changed._check()
        except InputError as error:
            raise InputError(f"{self.file_name}: {error}") from None
        return changed

    def _check(self) -> None:
        require_count("population", self.population, 1, _MAX_POPULATION)
        if self.iterations is not None:
            require_count("iterations", self.iterations, 1, MAX_EVALUATIONS)
        require_choice("form of bounds", self.bounds, _BOUNDS)
        if not (isinstance(self.timeout, Real) and self.timeout > 0):
            raise InputError(f"timeout is {self.timeout!r}; give a positive number of seconds.")
        self._extra_arguments()

    @cached_property
    def _code(self) -> Code:
        return Code(self.files[self.file_name].decode())

    @cached_property
    def _parameters(self) -> list[str]:
        names = self._code.parameters
        if names is None:
            raise InputError(f"{self.file_name} does not begin with a function. Give the file of {SIGNATURE}.")
        is_short = len(names) < _USUAL_PARAMETERS and "varargin" not in names
        if is_short or any(_is_misplaced(name, at) for at, name in enumerate(names[:_USUAL_PARAMETERS])):
            raise InputError(
                f"{self.file_name} takes ({', '.join(names)}), but is called as {SIGNATURE}. "
                "Give an .m file with that signature, which calls this function."
            )
        return names

    @property
    def _extra_parameters(self) -> list[str]:
        return [name for name in self._parameters[_USUAL_PARAMETERS:] if name not in ("varargin", "~")]

    def _extra_arguments(self) -> list[str]:
        """Return the arguments after fobj as MATLAB code."""
        names = self._parameters[_USUAL_PARAMETERS:][: len(self.arguments)]
        if missing := [name for name in names if name not in self.arguments]:
            raise InputError(f"its arguments go by position, so give the option {missing[0]} too.")
        return [_literal(name, self.arguments[name]) for name in names]

    def __call__(self, bounds: Floats, objective: Callable[[Floats], Any], budget: int, seed: int) -> None:
        scorer = Scorer(objective, budget)
        failures = []
        for form in self._forms():
            failures.append(run_call(self._call(bounds, budget, seed, form), scorer))
            if scorer.used or not _is_size_mismatch(failures[-1]):
                break
        if failure := failures[-1 if scorer.used else 0]:
            raise self._error(failure, self.bounds == "auto" and form == "row" and _is_size_mismatch(failure))
        if self.bounds == "auto" and form != "row":
            _note_once(
                f"{self.file_name} needs one range for all variables, so it gets 0 to 1, scaled to the controls."
            )
        if 0 < scorer.used < budget / 2 and not scorer.deadline.passed:
            _note_once(f"{self.file_name} returned before it used half of its budget. The option iterations adds more.")

    def _forms(self) -> list[str]:
        """Return the forms of the bounds to try. The next is tried only after a failure that cost no evaluation."""
        if self.bounds != "auto":
            return [self.bounds]
        if self._takes_a_row_for_a_scalar():
            return ["scalar", _UNIT_ROW]
        return [_UNIT_ROW if self._reads_only_the_first_range() else "row", "scalar"]

    @cached_property
    def _all_code(self) -> str:
        """The statements of the function and of the .m files that it uses, without comments and spaces."""
        files = (Code(content.decode()) for name, content in self.files.items() if name.endswith(".m"))
        return ";".join("".join(word for _, word in tokens) for file in files for tokens in file.statements)

    def _reads_only_the_first_range(self) -> bool:
        """Return whether the function reads `lb(1)` or `ub(1)`, as one does that takes all ranges to be alike."""
        bound = "|".join(map(re.escape, self._parameters[2:4]))
        return bool(re.search(rf"(?<![\w.])({bound})\(1(,1)?\)", self._all_code))

    def _takes_a_row_for_a_scalar(self) -> bool:
        """Return whether the function tests for scalar bounds by their rows alone, and then repeats them.

        Many do, as in `if size(ub,1)==1, ub=ones(dim,1)*ub`. Given a row, some then use the first control's range for
        all the controls, without any error.
        """
        bound = "|".join(map(re.escape, self._parameters[2:4]))
        return bool(re.search(rf"if\(?size\(({bound}),1\)==1\)?;({bound})=[^;]*ones\(\w+,1\)", self._all_code))

    def _call(self, bounds: Floats, budget: int, seed: int, form: str) -> Call:
        counts_evaluations = any(map(_COUNTS_EVALUATIONS.fullmatch, self._parameters[1:2]))
        iterations = self.iterations or (budget if counts_evaluations else math.ceil(budget / self.population))
        arguments = [self.population, iterations, "lb", "ub", len(bounds), "fobj", *self._extra_arguments()]
        caller = (
            f"function orpd_call(lb, ub, fobj)\nfeval('{self._run_name}', {', '.join(map(str, arguments))});\nend\n"
        )
        files = self._run_files | {"orpd_call.m": caller.encode()}
        lower, upper = bounds.T
        if form in ("scalar", _UNIT_ROW):
            zeros = np.zeros((1, 1 if form == "scalar" else len(bounds)))
            return Call(files, seed, zeros, zeros + 1, lower, upper - lower, self.timeout)
        shape = (1, -1) if form == "row" else (-1, 1)
        unscaled = np.zeros(len(bounds)), np.ones(len(bounds))
        return Call(files, seed, lower.reshape(shape), upper.reshape(shape), *unscaled, self.timeout)

    @property
    def _run_name(self) -> str:
        return self.__name__ if re.fullmatch(r"[A-Za-z]\w{0,62}", self.__name__, re.ASCII) else _RENAMED

    @cached_property
    def _run_files(self) -> dict[str, bytes]:
        files = with_stand_ins(self.files)
        return files | {f"{self._run_name}.m": files[self.file_name]}

    def _error(self, failure: Failure, may_need_scalars: bool) -> InputError:
        """Word a failure, with the line of each of the user's calls that led to it, innermost first."""
        stack = [(self.file_name if name == f"{_RENAMED}.m" else name, line) for name, line in failure.stack]
        places = [f"{name}, line {line}" for name, line in stack if name in self.files and line > 0]
        message = " ".join(failure.message.replace(f"{_RENAMED}.m", self.file_name).split()).rstrip(".")
        remedy = ""
        if undefined := re.match(r"'(\w+)' undefined", message):
            message = undefined[0]
            remedy = " If it is a function, put its .m file beside this one."
            if undefined[1] in self._extra_parameters:
                remedy = f" Give that parameter as an option, like {self.file_name}:{undefined[1]}=1."
        elif may_need_scalars:
            remedy = " If the function was written for one range for all variables, give the option bounds=scalar."
        return InputError(f"{', called from '.join(places[:3]) or self.file_name}: {message}.{remedy}")


def _is_misplaced(parameter: str, position: int) -> bool:
    """Return whether the parameter has a name that is usual at another position of the signature."""
    name = parameter.lower().replace("_", "")
    return any(re.fullmatch(usual, name) for at, usual in enumerate(_USUAL_NAMES) if at != position)


def _is_size_mismatch(failure: Failure | None) -> bool:
    return bool(failure and _SIZE_MISMATCH.search(f"{failure.identifier} {failure.message}"))


def _literal(name: str, value: Any) -> str:
    """Write a value as MATLAB code."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Real):
        return repr(float(value))
    if isinstance(value, str) and value.isprintable():
        return "'" + value.replace("'", "''") + "'"
    raise InputError(f"{name} is {value!r}; give a number, True, False or one line of text.")


@cache
def _note_once(text: str) -> None:
    logging.getLogger(__name__).warning("Note: %s", text)
