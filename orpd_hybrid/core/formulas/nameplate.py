"""How a network numbers and orients its branches, which the solvers' `Grid` does not keep."""

from collections.abc import Sequence
from dataclasses import dataclass

from orpd_hybrid.util.arrays import Complexes, Ints


@dataclass(frozen=True, eq=False)
class Nameplate:
    """The branches between a network's energised buses, in the order of the network's own tables.

    A branch that is out of service is listed too, and carries nothing.
    """

    base_mva: float  # the network's own base power, on which `impedance_pu` is stated
    branch_keys: Sequence[int | str]  # a branch's row from 1, or a key such as "line.3"
    buses: Ints  # a row for each branch, with its from bus and its to bus
    # A row for each branch, with the position of its from end and its to end among the ends of the Grid's branches,
    # which is 2 * branch + end. It is -1 for an end that is open or out of service.
    ends: Ints
    impedance_pu: Complexes  # each branch's series impedance
