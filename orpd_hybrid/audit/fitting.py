"""Finds which built-in studies of a grid a solution fits, and ranks them.

This package's fast power flow filters the studies first. The slow steps, Ipopt and the search among the points that
round to the printed controls, then run only on the few that may fit.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

from orpd_hybrid.audit.audit import Audit, OtherStudy, audit_solution, with_reference
from orpd_hybrid.audit.claims import Claimed, may_reproduce, table_results
from orpd_hybrid.audit.differences import differences
from orpd_hybrid.audit.rounding import feasible_point, rounding_box
from orpd_hybrid.audit.variants import INJECTION, Trial, is_built_in_feeder, shunt_model_of, switches

# These are the outcomes of an audit's limit check, from best to worst.
_VERDICTS = ("feasible", "within_rounding", "infeasible")


def fitting(trials: list[Trial], claimed: Claimed) -> list[Audit]:
    """Audit the solution on each study in `trials`, and return the audits on the studies that it fits.

    It fits if it reproduces every claimed objective value or, if none is claimed, if it holds the limits. PV-to-PQ
    switching lets most solutions hold the limits. So if the solution's table prints objective values, a study with
    switching fits only by reproducing them.
    """
    if not claimed:
        trials = [trial for trial in trials if not (switches(trial.problem) and table_results(*trial))]
        audits = [audit_solution(*trial, claimed) for trial in filter(_may_be_feasible, trials)]
        return [audit for audit in audits if audit.passed]
    audits = [audit_solution(*trial, claimed) for trial in trials if all(_may_reproduce(trial, claimed))]
    return [audit for audit in audits if all(claim.reproduced for claim in audit.claims)]


def fitting_the_table(trials: list[Trial]) -> list[Audit]:
    """Return the audits on the studies that reproduce the most of the objective values printed with the solution.

    A study counts only if the agreement is unlikely to be chance: see `_is_identified`.
    """
    likely = [trial for trial in trials if any(_may_reproduce(trial, table_results(*trial)))]
    audits = list(filter(_is_identified, (audit_solution(*trial, []) for trial in likely)))
    most = max(map(_results_reproduced, audits), default=0)
    return [audit for audit in audits if _results_reproduced(audit) == most]


def within_the_digits(trials: list[Trial]) -> list[Audit]:
    """Return the audits on the studies that may give the table's own loss, where its digits are too few to be sure."""
    losses = [(trial, [each for each in table_results(*trial) if each[0] == "loss"]) for trial in trials]
    audits = [audit_solution(*trial, []) for trial, loss in losses if loss and all(_may_reproduce(trial, loss))]
    return [one for one in audits if any(each.objective == "loss" and each.reproduced for each in one.table_results)]


def _is_identified(audit: Audit) -> bool:
    """Return whether the objective values printed with the solution identify the audited study as the paper's.

    A value is no evidence if the controls have too few digits to test it. A voltage deviation or an L-index often
    agrees by chance on one of many studies, so it counts only if every other printed value agrees too. A reproduced
    loss is enough by itself, since papers define the other objectives in several ways.
    """
    has_loss = any(each.objective == "loss" and each.reproduced and each.decisive for each in audit.table_results)
    return has_loss or (_results_reproduced(audit) > 0 and all(each.reproduced for each in audit.table_results))


def ranked(audits: list[Audit]) -> list[Audit]:
    """Sort the audits of one solution on several studies, best fit first.

    Ties in `_standing` are broken by the solution's gap to each study's optimum. Ipopt runs only for those ties.
    """
    standings = list(map(_standing, audits))
    audits = [with_reference(audit) if standings.count(_standing(audit)) > 1 else audit for audit in audits]

    def rank(audit: Audit) -> tuple[float, ...]:
        # The gap to Ipopt's optimum is rounded, so that studies with nearly equal gaps keep their given order, in which
        # the grid's default study is first.
        gap = math.inf if audit.gap_percent is None else round(abs(audit.gap_percent), 5)
        return *_standing(audit), gap

    return sorted(audits, key=rank)


def with_others(audit: Audit, others: list[Audit], trials: list[Trial]) -> Audit:
    """Return `audit` with the other studies that the solution fits, each listed once. `others` is best first."""
    described: dict[str, OtherStudy] = {}
    for each in others:
        if each.problem.name != audit.problem.name and each.problem.name not in described:
            described[each.problem.name] = OtherStudy(
                each.problem.name,
                each.verdict,
                each.value,
                tuple(differences(audit.problem, each.problem)),
                all(claim.decisive for claim in each.claims),
            )
    tried = dict.fromkeys(each.problem.name for each in trials if each.problem.name != audit.problem.name)
    return replace(audit, other_studies=tuple(described.values()), studies_tried=tuple(tried))


def _standing(audit: Audit) -> tuple[float, ...]:
    """Return the key that sorts the audits of one solution on several studies, best fit first.

    Feasibility counts first, then how many of the objective values printed with the solution are reproduced.
    Among equals, an unchanged built-in study comes before one with its capacitor model changed or its controls made
    continuous. PV-to-PQ switching can hide a Q limit that only rounding breaks, so it counts as within rounding.
    """
    injects = shunt_model_of(audit.problem) == INJECTION
    is_changed = (injects != is_built_in_feeder(audit.problem.name)) + (not audit.problem.discrete)
    outcome = _VERDICTS.index(audit.verdict)
    if switches(audit.problem):
        is_changed += 2
        outcome = max(outcome, _VERDICTS.index("within_rounding"))
    missed = [each for each in audit.table_results if not each.reproduced and each.value is not None and each.claimed]
    distance = sum(abs((each.value or 0) / each.claimed - 1) for each in missed)
    return outcome, -_results_reproduced(audit), is_changed, round(distance, 7)


def _results_reproduced(audit: Audit) -> int:
    return sum(each.reproduced and each.decisive for each in audit.table_results)


def _may_reproduce(trial: Trial, claimed: Claimed) -> Iterable[bool]:
    box = rounding_box(*trial)
    return (may_reproduce(trial.problem, *claim, trial.solution.values, box) for claim in claimed)


def _may_be_feasible(trial: Trial) -> bool:
    problem = trial.problem
    box = rounding_box(*trial)
    return box.admissible and (problem.evaluate([box.centre]).feasible[0] or feasible_point(problem, box) is not None)
