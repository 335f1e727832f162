"""Has pandapower judge the best dispatch of each count of changes and devices."""

from dataclasses import replace

from orpd_hybrid.methods.outcome import CountBest, Outcome
from orpd_hybrid.methods.run import Run
from orpd_hybrid.problem import Problem, with_states


def with_judged_counts(run: Run, outcome: Outcome) -> Outcome:
    """Return the outcome with a verdict for each count. The last count gets the outcome's own dispatch and verdict."""
    verdicts = {outcome.best.controls.tobytes(): outcome.verdict}
    by_count = [*outcome.by_count[:-1], *(each._replace(best=outcome.best) for each in outcome.by_count[-1:])]
    unlimited = with_states(run.problem, run.problem.states.counting_changes())
    unlimited.evaluators = run.problem.evaluators

    def judged(found: CountBest) -> CountBest:
        key = found.best.controls.tobytes()
        if key not in verdicts:
            problem = unlimited if found.best.feasible else _intact(unlimited)
            x = problem.states.carried_from(unlimited.states, found.best.controls)
            verdicts[key] = run.on_part(problem).verdict(x, convergence=False)
        return found._replace(verdict=verdicts[key])

    sufficient = outcome.sufficient and judged(outcome.sufficient)
    is_shown = sufficient and sufficient.feasible and outcome.verdict and not outcome.verdict.feasible
    return replace(outcome, by_count=tuple(map(judged, by_count)), sufficient=sufficient if is_shown else None)


def _intact(problem: Problem) -> Problem:
    """Return the problem without outages, which is enough to judge the value of a dispatch that is infeasible."""
    return with_states(problem, problem.states.with_outages(())) if problem.states.outage_conditions else problem
