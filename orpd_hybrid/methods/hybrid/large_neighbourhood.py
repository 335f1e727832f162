"""The loop of the large-neighbourhood search, which improves the best known tap and shunt settings (the incumbent).

A neighbourhood frees some discrete controls, chooses new values for them, and passes the result to
`StepSearch.try_steps`. There Ipopt optimises the continuous controls, and a better result becomes the incumbent.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from orpd_hybrid.methods.hybrid.expansion import SingularPoint
from orpd_hybrid.methods.hybrid.step_search import StepSearch
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.util.deadline import Allowance
from orpd_hybrid.util.work import NEIGHBOURHOOD_VISIT


@dataclass(frozen=True)
class Neighbourhood:
    """One heuristic that the large-neighbourhood search uses to find better discrete tap and shunt settings."""

    name: str
    stages: tuple[str, ...]  # These are the names of the hybrid method's stages that use this neighbourhood.
    # This returns whether the neighbourhood suits the search as it now stands. It is called before each `visit`.
    applies: Callable[[StepSearch], bool]
    # This tries some new discrete settings, and should return once the time in its `Allowance` is used up.
    visit: Callable[[StepSearch, Allowance], None]
    # `visit` is repeated until this many seconds of estimated CPU time pass without a worthwhile fall in the objective.
    # With None, `visit` is called exactly once, even if the stage has used up its estimated CPU time.
    patience: float | None = None


def improve(search: StepSearch, neighbourhoods: Iterable[Neighbourhood], allowance: Allowance) -> None:
    """Apply each neighbourhood heuristic in turn, repeating it while it lowers the objective if its `patience` allows.

    Then round any discrete controls that are still continuous, and pass the best dispatches to the run as candidates.
    """
    run = search.run
    allowance = search.leaving_time_to_finish(allowance)
    try:
        for neighbourhood in neighbourhoods:
            gained_at = run.meter.work
            while neighbourhood.applies(search) and not allowance.is_out_of_time:
                if neighbourhood.patience is not None and allowance.passed:
                    break
                before = search.incumbent.objective
                neighbourhood.visit(search, allowance)
                run.meter.work += NEIGHBOURHOOD_VISIT.work()
                run.report()
                if neighbourhood.patience is None:
                    break
                if before - search.incumbent.objective > TUNING.worthwhile_gain * abs(search.incumbent.objective):
                    gained_at = run.meter.work
                elif run.meter.work >= gained_at + neighbourhood.patience:
                    break
    except SingularPoint:
        run.tally.note = "stopped: the power flow is singular at this optimum"
    if allowance.is_out_of_time:
        run.note_cut_short()
    search.has_overrun = allowance.passed
    search.complete()
