"""Print the table of docs/variants.md, and measure how much time trying a study's variants adds to `orpd check`."""

import statistics
import sys
import tempfile
from pathlib import Path

import orpd_hybrid as orpd
from bench.common import Figure, one_core, report, run_command
from orpd_hybrid.audit.variants import transmission_studies
from orpd_hybrid.study.locate import grid_of

# Each check is a grid, a column of the ICOA paper's solutions, and a claimed value. The claim is true on another
# variant, false on all variants, or absent.
CHECKS = [
    ("ieee30", "loss_continuous", "loss=4.5309"),
    ("ieee30", "loss_continuous", "loss=4.4000"),
    ("ieee57", "tvd_continuous", "tvd=0.5000"),
    ("ieee118", "loss_continuous", None),
]
ROUNDS = 3


def row(name: str) -> str:
    """Return a study's row of the table.

    Its columns are the initial loss, the optimal loss, that optimum's change from the base study, the optimal loss with
    discrete steps, and the optimal `tvd` and `lindex`.
    """
    loss, tvd, lindex = (orpd.solve(orpd.load(name, each, False), "ipopt") for each in ("loss", "tvd", "lindex"))
    stepped = orpd.solve(orpd.load(name))
    base = orpd.solve(orpd.load(grid_of(name), discrete=False), "ipopt")
    assert loss.value and base.value and all(each.feasible for each in (loss, tvd, lindex, stepped))
    change = "" if name == grid_of(name) else f"{100 * (loss.value / base.value - 1):+.1f}%"
    start = loss.problem.as_it_stands.metrics["loss_mw"]
    cells = [f"{each:.4f}" for each in (start, loss.value, stepped.value, tvd.value, lindex.value)]
    return f"| `{name}` | {' | '.join([*cells[:2], change, *cells[2:]])} |"


def figures() -> list[Figure]:
    found = []
    with tempfile.TemporaryDirectory() as folder, one_core():
        for grid, column, claim in CHECKS:
            alone = Path(folder) / "alone.toml"
            alone.write_text(f'extends = "{grid}"')  # a user's own study has no variants for `check` to try
            given = ("kien2021", "--column", column, "--continuous", *(("--claim", claim) if claim else ()))
            rounds = [[run_command("check", study, *given).seconds for study in (alone, grid)] for _ in range(ROUNDS)]
            ratio = statistics.median(tried / plain for plain, tried in rounds)
            peer = f"without variants {statistics.median(plain for plain, _ in rounds):.1f} s"
            found.append(Figure(f"{grid}, {claim or 'no claim'}", f"{ratio:.2f} times", peer, "2 times", ratio <= 2))
    return found


if __name__ == "__main__":
    for name in transmission_studies():
        if name != "ieee300" and orpd.load(name).objective == "loss":
            print(row(name), flush=True)
    sys.exit(report(figures()))
