"""A formula as the user gave it, which is a Python function or an expression from a study."""

import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from orpd_hybrid.core.formulas.flow import Flow
from orpd_hybrid.core.formulas.text import Expression
from orpd_hybrid.errors import InputError
from orpd_hybrid.util.pickling import pickled_with_code

# A traceback's frames in these folders are not the user's code.
_LIBRARY_FOLDERS = (Path(__file__).parent, Path(np.__file__).parent)


class Source:
    """The function or the expression of one objective or constraint.

    `names` are the quantities that it is known to read. For a function, they are known only once it has been called.
    """

    def __init__(self, function: Callable[[Flow], Any], names: Iterable[str] = ()) -> None:
        self.function = function
        self.names = frozenset(function.names if isinstance(function, Expression) else names)

    @classmethod
    def of(cls, given: object, is_constraint: bool) -> "Source":
        """Return the Source for a study's value, which is text or a function."""
        if isinstance(given, Source):
            return given
        if isinstance(given, str):
            return cls(Expression(given, is_constraint))
        if callable(given):
            return cls(given)
        raise InputError(
            f"it is {str(given)[:60]!r}. Give an expression in quotes or, in Python, a function of the flow"
        )

    @property
    def is_text(self) -> bool:
        return isinstance(self.function, Expression)

    def __getstate__(self) -> tuple[bytes, frozenset[str]]:
        # Python's own pickle cannot send a lambda, or a function from a script or a notebook, to another process.
        return self._pickled_function(), self.names

    def __setstate__(self, state: tuple[bytes, frozenset[str]]) -> None:
        self.function = cloudpickle.loads(state[0])
        self.names = state[1]

    def _pickled_function(self) -> bytes:
        """Pickle the function with the code and variables of its module, which a worker may not be able to import."""
        try:
            return pickled_with_code(self.function, self.function)
        except Exception:  # A module that holds a lock or an open file can still be imported by a local process.
            return cloudpickle.dumps(self.function)

    def frozen(self) -> "Source":
        """Return a copy that is not affected by later changes to the outer variables that the function reads.

        If those variables cannot be copied, the function goes on reading the originals.
        """
        try:
            return Source(cloudpickle.loads(self._pickled_function()), self.names)
        except Exception:  # The function holds something that cannot be copied, such as an open file.
            return self

    def line_of(self, error: BaseException) -> str:
        """Name the line of the user's code at which the error was raised, or else the function's first line."""
        if isinstance(self.function, Expression):
            return f'"{" ".join(self.function.text.split())[:80]}"'
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not any(Path(frame.filename).is_relative_to(folder) for folder in _LIBRARY_FOLDERS)
        ]
        code = getattr(self.function, "__code__", None)
        # The error may have been raised deep inside another library, so frames in the function's own file come first.
        frames = [frame for frame in frames if code and frame.filename == code.co_filename] or frames[:1]
        if frames:
            quoted = f", `{frames[-1].line[:80]}`" if frames[-1].line else ""
            return f"line {frames[-1].lineno} of {Path(frames[-1].filename).name}{quoted}"
        return f"line {code.co_firstlineno} of {Path(code.co_filename).name}" if code else "its function"

    def failure(self, what: str, error: BaseException) -> InputError:
        """Return the error for the user, after the function has raised `error`. `what` names the formula."""
        if isinstance(error, InputError):
            cause = str(error)
        elif self.is_text:
            cause = f"{str(error).strip().rstrip('.')}. Correct the expression."
        else:
            cause = f"it raised {type(error).__name__}: {str(error).strip().rstrip('.')[:200]}. Correct the function."
        return InputError(f"{what}, at {self.line_of(error)}: {cause}")
