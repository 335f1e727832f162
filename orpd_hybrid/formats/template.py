"""Writes the commented study file for `orpd init`.

Until the user edits it, that study gives the same problem as loading the network file directly.
"""

import json
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from orpd_hybrid.core.controls import Control, Kind
from orpd_hybrid.core.parallel import parallel_taps, tied_line
from orpd_hybrid.core.system import System
from orpd_hybrid.formats.registry import FORMATS
from orpd_hybrid.formats.template_lines import control_line, table_lines, toml_range
from orpd_hybrid.problem import Problem
from orpd_hybrid.study.schema import Tables
from orpd_hybrid.util.text import printable

_WIDTH = 116
_OWN_OBJECTIVES = (
    "[objectives]  # your own, as in docs/formulas.md; a name from here serves wherever loss does",
    '# target = "sum((vm_pu[load_buses] - 1.02)**2)"',
)
_OWN_CONSTRAINTS = (
    "[constraints]  # your own, each with <= or >=",
    '# spread = "max(vm_pu) - min(vm_pu) <= 0.15"',
)


def template(problem: Problem, network: str, tables: Tables | None = None, all_controls: bool = False) -> str:
    """Return the text of a study file for this problem.

    `network`, the network's path, and the keys of `tables` are written into the study unchanged.
    """
    system = problem.system
    format_lines = FORMATS[system.format].template(system)
    head = list(_head(problem, network))
    if all_controls:
        head.append("all_controls = true")
    sections: list[Iterable[str]] = [head]
    table_keys = tables.model_dump(exclude_none=True) if tables else {}
    if table_keys:
        sections.append(table_lines(table_keys))
    sections += [
        _generators(system, format_lines.get("generators", ())),
        _voltage_limits(system),
        ["[branches]", "ratings = true  # false: reported, not enforced", *format_lines["branches"]],
        format_lines["devices"],
        _OWN_OBJECTIVES,
        _OWN_CONSTRAINTS,
        _start(system),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _bus(system: System, node: int) -> int:
    return system.grid.ids[node].number


def _of_kind(system: System, kind: Kind) -> list[Control]:
    return [control for control in system.controls if control.kind == kind]


def _head(problem: Problem, network: str) -> Iterator[str]:
    yield "# A study, ready to edit. A setting behind a # is an example or the network's own: remove the # to use it."
    yield "# What was found:"
    for notice in problem.system.notices:
        yield from _comment(notice)
    yield ""
    yield "network = " + json.dumps(network, ensure_ascii=False).replace("\x7f", "\\u007f")
    yield 'objective = "loss"  # or "tvd", "lindex", "cost", or a sum such as "cost + 40*loss"'
    yield f"# evaluations = {problem.evaluations}  # a search's budget"
    yield f"# fixed = {json.dumps(problem.names[-1:])}  # controls to leave as they are; * stands for anything"
    yield "# A study can limit the number of changes, and place and size new devices, as in docs/choices.md."
    yield '# For example: max_changes = 2, or max_changes = "fewest"'
    yield '# For example: sites = [{ kind = "shunt", count = 1, q_mvar = [0, 2] }]'
    if groups := parallel_taps(problem.system):
        yield f"# {tied_line(problem.system, groups)}  # parallel transformers move together"


def _generators(system: System, format_lines: Iterable[str]) -> Iterator[str]:
    """Yield the lines of the study's [generators] section, with the format's own lines among them."""
    grid = system.grid
    controls = _of_kind(system, Kind.VOLTAGE)
    machines = np.flatnonzero(grid.is_source & ~grid.is_hidden).tolist()
    yield "[generators]"
    yield "# The buses whose voltages are controls."
    yield "buses = ["
    yield from (control_line(_bus(system, control.target), control) for control in controls)
    for node in sorted(set(machines) - {control.target for control in controls}):
        yield f"    # {_bus(system, node)},  # fixed at {abs(grid.voltage[node]):.6g}"
    yield "]"
    yield "# vm_pu = [0.95, 1.05]  # one range for them all"
    yield "q_limits = true  # false: reported, not enforced"
    yield "# pv_pq = true  # a generator that reaches a Q limit stays there, and its voltage moves"
    yield "# dispatch = true  # active power is a control too. Default: only for cost and emission"
    yield "# slack_p_limits = true  # the slack's active output keeps within its limits. Default: only with dispatch"
    yield from format_lines
    machines = sorted(set(machines) - set(FORMATS[system.format].converter_nodes(system)))
    for node in [node for node in machines if not grid.is_slack[node]][:1]:
        yield f"# p_mw = {{ {_bus(system, node)} = 10 }}  # other outputs, by bus"
    yield ""
    yield "[generators.q_mvar]  # by bus, summed over its machines"
    for node in machines:
        q_mvar = toml_range(*system.q_range[node] * grid.base_mva)
        yield f"# {_bus(system, node)} = {q_mvar}"


def _voltage_limits(system: System) -> Iterator[str]:
    """Yield the lines of the [loads] and [buses.vm_pu] sections, with one example for each distinct voltage range."""
    lower = system.limits.vm_min.copy()
    upper = system.limits.vm_max.copy()
    for control in _of_kind(system, Kind.VOLTAGE):
        lower[control.target] = control.lower
        upper[control.target] = control.upper
    buses: dict[str, list[str]] = {}
    for node in np.flatnonzero(~system.grid.is_hidden).tolist():
        buses.setdefault(toml_range(lower[node], upper[node]), []).append(str(_bus(system, node)))
    yield "[loads]"
    yield "# vm_pu = [0.95, 1.05]  # one range for every bus that holds no voltage"
    yield ""
    yield "[buses.vm_pu]  # by bus; these beat the two ranges above"
    for limits, (first, *others) in buses.items():
        yield f"# {first} = {limits}"
        if others:
            yield from _comment(f"  The same at bus {', '.join(others)}.")


def _start(system: System) -> Iterator[str]:
    yield "[start]  # replaces the network's own settings, by control name"
    for control in list(system.controls)[:1]:
        yield f"# {control.name} = {control.initial:.10g}"
