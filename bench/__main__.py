"""Run the benchmarks, and print each measurement beside its target and its comparison: `python -m bench [PART...]`.

The exit status is 1 if any target is missed.
"""

import subprocess
import sys

# The scripts not listed here are run separately, since they need GNU Octave, take hours, or write pages of the manual.
PARTS = (
    "evaluator",
    "startup",
    "solve_cost",
    "quality",
    "rivals",
    "effort",
    "local_optima",
    "small_linked",
    "step_cost",
    "cliffs",
    "scale",
    "audit_cost",
    "variants",
    "nets",
    "raw_files",
    "costs",
    "formulas",
    "choices",
    "choices_bounds",
    "fronts",
    "states",
    "pv_pq",
    "pglib",
    "bounds",
    "campaign",
)


def main(parts: list[str]) -> int:
    if unknown := [part for part in parts if part not in PARTS]:
        sys.exit(f"There is no part '{unknown[0]}'. Choose from: {', '.join(PARTS)}.")
    failed = False
    for part in parts or PARTS:
        print(f"\n{part}\n", flush=True)
        # Each benchmark runs in its own process, so that none inherits another's caches or memory.
        failed |= subprocess.run([sys.executable, "-m", f"bench.{part}"], check=False).returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
