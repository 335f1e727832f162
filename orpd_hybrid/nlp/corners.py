"""Solves a program whose kinks are rounded off, with ever sharper corners."""

from dataclasses import dataclass, replace
from typing import Any

from orpd_hybrid.nlp.callbacks import Pull
from orpd_hybrid.nlp.program import IpoptOutcome, Program
from orpd_hybrid.util.arrays import Floats, Ints
from orpd_hybrid.util.deadline import Deadline

# Kinks are rounded off over each of these widths in p.u. in turn, with one Ipopt solve for each. The widths in
# `_WIDE_PU` distort the problem, so they are used only if Ipopt cannot converge from its start with the first of
# `_SHARP_PU`.
_SHARP_PU = (1e-4, 1e-5, 1e-7)
_WIDE_PU = (1e-2, 1e-3)
# This is Ipopt's iteration limit for each solve with one width of the rounded kinks.
_ITERATIONS = 60
# These options keep Ipopt at the optimum that it found with a wider corner.
_FROM_WIDER_CORNER = {f"warm_start_{name}_push": 1e-6 for name in ("bound", "slack_bound", "mult_bound")}


@dataclass(frozen=True, eq=False)
class Corners:
    """The positions of the variables that hold the width of a program's rounded kinks, and of the rows that fix them.

    Both are empty if no kink is rounded off.
    """

    columns: Ints
    rows: Ints

    def solve(
        self,
        program: Program,
        start: Floats | IpoptOutcome,
        options: dict[str, Any],
        deadline: Deadline,
        pull: Pull | None,
    ) -> IpoptOutcome:
        """Return the solution with the sharpest corners that converged. The bounds of `program` are changed."""
        if not len(self.rows):
            return program.solve(start, None, options, deadline, pull)
        options = options | {"max_iter": _ITERATIONS}
        # The variable for the rounded kinks' width is fixed by its bounds and not by its equation, so that Ipopt treats
        # it as a constant.
        program.row_lower[self.rows] = -1.0
        program.row_upper[self.rows] = 1.0
        best = None
        iterations = 0
        widths_pu = list(_SHARP_PU)
        may_retry = True
        while widths_pu:
            width_pu = widths_pu.pop(0)
            program.lower[self.columns] = program.upper[self.columns] = width_pu
            own = options | _FROM_WIDER_CORNER if best else options
            found = program.solve(best or start, None, own, deadline, pull)
            iterations += found.iterations
            if found.converged:
                best = found
            elif may_retry and not (best or deadline.passed):
                # Rounding a kink tightens a constraint a little, and a sharper corner tightens it less.
                widths_pu = [_SHARP_PU[-1]] if "infeasib" in found.message else [*_WIDE_PU, *_SHARP_PU]
                may_retry = False
            else:
                break
        return replace(best or found, iterations=iterations)
