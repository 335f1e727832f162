"""How fast the searches converge: their curves, and the evaluations that they need to reach targets.

Every run counts in every figure, also one that failed or is not feasible yet. Only a search's own evaluations are
credited, so what Ipopt adds to a run shows in its final result alone.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orpd_hybrid.campaign.experiment import MethodRecord
from orpd_hybrid.campaign.packing import unpacked
from orpd_hybrid.campaign.records import Campaign, RunRecord
from orpd_hybrid.methods.outcome import Curve
from orpd_hybrid.methods.reference import beats_reference
from orpd_hybrid.methods.spec import WITH_IPOPT
from orpd_hybrid.result import ABOUT_ZERO
from orpd_hybrid.util.arrays import Floats, Ints

FEASIBLE = "feasible"
_GAPS_PERCENT = (10, 1, 0.1)
TARGETS = (FEASIBLE, *(f"{gap}%" for gap in _GAPS_PERCENT))
_CURVE_POINTS = 100
_KEYS = ["study", "objective", "method"]
_SHARES = dict(zip(TARGETS, ["feasible_percent", *(f"within_{gap}_percent" for gap in _GAPS_PERCENT)], strict=True))
_TARGET_FIGURES = ["value", "reached_percent", "expected_evaluations", "median_evaluations", "final_percent"]


def is_search(method: MethodRecord) -> bool:
    """Return whether the method works by evaluations, and so has a curve."""
    return method.name not in WITH_IPOPT


def ends_with_ipopt(method: MethodRecord) -> bool:
    return not is_search(method) or method.settings.endswith("+polish")


def target_base(campaign: Campaign, problem: int) -> float | None:
    """Return the value above which the targets lie, or None if there is no reference or it is about 0.

    It is the reference, unless a run has beaten that. A poor reference would make the targets too easy.
    """
    base = campaign.reference(problem)
    best = campaign.best_feasible(problem)
    if base is not None and best and best.value is not None and beats_reference(best.value, base):
        base = best.value
    return None if base is None or abs(base) < ABOUT_ZERO else base


def target_values(campaign: Campaign, problem: int) -> dict[str, float]:
    """Return, by each target's name, the objective that a feasible point must not exceed to reach that target."""
    base = target_base(campaign, problem)
    if base is None:
        return {FEASIBLE: math.inf}
    return {FEASIBLE: math.inf} | {f"{gap}%": base + abs(base) * gap / 100 for gap in _GAPS_PERCENT}


def _hundredths(budget: int) -> Ints:
    return np.arange(1, _CURVE_POINTS + 1) * budget // _CURVE_POINTS


def curve_of(run: RunRecord, budget: int, is_polished: bool) -> Curve:
    """Return the curve of a run's search, as far as pandapower's verdict on the run bears it out.

    The search saw the fast power flow's values. So a run that pandapower rejects has no feasible point at all, and no
    point is lower than pandapower's value.
    """
    if not run.feasible or run.value is None:
        return Curve.of([], [])
    if run.curve:
        # An improvement is dated to the end of its hundredth of the budget, or to the end of the run.
        curve = Curve.of(np.minimum(_hundredths(budget), run.evaluations), np.array(run.curve, float))
    else:
        curve = unpacked(run.improvements)
    if is_polished:
        return Curve.of(curve.evaluations, np.maximum(curve.values, run.value))
    if not len(curve.values):
        return Curve.of([run.evaluations or budget], [run.value])
    return Curve.of(curve.evaluations, np.append(np.maximum(curve.values[:-1], run.value), run.value))


