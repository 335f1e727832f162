"""How injections respond to the state of the grid. Most grids have none of this, and every field is then None."""

from dataclasses import dataclass

from orpd_hybrid.util.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Responses:
    """Arrays are by node, in per unit."""

    # Voltage-dependent demand. P and Q are each multiplied by 1 + current * (vm - 1) + impedance * (vm^2 - 1).
    # The real parts are the shares for P, and the imaginary parts those for Q.
    current_share: Complexes | None = None
    impedance_share: Complexes | None = None
    # A source's lowest and highest Q, by node and end. At either one it stops holding its voltage.
    q_range: Floats | None = None
    # A distributed slack: each node's share of the imbalance, and the slack's own output before its share.
    slack_share: Floats | None = None
    slack_schedule: float = 0.0
    # The series resistance of a source, such as a STATCOM, whose node supplies the loss in it.
    source_resistance: Floats | None = None

    def stated(self) -> dict[str, object]:
        """The fields that differ from their defaults."""
        return {name: value for name, value in vars(self).items() if value is not None and not isinstance(value, float)}
