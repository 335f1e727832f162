"""Implements `check auto`: audits a solution on the built-in study that it fits best, or finds that none fits."""

import math
from dataclasses import asdict, dataclass, fields, replace
from html import escape
from typing import Any

from orpd_hybrid.audit import summary
from orpd_hybrid.audit.audit import Audit, audit_solution, with_reference
from orpd_hybrid.audit.claims import Claimed, table_results, with_evident_units
from orpd_hybrid.audit.differences import differences
from orpd_hybrid.audit.feeders import feeder_trials, feeders, lists_devices, sites_in_words
from orpd_hybrid.audit.fitting import fitting, fitting_the_table, ranked, with_others, within_the_digits
from orpd_hybrid.audit.variants import (
    INJECTION,
    Trial,
    UnreadSolution,
    built_in,
    every_trial,
    is_built_in_feeder,
    shunt_model_of,
    switches,
    with_own_objective,
)
from orpd_hybrid.errors import InputError, abridge
from orpd_hybrid.problem import Problem, verdict_on
from orpd_hybrid.study.locate import grid_of
from orpd_hybrid.study.schema import Study
from orpd_hybrid.verify.verdict import Verdict

_SAME_PERCENT = 1e-3  # Two studies whose distances from a printed value differ by less than this are equally close.


@dataclass(frozen=True)
class Tried:
    """What pandapower finds for the solution, as printed, on one of the built-in studies that `check auto` tries.

    Figures are None if the power flow diverges.
    """

    study: str
    """The name of the built-in study."""
    discrete: bool
    """Whether taps and shunts had to be on their steps."""
    shunt_model: str
    """How shunts were modelled: "admittance" or "injection"."""
    pv_pq: bool
    """Whether generators switched from PV to PQ at their Q limits."""
    value: float | None
    """The objective's value."""
    broken_limits: int | None
    """The number of enforced limits that are violated."""
    fits: bool
    """Whether the solution fits this study."""
    excess_pu: float | None
    """The sum of the excesses over all violated limits."""
    distance_percent: float | None
    """The largest relative difference between pandapower's objective value and a claimed value or, without claims, the
    value printed in the solution's table.
    """

    @classmethod
    def of(cls, trial: Trial, verdict: Verdict, claimed: Claimed, fits: bool) -> "Tried":
        problem = trial.problem
        targets = claimed or [each for each in table_results(*trial) if each[0] == problem.objective]
        distances = [
            100 * abs(value / float(printed.number) - 1)
            for objective, printed in targets
            if printed.number and (value := verdict.value(objective)) is not None
        ]
        return cls(
            study=problem.name,
            discrete=problem.discrete,
            shunt_model=shunt_model_of(problem),
            pv_pq=switches(problem),
            value=verdict.value(problem.objective_function),
            broken_limits=sum(each.enforced for each in verdict.violations) if verdict.converged else None,
            fits=fits,
            excess_pu=float(verdict.excess_pu) if verdict.converged else None,
            distance_percent=max(distances, default=None),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AutoAudit(Audit):
    """The audit of a solution on the built-in study that `check auto` chose as the best match.

    If `fits` is false, no study matches and this one is only the nearest.
    Its violations then say nothing about the paper that the solution came from.
    """

    tried: tuple[Tried, ...]
    """The built-in studies that the solution was tried on: the chosen one, then the others that it fits (best first),
    then the rest (nearest first).
    """

    @property
    def fits(self) -> bool:
        """Whether the solution fits the chosen study, by the tests in docs/variants.md."""
        return self.tried[0].fits

    @property
    def passed(self) -> bool:
        """Whether the solution fits the chosen study, and passes its audit there."""
        return self.fits and super().passed

    @property
    def summary(self) -> str:
        """A paragraph that summarises the audit, for a referee's report."""
        if self.fits:
            return summary.of_a_fit(self, len(self.tried), sum(each.fits for each in self.tried))
        nearest, *others = self.tried
        same = [each for each in others if (each.study, each.shunt_model) == (nearest.study, nearest.shunt_model)]
        same = [each for each in same if each.pv_pq != nearest.pv_pq]
        # Without claims, the nearest study is the one with the least violation, so another may give a closer value.
        distances = [each.distance_percent for each in self.tried if each.distance_percent is not None]
        is_beaten = nearest.distance_percent is not None and nearest.distance_percent - min(distances) > _SAME_PERCENT
        closest_percent = min(distances) if is_beaten else None
        return summary.of_no_fit(self, len(self.tried), same[0].value if same else None, closest_percent)

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            "shunt_model": self.tried[0].shunt_model,
            "pv_pq": self.tried[0].pv_pq,
            "fits": self.fits,
            "tried": list(map(asdict, self.tried)),
            "summary": self.summary,
        }

    def __repr__(self) -> str:
        return super().__repr__() if self.fits else f"<Audit: no variant fits; the nearest is {self.problem.name}>"

    def _repr_html_(self) -> str:
        paragraph = f'<p class="tex2jax_ignore mathjax_ignore">{escape(self.summary)}</p>'
        return super()._repr_html_() + paragraph if self.fits else paragraph


