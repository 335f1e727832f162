"""The commented study that `orpd init` writes. As written, it states the same problem as the bare network."""

import json
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from orpd_hybrid.core.controls import Control, Kind
from orpd_hybrid.core.system import System
from orpd_hybrid.problem import Problem
from orpd_hybrid.util.text import printable

_WIDTH = 116


def template(problem: Problem, network: str) -> str:
    """`network` is the network's path as the study should give it."""
    system = problem.system
    by_table = system.limits.rated_current is not None  # a pandapower net
    sections = [
        _head(problem, network),
        _generators(system),
        _voltage_limits(system),
        _ratings(system, by_table),
        _pandapower_devices(system) if by_table else _matpower_devices(system),
        _start(system),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _range(lower: float, upper: float) -> str:
    return f"[{lower + 0.0:.10g}, {upper + 0.0:.10g}]"


def _bus(system: System, node: int) -> str:
    return system.grid.labels[node].removeprefix("bus ")


def _of_kind(system: System, kind: Kind) -> list[Control]:
    return [control for control in system.controls if control.kind == kind]


def _listing(key: str, entries: Iterable[tuple[str, Control, str]]) -> list[str]:
    """One element a line, so that deleting the line leaves it fixed."""
    lines = [
        f"    {number + ',':<7} # {control.name}{where}: now {control.initial:.6g}, "
        f"in {_range(control.lower, control.upper)}"
        for number, control, where in entries
    ]
    return [f"{key} = [", *lines, "]"] if lines else []


def _head(problem: Problem, network: str) -> Iterator[str]:
    yield "# A study, ready to edit. A setting behind a # is an example or the network's own: remove the # to use it."
    yield "# What was found:"
    for notice in problem.system.notices:
        yield from _comment(notice)
    yield ""
    yield "network = " + json.dumps(network, ensure_ascii=False).replace("\x7f", "\\u007f")
    yield 'objective = "loss"  # or "tvd" or "lindex"'
    yield f"# evaluations = {problem.evaluations}  # a search's budget"
    yield f"# fixed = {json.dumps(problem.names[-1:])}  # controls to leave as they are; * stands for anything"


def _generators(system: System) -> Iterator[str]:
    grid, limits, controls = system.grid, system.limits, _of_kind(system, Kind.VOLTAGE)
    machines = np.flatnonzero(grid.is_source & ~grid.is_hidden).tolist()
    yield "[generators]"
    yield "# The buses whose voltages are controls."
    listed = _listing("buses", ((_bus(system, control.target), control, "") for control in controls)) or [
        "buses = [",
        "]",
    ]
    yield from listed[:-1]
    for node in sorted(set(machines) - {control.target for control in controls}):
        yield f"    # {_bus(system, node)},  # fixed at {abs(grid.voltage[node]):.6g}"
    yield "]"
    yield "# vm_pu = [0.95, 1.05]  # one range for them all"
    yield "q_limits = true  # false: reported, not enforced"
    yield "slack_p_limits = false  # true: the slack's active output keeps within its limits"
    if limits.rated_current is not None:
        yield "mva_limits = false  # true: each sgen keeps within its sn_mva"
    for node in [node for node in machines if not grid.is_slack[node]][:1]:
        yield f"# p_mw = {{ {_bus(system, node)} = 10 }}  # other outputs, by bus"
    yield ""
    yield "[generators.q_mvar]  # by bus, summed over its machines"
    for node in machines:
        q_mvar = _range(limits.q_min[node] * grid.base_mva, limits.q_max[node] * grid.base_mva)
        yield f"# {_bus(system, node)} = {q_mvar}"


def _voltage_limits(system: System) -> Iterator[str]:
    lower, upper = system.limits.vm_min.copy(), system.limits.vm_max.copy()
    for control in _of_kind(system, Kind.VOLTAGE):
        lower[control.target], upper[control.target] = control.lower, control.upper
    buses: dict[str, list[str]] = {}
    for node in np.flatnonzero(~system.grid.is_hidden).tolist():
        buses.setdefault(_range(lower[node], upper[node]), []).append(_bus(system, node))
    yield "[loads]"
    yield "# vm_pu = [0.95, 1.05]  # one range for every bus that holds no voltage"
    yield ""
    yield "[buses.vm_pu]  # by bus; these beat the two ranges above"
    for limits, (first, *others) in buses.items():
        yield f"# {first} = {limits}"
        yield from _comment(f"  The same at bus {', '.join(others)}.") if others else ()


def _ratings(system: System, by_table: bool) -> Iterator[str]:
    limits, rated = system.limits, {}
    for branch in np.flatnonzero(np.isfinite(limits.flow_max).any(axis=1)).tolist():
        table, index, ends = system.grid.branches.labels[branch].split()
        limit = limits.flow_max[branch].min()
        if limits.rated_current is None:
            rated[index] = f"{limit * system.grid.base_mva:.10g}  # {ends}"
        else:
            rated[f"{table}.{index}"] = f"{100 * limit / limits.rated_current[branch].min():.10g}"
    yield "[branches]"
    yield "ratings = true  # false: reported, not enforced"
    if by_table:
        yield "impedance_ratings = false  # true: each impedance keeps within its sn_mva"
    else:
        yield "angle_limits = false  # true: angle differences keep within angmin and angmax"
    yield ""
    if by_table:
        yield "[branches.max_loading_percent]  # by table and index, as in line.3 = 120; 0 means none"
        yield "# default = 100  # for the lines and transformers that have none"
    else:
        yield "[branches.rating_mva]  # by row of the branch table, as in 8 = 250; 0 means none"
    yield from (f"# {key} = {limit}" for key, limit in rated.items())


def _matpower_devices(system: System) -> Iterator[str]:
    labels = system.grid.branches.labels
    taps = [(tap.name[1:], tap, f" {labels[tap.target].split()[2]}") for tap in _of_kind(system, Kind.TAP)]
    yield from _group(
        "taps",
        _listing("branches", taps),
        "branches = [1]",
        "ratio = [0.90, 1.10]",
        "step = 0.01  # the ratios are 1 + k * step",
    )
    yield ""
    yield from _group(
        "shunts",
        _listing("buses", ((shunt.name[2:], shunt, "") for shunt in _of_kind(system, Kind.SHUNT))),
        _example_bus(system),
        "q_mvar = [0, 10]  # supplied: a reactor is negative",
        "step = 0.1  # or, in place of these two, an uneven bank: values = [0, 2, 5]",
    )


def _pandapower_devices(system: System) -> Iterator[str]:
    def listing(table: str) -> list[str]:
        chosen = (control for control in system.controls if control.name.startswith(f"{table}."))
        return _listing(table, ((control.name.split(".")[1], control, "") for control in chosen))

    trafos = [label.split()[1] for label in system.grid.branches.labels if label.startswith("trafo ")]
    yield from _group(
        "taps",
        listing("trafo") + listing("trafo3w"),
        f"trafo = [{', '.join(trafos[:1]) or 0}]",
        "ratio = [0.90, 1.10]  # replaces the tap changers; to narrow their own ranges instead: tap_pos = [-2, 2]",
        "step = 0.01  # the ratios are 1 + k * step",
    )
    yield ""
    yield from _group(
        "shunts",
        listing("shunt"),
        _example_bus(system),
        "q_mvar = [0, 10]  # replaces the banks, in Mvar supplied: a capacitor is positive here",
        "step = 0.1  # or, in place of these two, an uneven bank: values = [0, 2, 5]",
    )
    yield ""
    yield from _group("sgens", listing("sgen"), "sgen = [0]", "q_mvar = [-1, 1]")


def _example_bus(system: System) -> str:
    return f"buses = [{_bus(system, int(np.argmax(system.grid.is_load)))}]"


def _group(name: str, listing: list[str], example: str, *options: str) -> Iterator[str]:
    if listing:
        yield f"[[{name}]]  # any number of groups; for none, delete this one and put {name} = [] under 'network'"
        yield from listing
    else:
        yield from (f"# [[{name}]]  # none was found", f"# {example}")
    yield from (f"# {option}" for option in options)


def _start(system: System) -> Iterator[str]:
    yield "[start]  # replaces the network's own settings, by control name"
    for control in list(system.controls)[:1]:
        yield f"# {control.name} = {control.initial:.10g}"
