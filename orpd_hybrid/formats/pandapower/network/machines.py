"""Describes the elements of a pandapower net that hold a bus's voltage, and their Q limits and those of inverters."""

from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.controls import Controls, Kind
from orpd_hybrid.core.formulas.traced import CONSTRAINT_TOLERANCE
from orpd_hybrid.formats.pandapower.network.net import Net
from orpd_hybrid.util.arrays import Bools, Floats, Ints


class Machine(NamedTuple):
    """A table whose rows each hold a bus's voltage, with the names of its columns. A DC line is two machines."""

    table: str
    bus: str = "bus"
    vm_pu: str = "vm_pu"
    # The name of the result column for Q. With the prefix min_ or max_, it names the column of a Q limit.
    q_mvar: str = "q_mvar"

    @property
    def is_generator(self) -> bool:
        """Whether the table is ext_grid or gen.

        For the other tables that hold a voltage (dcline, svc and ssc), pandapower reports power as consumed, and their
        set points are not controls by default.
        """
        return self.table in GENERATORS

    def holds(self, net: Net) -> Bools:
        """Return which rows hold their bus's voltage.

        An SVC or an SSC that is not `controllable` keeps its firing angle or its inner voltage instead.
        """
        return net.flags(self.table) & (net.flags(self.table, "controllable") if self.table in COMPENSATORS else True)


GENERATORS = ("ext_grid", "gen")
INVERTERS = ("sgen", "storage")
COMPENSATORS = ("svc", "ssc")
# These are the kinds of element that hold a bus's voltage. If a bus has several, its voltage control is named after the
# one that comes first in this tuple.
MACHINES = (
    *map(Machine, GENERATORS),
    *(Machine("dcline", f"{end}_bus", f"vm_{end}_pu", f"q_{end}_mvar") for end in ("from", "to")),
    *(Machine(table, vm_pu="set_vm_pu") for table in COMPENSATORS),
)


class QRule(NamedTuple):
    """A study's rule that limits the Q of some inverters by their P, through a power factor or through their sn_mva."""

    table: str
    rows: Ints
    power_factor: float | None
    within_sn_mva: bool

    @property
    def mvar_per_mw(self) -> float:
        assert self.power_factor is not None
        return float(np.tan(np.arccos(self.power_factor)))

    def q_limits(self, net: Net, margin_mva: float = 0.0) -> tuple[Floats, Floats]:
        """Return the Q limits of the inverters in `rows`: the net's own, narrowed by this rule at their p_mw.

        Each limit, on Q or on apparent power, is first eased by `margin_mva`.
        """
        p_mw = net.numbers(self.table, "p_mw")
        most_mvar = np.full(len(p_mw), np.inf) if self.power_factor is None else abs(p_mw) * self.mvar_per_mw
        if self.within_sn_mva:
            most_mvar = np.minimum(most_mvar, spare_mvar(net, self.table, (abs(p_mw) - margin_mva).clip(0)))
        # The Q limits must hold for both q_mvar and q_mvar * scaling, so they are written for the larger of the two.
        most_mvar *= np.maximum(1, abs(net.numbers(self.table, "scaling")))
        lower, upper = q_limits(net, self.table)
        return np.maximum(lower, -most_mvar)[self.rows] - margin_mva, np.minimum(upper, most_mvar)[
            self.rows
        ] + margin_mva


def spare_mvar(net: Net, table: str, p_mw: Floats) -> Floats:
    """Return the q_mvar at which each inverter reaches its sn_mva at this p_mw. Both are values before scaling."""
    sn_mva = net.numbers(table, "sn_mva")
    scaling = net.numbers(table, "scaling")
    is_rated = (sn_mva > 0) & (scaling != 0)
    return np.where(is_rated, np.sqrt(np.fmax((sn_mva / np.where(is_rated, scaling, 1)) ** 2 - p_mw**2, 0)), np.inf)


def set_q_limits(net: Net, table: str, rows: Ints, lower: Floats | float, upper: Floats | float) -> None:
    """Write constant Q limits into these rows of the net, in place of any capability curve."""
    net.put(table, rows, "min_q_mvar", np.where(lower == -np.inf, np.nan, lower))
    net.put(table, rows, "max_q_mvar", np.where(upper == np.inf, np.nan, upper))
    if table != "ext_grid" and "reactive_capability_curve" in net[table]:
        net.put(table, rows, "reactive_capability_curve", False)


def controlled_rows(net: Net, table: str, controls: Controls, *kinds: Kind) -> Bools:
    """Return which rows of the table have a control of one of these kinds."""
    chosen = [each.element.number for each in controls.members if each.kind in kinds and each.element.table == table]
    return net[table].index.isin(chosen)