def best_variant(
    given: UnreadSolution, claimed: Claimed, objective: str | Study | None, discrete: bool | None
) -> AutoAudit:
    """Audit the solution on the built-in study that it fits best, or on the nearest one if it fits none.

    If `objective` is None, each study uses its own. A user's function comes as a Study that defines and selects it.
    If `discrete` is None, taps and shunts are treated as discrete unless the solution has a value between two steps.
    """
    if isinstance(objective, Study):
        trials = with_own_objective(given, _trials(given, [], None, discrete), objective, claimed)
    else:
        trials = _trials(given, claimed, objective, discrete)
    claimed, notices = with_evident_units(trials[0].problem, claimed)
    by_the_table = [] if claimed else fitting_the_table(trials)
    # The same devices hold the limits on several feeders, so only a printed result can identify one.
    on_feeders = is_built_in_feeder(trials[0].problem.name)
    if on_feeders and not claimed:
        fits = ranked(by_the_table or within_the_digits(trials))
    else:
        fits = ranked(by_the_table or fitting(trials, claimed))
    unfit = {trial.problem: trial for trial in trials}
    rows = [Tried.of(unfit.pop(audit.problem), audit._verdict, claimed, fits=True) for audit in fits]
    rest = [
        (Tried.of(trial, verdict_on(trial.problem, trial.solution.values), claimed, fits=False), trial)
        for trial in unfit.values()
    ]
    rest.sort(key=lambda pair: _nearness(pair[0], bool(claimed) or on_feeders))
    best = fits[0] if fits else audit_solution(*rest[0][1], claimed)
    if best.reference is None and (fits or not on_feeders):
        best = with_reference(best)
    best = with_others(best, fits[1:], trials)
    choice = (
        _feeder_choice(best, fits) if on_feeders else _choice(best.problem, bool(fits), 1 + len(best.studies_tried))
    )
    best = replace(best, notices=(choice, *best.notices, *notices))
    own = {each.name: getattr(best, each.name) for each in fields(best)}
    return AutoAudit(**own, tried=(*rows, *(row for row, _ in rest)))


def _trials(given: UnreadSolution, claimed: Claimed, objective: str | None, discrete: bool | None) -> list[Trial]:
    """Pair the solution with the transmission grids that can read it or, if there is none, with the feeders."""
    try:
        return every_trial(given, claimed, objective, discrete)
    except InputError:
        if given.controls is None or not lists_devices(given):
            raise
    return feeder_trials(feeders(), given, claimed, objective, discrete)


def _feeder_choice(best: Audit, fits: list[Audit]) -> str:
    """Return a notice that names the feeder that `check auto` chose, and the sites that it was given."""
    problem = best.problem
    tried = [problem.name, *best.studies_tried]
    sites = f"The sites are made to fit the devices: {sites_in_words(problem)}."
    if not (fits or best.claims or best.table_results):
        return (
            f"No loss is given, so nothing tells which feeder the paper used. These have its buses: {abridge(tried)}. "
            f"Add --claim loss=VALUEkW, or name one in place of auto. {sites}"
        )
    if not fits:
        return f"No built-in feeder with these buses fits ({len(tried)} tried). The nearest is {problem.name}. {sites}"
    if best.other_studies:
        alike = abridge([problem.name, *(each.study for each in best.other_studies)])
        return f"The digits cannot tell these feeders apart: {alike}. The audit is on {problem.name}. {sites}"
    model = "" if shunt_model_of(problem) == INJECTION else ' with shunt_model = "admittance"'
    return f"Of the built-in feeders with these buses ({len(tried)} tried), {problem.name}{model} fits best. {sites}"


def _nearness(row: Tried, has_claims: bool) -> tuple[float, float]:
    """Return the key that sorts the built-in studies which the solution does not fit, nearest first.

    If objective values are claimed, the distance from them counts first. Otherwise the total limit violation does.
    """
    # The distance from the claimed objective value is rounded, so that studies which differ only in their limits tie on
    # it, and are then ordered by their total limit violation.
    distance = math.inf if row.distance_percent is None else round(row.distance_percent, 5)
    excess_pu = math.inf if row.excess_pu is None else round(row.excess_pu, 8)
    return (distance, excess_pu) if has_claims else (excess_pu, distance)


def _choice(problem: Problem, fits: bool, studies: int) -> str:
    """Return a notice that names the study that `check auto` chose, and how it differs from the grid's default."""
    family = f"{grid_of(problem.name)}-cost" if problem.system.grid.units.dispatched else grid_of(problem.name)
    objective = None if problem.objective_function.is_own else problem.objective
    base = built_in(family, objective, problem.discrete) or problem
    if studies == 1:
        outcome = "fits" if fits else "does not fit"
        notice = f"{problem.name}, the only built-in study with these controls, {outcome}."
    elif fits:
        notice = f"Of {studies} built-in studies with these controls, {problem.name} fits best."
    else:
        notice = f"None of {studies} built-in studies with these controls fits. The nearest is {problem.name}."
    if differing := "; ".join(differences(base, problem)):
        notice += f" It differs from {base.name}: {differing}."
    keys = ['shunt_model = "injection"'] if shunt_model_of(problem) == INJECTION else []
    if switches(problem):
        keys.append("generators.pv_pq = true")
    if keys:
        notice += f' A study with extends = "{problem.name}" and {" and ".join(keys)} states it.'
    return notice
