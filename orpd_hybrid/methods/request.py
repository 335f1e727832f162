"""The arguments of a solve: the method, its number of evaluations, its seed, and any stage that the caller replaces."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from orpd_hybrid.methods.outcome import Outcome, Reference, Searched
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Request:
    """What `plan.carry_out` is asked to do: which method to run, with how many evaluations and with which seed.

    A problem that is split up by state or by outage passes an adjusted copy to each subproblem.
    """

    method: Method
    # This is the number of candidates that a metaheuristic may evaluate, alone or within the hybrid method.
    budget: int = 0
    seed: int = 0
    start: Floats | None = None  # These are control values from which a custom `relax` function may start Ipopt.
    # If given, this function solves the continuous relaxation in place of the default one.
    relax: "Relax | None" = None
    # If the caller has already run the population search, this is its result, and the search is not run again.
    searched: Searched | None = None
    # If this is true, only the continuous relaxation is solved, and the taps and shunts are not rounded.
    stops_at_relaxation: bool = False
    # This is a tolerance in the objective's unit. The hybrid method skips its search over tap and shunt settings if
    # plain rounding ends no more than this above the continuous optimum.
    near_enough: float = -math.inf
    # If this is false, pandapower does not check the final dispatch, and a population search does not compute the
    # continuous optimum for comparison.
    wants_verdict: bool = True
    # If this is true, the outcome may come without its verdict, because the caller judges several outcomes at once.
    defers_verdict: bool = False


# A function of this type solves the continuous relaxation of a problem that fits in one Ipopt model.
Relax = Callable[[Run, Request], Reference]
# A function of this type turns the continuous optimum into a dispatch with allowed tap and shunt settings, which it
# stores in the run. It returns the best continuous optimum that is known by then.
SetSteps = Callable[[Run, Request, Reference], Reference]
CarryOut = Callable[[Run, Request], Outcome]
