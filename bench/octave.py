"""Measure what an evaluation through Octave costs beyond the function's own time, as a share of a `runpp` call.

The same function runs with two budgets, and the difference is taken, so that starting a run does not count. The
function does nothing but call fobj, so all of that time counts: the pipes, the power flow and the bookkeeping.
"""

import sys
import tempfile
from pathlib import Path

import orpd_hybrid as orpd
from bench.common import Figure, median_seconds, one_core, report, runpp_seconds
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.spec import Method, parse_method
from orpd_hybrid.workers.program import close_idle_programs

MIN_EVALUATIONS_PER_RUNPP = 50
EVALUATIONS = 2000
FUNCTION = """function blind(population, iterations, lb, ub, dim, fobj)
x = (lb + ub) / 2 + (rand(population * iterations, dim) - 0.5) .* (ub - lb) / 4;
for candidate = x'
    fobj(candidate);
end
end
"""


def figures() -> list[Figure]:
    found = []
    with tempfile.TemporaryDirectory() as folder, one_core():
        path = Path(folder) / "blind.m"
        path.write_text(FUNCTION)
        method = parse_method(orpd.matlab(path, population=1))
        for study in ("ieee30", "ieee118"):
            problem = orpd.load(study)
            runpp = runpp_seconds(problem)
            start = _run_seconds(problem, method, 1)
            each = (_run_seconds(problem, method, 1 + EVALUATIONS) - start) / EVALUATIONS
            ours = f"{each * 1e6:.0f} us, 1/{runpp / each:.0f} of a call"
            peer = f"runpp {runpp * 1e3:.1f} ms"
            target = f"at most 1/{MIN_EVALUATIONS_PER_RUNPP}"
            met = runpp / each >= MIN_EVALUATIONS_PER_RUNPP
            found.append(Figure(f"{study}: an evaluation through Octave", ours, peer, target, met))
            found.append(Figure(f"{study}: starting a run", f"{start * 1e3:.0f} ms, {start / runpp:.1f} calls", peer))
    close_idle_programs()
    return found


def _run_seconds(problem: orpd.Problem, method: Method, budget: int) -> float:
    return median_seconds(lambda: search(problem, method, [0], budget), 5)


if __name__ == "__main__":
    sys.exit(report(figures()))
