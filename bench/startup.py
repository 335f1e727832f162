"""What a command costs beside `import pandapower`, which no solve can avoid. Each is a new process on one core."""

import statistics
import subprocess
import sys
import time

from bench.common import Figure, one_core, report

FLOOR = ("-c", "import pandapower")
# The arguments of `orpd`, the exit status that they must give, and the most that they may cost as a share of the floor.
COMMANDS = [
    ("solve ieee118", 0, 1.4),
    ("cases", 0, 0.2),
    ("solve ieee118 --sed 1", 2, 0.2),
    ("solve missing.m", 2, 0.2),
]
ROUNDS = 9


def seconds(arguments: tuple[str, ...], status: int = 0) -> float:
    began = time.perf_counter()
    ended = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    if ended.returncode != status:
        sys.exit(f"{' '.join(arguments)} ended with status {ended.returncode}:\n{ended.stderr}")
    return time.perf_counter() - began


def one_round() -> list[float]:
    return [seconds(FLOOR), *(seconds(("-m", "orpd_hybrid", *line.split()), status) for line, status, _ in COMMANDS)]


def figures() -> list[Figure]:
    with one_core():
        one_round()  # fills the compile cache
        rounds = [one_round() for _ in range(ROUNDS)]  # in turns, so that a slow minute slows all alike
    floor, *costs = map(statistics.median, zip(*rounds, strict=True))
    peer = f"import pandapower {floor:.2f} s"
    return [
        Figure(f"orpd {line}", f"{cost:.2f} s, {cost / floor:.2f} times", peer, f"{most} times", cost <= most * floor)
        for (line, _, most), cost in zip(COMMANDS, costs, strict=True)
    ]


if __name__ == "__main__":
    sys.exit(report(figures()))
