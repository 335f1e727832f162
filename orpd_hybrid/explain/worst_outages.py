"""Ranks the outages of a dispatch from the worst down, and tabulates their voltages and loadings."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from orpd_hybrid.core.limit_kinds.branches import BranchLoading
from orpd_hybrid.core.limit_kinds.buses import LoadVoltage
from orpd_hybrid.core.operation.outage import Outage, OutageKey
from orpd_hybrid.core.states import Condition
from orpd_hybrid.core.violation import UNSUPPLIED_LOAD, Violation, kind_in_words
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.names import network_element
from orpd_hybrid.explain.tables import rest_note
from orpd_hybrid.explain.words import counted
from orpd_hybrid.util.tables import Mark, Table
from orpd_hybrid.verify.verdict import ConditionVerdict

_HEADER = ("Contingency", "Result", "Lowest voltage, p.u.", "Highest voltage, p.u.", "Worst loading")
_ORDER = (
    "Contingencies with no power flow come first, then those with the largest violations, those that cut most load "
    "off, and those that come nearest to a limit on voltage or loading. A result names the largest violation."
)


class JudgedOutage(NamedTuple):
    """One outage, with pandapower's verdict on it in each state."""

    outage: Outage
    worst: Condition  # the outage in the state where it is worst
    verdicts: list[ConditionVerdict]  # the verdict in each state, with the worst first


class _Cell(NamedTuple):
    text: str
    is_bad: bool = False


def ranked_outages(change: Change) -> list[JudgedOutage]:
    """Return each outage that pandapower judged, with the worst first."""
    conditions = zip(change.problem.states.conditions, change.after.conditions, strict=False)
    judged = [(condition, verdict) for condition, verdict in conditions if verdict.is_outage]
    found: dict[OutageKey, JudgedOutage] = {}
    for condition, verdict in sorted(judged, key=lambda pair: _severity(pair[1]), reverse=True):
        outage = condition.outage
        assert outage
        found.setdefault(outage.key, JudgedOutage(outage, condition, [])).verdicts.append(verdict)
    return list(found.values())


def _severity(verdict: ConditionVerdict) -> tuple[float, ...]:
    """Return a key that is larger for a worse outage."""
    limits = _broken_limits(verdict)
    enforced_pu = sum(each.excess_pu for each in limits if each.enforced)
    unenforced_pu = sum(each.excess_pu for each in limits if not each.enforced)
    return not verdict.converged, enforced_pu, _load_lost_mw(verdict), unenforced_pu, verdict.stress.share


def _broken_limits(verdict: ConditionVerdict) -> list[Violation]:
    return [each for each in verdict.violations if each.kind != UNSUPPLIED_LOAD]


def _load_lost_mw(verdict: ConditionVerdict) -> float:
    return sum(each.value for each in verdict.violations if each.kind == UNSUPPLIED_LOAD)


def outage_name(change: Change, outage: Outage) -> str:
    """Return the network's own name for what fails, or "" if it has none. Generators may go by their bus's name."""
    labels = [outage.label, *map(str, outage.elements), outage.label.partition(" at ")[2]]
    return next(filter(None, map(change.names.short, labels)), "")


def worst_outages_table(change: Change, ranked: Sequence[JudgedOutage], most: int) -> Table:
    """Tabulate the `most` worst outages, after a row for the intact grid.

    Each cell has a figure, and then the bus or branch at which it occurs.
    """
    shown = ranked[:most]
    rows = [[_Cell("Intact grid"), *_figures(change, change.after.intact)]] if shown else []
    for each in shown:
        name = _lines(outage_name(change, each.outage), each.outage.label)
        rows.append([_Cell(name), *_figures(change, each.verdicts)])
    marks: dict[tuple[int, int], Mark] = {
        (row, column): "bad" for row, cells in enumerate(rows) for column, cell in enumerate(cells) if cell.is_bad
    }
    notes = [rest_note(len(ranked), len(shown)), _ORDER]
    if change.has_several_states:
        notes.append("Each figure is the worst of all states.")
    texts = [[cell.text for cell in cells] for cells in rows]
    note = " ".join(filter(None, notes))
    return Table("outages", "The worst contingencies.", list(_HEADER), texts, "l" * len(_HEADER), note, marks)