def q_limits(net: Net, table: str, column: str = "q_mvar", p_mw: Floats | None = None) -> tuple[Floats, Floats]:
    """Return each row's lower and upper Q limit in Mvar, infinite where there is none.

    A row with a capability curve takes its limits from the curve at its p_mw, as in `runpp`. The argument `p_mw`
    gives other outputs for that.
    """
    lower = net.numbers(table, f"min_{column}", -np.inf)
    upper = net.numbers(table, f"max_{column}", np.inf)
    for row in np.flatnonzero(net.flags(table, "reactive_capability_curve")).tolist():
        if len(points := capability_curve(net, table, row)):
            output_mw = (net.numbers(table, "p_mw") if p_mw is None else p_mw)[row]
            lower[row], upper[row] = (np.interp(output_mw, points[:, 0], points[:, end]) for end in (1, 2))
    return lower, upper


class MovingQLimits(NamedTuple):
    """The rows of a net whose Q limits depend on an output that the dispatch chooses."""

    rules: tuple[QRule, ...] = ()
    curved_gens: tuple[int, ...] = ()  # the rows of `gen` whose limits follow a capability curve
    curved_sgens: tuple[int, ...] = ()

    @property
    def rows(self) -> list[tuple[str, list[int]]]:
        """Each table that has such rows, with the rows. A table may occur several times."""
        found = [("gen", list(self.curved_gens)), ("sgen", list(self.curved_sgens))]
        return [*found, *((rule.table, rule.rows.tolist()) for rule in self.rules)]

    def write_into(self, net: Net, gen_p_mw: Floats | None) -> None:
        """Write the Q limits at the final outputs into a net that has the dispatch.

        `gen_p_mw` has the gens' outputs in the power flow, which for a slack differ from p_mw. It is None if the power
        flow diverges.
        """
        # `runpp` enforces a curve only if the net also has the curve's objects, and otherwise uses the two columns.
        for table, rows in (("gen", self.curved_gens), ("sgen", self.curved_sgens)):
            if rows and net.options["enforce_q_lims"]:
                ends = q_limits(net, table, p_mw=gen_p_mw if table == "gen" else None)
                for column, limits in zip(("min_q_mvar", "max_q_mvar"), ends, strict=True):
                    net.put(table, list(rows), column, limits[list(rows)])
        for rule in self.rules:
            q_mvar = net.numbers(rule.table, "q_mvar")[rule.rows]
            lower, upper = rule.q_limits(net)
            # A Q that is past its limit by less than the tolerance is feasible, and must stay so in the written net.
            lowest, highest = rule.q_limits(net, CONSTRAINT_TOLERANCE)
            is_feasible = (lowest <= q_mvar) & (q_mvar <= highest)
            lower = np.where(is_feasible, np.minimum(lower, q_mvar), lower)
            upper = np.where(is_feasible, np.maximum(upper, q_mvar), upper)
            set_q_limits(net, rule.table, rule.rows, lower, upper)


def capability_curve(net: Net, table: str, row: int) -> Floats:
    """Return a row's capability curve as rows of (P, lowest Q, highest Q), sorted by P. The result is empty if the
    curve is missing or lacks a value.
    """
    source = "q_capability_curve_table"
    chosen = net.numbers(source, "id_q_capability_curve") == net.numbers(table, "id_q_capability_characteristic")[row]
    points = np.column_stack([net.numbers(source, column)[chosen] for column in ("p_mw", "q_min_mvar", "q_max_mvar")])
    return points[np.argsort(points[:, 0], kind="stable")] if np.isfinite(points).all() else points[:0]


def lacks_its_curve(net: Net, table: str) -> Bools:
    flagged = net.flags(table, "reactive_capability_curve")
    return np.array([flag and not len(capability_curve(net, table, row)) for row, flag in enumerate(flagged)], bool)


def svc_supply_mvar(net: Net, angle_column: str, default_degree: float = np.nan) -> Floats:
    """Return the Q that each SVC supplies at 1 p.u. and this firing angle: its capacitor's less its reactor's."""
    angle = np.radians(net.numbers("svc", angle_column, default_degree))
    conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
    with np.errstate(all="ignore"):  # Rows that are out of service may hold invalid numbers.
        return -(net.kv("svc") ** 2) * (
            conducting / net.numbers("svc", "x_l_ohm") + 1 / net.numbers("svc", "x_cvar_ohm")
        )


def dcline_output_mw(net: Net) -> tuple[Floats, Floats]:
    """Return the power that each DC line injects at its from bus and its to bus. The receiver bears the losses."""
    sent = abs(p_mw := net.numbers("dcline", "p_mw"))
    received = sent * (1 - net.numbers("dcline", "loss_percent") / 100) - net.numbers("dcline", "loss_mw")
    return np.where(p_mw > 0, -sent, received), np.where(p_mw > 0, received, -sent)


def sgen_q_mvar(net: Net) -> Floats:
    """Return each sgen's Q before scaling, clipped to its limits under `enforce_q_lims` as pandapower does."""
    q_mvar = net.numbers("sgen", "q_mvar")
    return np.clip(q_mvar, *q_limits(net, "sgen")) if net.options["enforce_q_lims"] else q_mvar
