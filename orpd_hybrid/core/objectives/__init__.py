"""The objectives, by name. This package imports no NumPy, so that the command's help can list them quickly."""

from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.l_index import LIndex
from orpd_hybrid.core.objectives.loss import Loss
from orpd_hybrid.core.objectives.voltage_deviation import VoltageDeviation

OBJECTIVES: dict[str, Objective] = {each.name: each for each in (Loss(), VoltageDeviation(), LIndex())}