@dataclass(frozen=True, eq=False)
class Convergence:
    """How the runs of one search on one problem converge. A value that does not exist yet is infinite."""

    evaluations: Ints  # the points of the curves below
    best: Floats
    median: Floats
    mean: Floats
    quartiles: Floats  # one row for the lower quartile, and one for the upper
    hits: dict[str, Floats]  # for each target, the evaluation at which each run first reached it
    spent: Floats  # the evaluations that each run counts for if it misses a target
    resolution: int  # A stored improvement is late by less than this many evaluations.

    @classmethod
    def of(cls, runs: list[RunRecord], budget: int, is_polished: bool, targets: dict[str, float]) -> "Convergence":
        curves = [curve_of(run, budget, is_polished) for run in runs]
        evaluations = np.setdiff1d(_hundredths(budget), [0])
        values = np.array([curve.at(evaluations) for curve in curves])
        ascending = np.sort(values, axis=0)
        quarter = (len(runs) - 1) // 4
        return cls(
            evaluations=evaluations,
            best=values.min(axis=0),
            median=np.median(values, axis=0),
            mean=values.mean(axis=0),
            quartiles=ascending[[quarter, -1 - quarter]],
            hits={name: np.array([curve.first_at(value) for curve in curves]) for name, value in targets.items()},
            # A failed run does not record its evaluations, and must not count as a cheap one.
            spent=np.array([budget if run.error else run.evaluations for run in runs], float),
            resolution=math.ceil(budget / _CURVE_POINTS) if any(run.curve for run in runs) else 1,
        )

    def reached_percent(self, target: str, evaluations: Ints) -> Floats:
        """Return the share of the runs that have reached the target, after each of these counts of evaluations."""
        hits = np.sort(self.hits[target])
        return 100 * np.searchsorted(hits, evaluations, side="right") / len(hits)

    def expected_evaluations(self, target: str) -> float:
        """Return COCO's expected running time (ERT), which is infinite if no run reaches the target.

        It is the evaluations of all runs, each until it reached the target or ended, over the number that reached it.
        """
        hits = self.hits[target]
        reached = np.isfinite(hits)
        return float(np.where(reached, hits, self.spent).sum() / reached.sum()) if reached.any() else math.inf


# The key holds the positions of the problem and of the method.
Convergences = Mapping[tuple[int, int], Convergence]


def convergences(campaign: Campaign) -> Convergences:
    """Return the convergence of each search on each problem where it has runs."""
    found = {}
    for index, problem in enumerate(campaign.experiment.problems):
        targets = target_values(campaign, index)
        for place, method in enumerate(campaign.experiment.methods):
            if is_search(method) and (runs := campaign.runs(index, place)):
                found[index, place] = Convergence.of(runs, problem.evaluations, ends_with_ipopt(method), targets)
    return found


def curves(campaign: Campaign, found: Convergences) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    for (problem, method), each in found.items():
        values = [np.where(np.isfinite(curve), curve, np.nan) for curve in (each.best, each.median, each.mean)]
        missing = np.full(len(each.evaluations), np.nan)
        shares = [each.reached_percent(name, each.evaluations) if name in each.hits else missing for name in TARGETS]
        names = campaign.names(problem, method)
        rows += [(*names, *row) for row in zip(each.evaluations, *values, *shares, strict=True)]
    types = {"evaluations": int, **dict.fromkeys(["best", "median", "mean", *_SHARES.values()], float)}
    return pd.DataFrame(rows, columns=[*_KEYS, *types]).astype(types)


def targets(campaign: Campaign, found: Convergences) -> pd.DataFrame:
    rows = []
    values = [target_values(campaign, index) for index in range(len(campaign.experiment.problems))]
    for entry in campaign.entries():
        each = found.get((entry.problem, entry.method))
        finals = np.array([run.value for run in entry.runs if run.feasible], float)
        for name, value in values[entry.problem].items():
            row = dict[str, Any](zip(_KEYS, campaign.names(entry.problem, entry.method), strict=True))
            row["target"] = name
            row["runs"] = len(entry.runs)
            row["value"] = None if name == FEASIBLE else value
            row["final_percent"] = 100 * (finals <= value).sum() / len(entry.runs)
            if each:
                row["reached_percent"] = 100 * np.isfinite(each.hits[name]).sum() / len(entry.runs)
                row["expected_evaluations"] = each.expected_evaluations(name)
                row["median_evaluations"] = np.median(each.hits[name])
                row["resolution"] = each.resolution
            rows.append(row)
    figures = [*_TARGET_FIGURES, "resolution"]
    return pd.DataFrame(rows, columns=[*_KEYS, "target", "runs", *figures]).astype(dict.fromkeys(figures, float))