def _figures(change: Change, verdicts: Sequence[ConditionVerdict]) -> Iterator[_Cell]:
    """Yield the result, the two extreme voltages and the worst loading, over one outage's verdicts in all states."""
    solved = [each for each in verdicts if each.converged]
    yield _result(change, verdicts)
    yield _voltage(change, solved, -1)
    yield _voltage(change, solved, 1)
    yield _loading(change, solved)


def _result(change: Change, verdicts: Sequence[ConditionVerdict]) -> _Cell:
    worst = max(verdicts, key=_severity)
    broken = _broken_limits(worst)
    load_mw = max(map(_load_lost_mw, verdicts))
    generation_mw = max((each.lost_supply.generation_mw for each in verdicts if each.lost_supply), default=0.0)
    amounts = {"load": load_mw, "generation": generation_mw}
    lost = _lines(*(f"{mw:,.6g} MW of {what} cut off" for what, mw in amounts.items() if mw))
    where = worst.state if change.has_several_states else ""
    if (failures := sum(not each.feasible for each in verdicts)) > 1:
        where = f"{where}; fails in {failures} states"
    if not worst.converged:
        return _Cell(_lines("No power flow", where), True)
    if not broken:
        return _Cell(lost, True) if load_mw else _Cell(_lines("Limits hold", lost))
    enforced = [each for each in broken if each.enforced]
    count = f"{counted(len(enforced or broken), 'limit', 'limits')} violated{'' if enforced else ', not enforced'}"
    return _Cell(_lines(count, *_described(change, broken[0]), lost, where), True)


def _described(change: Change, violation: Violation) -> list[str]:
    """Return a line with a broken limit's kind and element, and a line with its value and limit."""
    element = change.names.short(network_element(violation)) or violation.label
    digits = 9 if f"{violation.value:.5g}" == f"{violation.limit:.5g}" else 5
    amounts = f"{violation.value:.{digits}g} against {violation.limit:.{digits}g} {violation.unit}"
    return [f"{kind_in_words(violation.kind)} at {element}", amounts.rstrip()]


def _voltage(change: Change, solved: Sequence[ConditionVerdict], sign: int) -> _Cell:
    """Describe the lowest voltage of any bus if `sign` is -1, and the highest if it is 1."""
    extreme = -math.inf
    cell = _Cell("-")
    for each in solved:
        signed_pu = sign * change.bus_vm_pu(each)
        at = np.nanargmax(signed_pu)
        if signed_pu[at] > extreme:
            extreme = signed_pu[at]
            bus = f"bus {each.buses[at]}"
            is_bad = _is_broken(each, LoadVoltage.name, bus)
            cell = _Cell(_lines(f"{abs(extreme):.4f}", *_place(change, bus, each)), is_bad)
    return cell


def _loading(change: Change, solved: Sequence[ConditionVerdict]) -> _Cell:
    rated = [(loading, each) for each in solved if (loading := each.stress.loading)]
    if not rated:
        return _Cell("no ratings" if solved else "-")
    loading, verdict = max(rated, key=lambda pair: pair[0].share)
    limit = "" if math.isclose(loading.limit_percent, 100) else f" (limit {loading.limit_percent:.4g}%)"
    text = _lines(f"{loading.percent:.1f}%{limit}", *_place(change, loading.branch, verdict))
    return _Cell(text, _is_broken(verdict, BranchLoading.name, loading.branch))


def _is_broken(verdict: ConditionVerdict, kind: str, element: str) -> bool:
    return any((each.kind, each.element) == (kind, element) for each in verdict.violations)


def _place(change: Change, label: str, verdict: ConditionVerdict) -> tuple[str, str]:
    """Return an element's name or else its label, and the verdict's state if there are several."""
    return change.names.short(label) or label, verdict.state if change.has_several_states else ""


def _lines(*texts: str) -> str:
    return "\n".join(filter(None, texts))
