"""The estimated CPU time ("work") of each kind of computation, in seconds, as a function of the computation's size.

Searches stop by these estimates and not by the clock, so that a random seed gives the same result on every machine.
`python -m bench.meter` fits the coefficients to measured CPU time.
"""

from dataclasses import dataclass
from operator import mul


@dataclass(frozen=True)
class WorkRate:
    """A linear estimate of an operation's CPU seconds: `fixed`, plus `per_size` times the operation's sizes."""

    fixed: float
    per_size: tuple[float, ...] = ()

    def work(self, *sizes: float) -> float:
        return sum(map(mul, self.per_size, sizes), self.fixed)


# The estimated CPU seconds of one Ipopt iteration: a fixed part, plus a part for each variable and each constraint.
IPOPT_ITERATION = WorkRate(8e-4, (2.5e-6,))
IPOPT_SET_UP_ITERATIONS = 3  # Setting up an Ipopt solve takes about as much CPU time as this many Ipopt iterations.
# The estimated CPU seconds to build the quadratic model of the problem around an Ipopt optimum: a fixed part, plus a
# part in proportion to the number of controls times the number of Ipopt's variables.
LOCAL_MODEL = WorkRate(5e-3, (4e-8,))
# The estimated CPU seconds to set up a quadratic program: a fixed part, a part for each entry of its constraint matrix,
# and a part in proportion to the squared number of free variables times the number of constraints.
QP_SET_UP = WorkRate(3e-4, (3e-9, 5e-10))
# The estimated CPU seconds to solve a quadratic program: a fixed part, and parts in proportion to two sizes. The first
# size is the number of matrix entries in the constraints that are left out of the solve and checked afterwards. The
# second is iterations times variables times the constraints that are in the solve.
QP_SOLVE = WorkRate(1e-4, (1e-10, 5e-10))
# The estimated CPU seconds to build the quadratic model of all the options of a choice: a fixed part, a part for each
# entry of its constraint matrix, and a part for each of those entries times the number of directions.
CHOICE_MODEL = WorkRate(1e-2, (4e-8, 3e-11))
# The estimated CPU seconds to pick one choice's quadratic programme out of that model: a fixed part, and a part for
# each entry of its constraint matrix.
CHOICE_PROGRAMME = WorkRate(4e-4, (1e-8,))
# The estimated CPU seconds to bound the prices of all choices that add one option to a given one: a fixed part, and a
# part for each matrix entry that is read.
CHOICE_BOUNDS = WorkRate(2e-4, (1e-8,))
# The estimated CPU seconds to evaluate one candidate: a fixed part, plus a part for each bus in each state and outage.
# SEARCHED_CANDIDATE is for ICOA's candidates, which cost more because their voltage set points are first repaired to
# respect Q limits. LISTED_CANDIDATE is for candidates that only need their power flows.
SEARCHED_CANDIDATE = WorkRate(2e-5, (4e-7,))
LISTED_CANDIDATE = WorkRate(0.0, (2e-7,))
# Each attempt to improve the best solution by searching one of its neighbourhoods counts as this many seconds of CPU
# time. The search therefore uses up its budget and ends, even if it finds no new subproblem to solve.
NEIGHBOURHOOD_VISIT = WorkRate(5e-3)
