"""Run the tests' audit of random networks on many more seeds: python -m bench.random_audit [COUNT] [FIRST_SEED]."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.choices.test_random_audit import trial_with_choices_on_a_case, trial_with_choices_on_a_net
from tests.formulas.test_random_nets import trial_with_formulas
from tests.methods.test_wind_and_sun import trial_with_a_plant
from tests.states.test_nets import trial_with_states
from tests.states.test_pv_pq import trial_with_switching
from tests.verify.test_islands import trial_with_islands_of_a_case, trial_with_islands_of_a_net
from tests.verify.test_random_networks import (
    trial_on_a_case,
    trial_on_a_case_with_dispatch,
    trial_on_a_net,
    trial_on_a_net_with_dispatch,
    trial_on_a_net_with_more_elements,
)

TRIALS = (
    trial_with_formulas,
    trial_on_a_net,
    trial_on_a_net_with_more_elements,
    trial_on_a_net_with_dispatch,
    trial_on_a_case,
    trial_on_a_case_with_dispatch,
    trial_with_states,
    trial_with_switching,
    trial_with_a_plant,
    trial_with_choices_on_a_net,
    trial_with_choices_on_a_case,
    trial_with_islands_of_a_net,
    trial_with_islands_of_a_case,
)


def main(count: int = 1500, first: int = 0) -> int:
    tally: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            for trial in TRIALS:
                try:
                    found, dispatches = trial(seed, Path(folder))
                except Exception as error:
                    found = [f"{type(error).__name__}: {error}"]
                    dispatches = []
                for line in found:
                    print(trial.__name__, seed, line, flush=True)
                tally.update(networks=1, failed=bool(found), dispatches=len(dispatches))
                tally.update(feasible=sum(each.feasible for each in dispatches))
                tally.update(violation.kind for each in dispatches for violation in each.violations)
    print(dict(tally))
    return tally["failed"]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
