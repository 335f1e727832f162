"""The three objectives."""

from typing import NamedTuple


class Objective(NamedTuple):
    metric: str  # its key in a result's metrics
    title: str
    unit: str


OBJECTIVES = {
    "loss": Objective("loss_mw", "Loss", "MW"),
    "tvd": Objective("tvd_pu", "Voltage deviation", "p.u."),
    "lindex": Objective("l_index", "L-index", ""),
}
