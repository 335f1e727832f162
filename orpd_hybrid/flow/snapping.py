"""Moves controls to their nearest steps."""

from orpd_hybrid.arrays import Floats, Ints
from orpd_hybrid.flow.lanes import kernel


@kernel
def snap_in_place(x: Floats, columns: Ints, starts: Ints, steps: Floats) -> None:
    """Column columns[c] of x takes its values from the ascending steps[starts[c]:starts[c + 1]]."""
    for c in range(len(columns)):
        first, last = starts[c], starts[c + 1] - 1
        per_unit = (last - first) / (steps[last] - steps[first]) if last > first else 0.0
        for row in range(len(x)):
            value = min(steps[last], max(steps[first], x[row, columns[c]]))
            # The guess is right for even steps; uneven ones walk from it.
            at = first + int((value - steps[first]) * per_unit + 0.5)
            while at < last and steps[at + 1] - value < value - steps[at]:
                at += 1
            while at > first and value - steps[at - 1] < steps[at] - value:
                at -= 1
            x[row, columns[c]] = steps[at]
