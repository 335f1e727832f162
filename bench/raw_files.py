"""Check that every PSS/E RAW file of the `andes` package loads, and that each solved one is reproduced as it stands.

python -m bench.raw_files [FILE.raw ...]

A file counts as solved if its stored voltages and outputs balance every bus, by PYPOWER's admittance matrix. The
outputs that a power flow computes are not compared. Each file is also written back as RAW, and must then give the same
loss.
"""

import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import orpd_hybrid as orpd
from bench.common import Figure, report
from orpd_hybrid.formats.matpower import case as mp
from tests.formats.matpower.imports.raw.samples import loss_mw, mismatch_mva, read

TARGET_PU = 1e-3
SOLVED_MVA = 2.0  # The rounding of a solved file's voltages leaves a smaller imbalance than this at each bus.
SAME_LOSS_MW = 1e-5


def andes_files() -> list[Path]:
    spec = find_spec("andes")
    if spec is None or spec.origin is None:
        sys.exit("The andes package is not installed. Install it, or name the RAW files to check.")
    return sorted(Path(spec.origin).parent.rglob("*.raw"))


def checked(path: Path) -> Figure:
    try:
        problem = orpd.load(path)
    except orpd.InputError as error:
        return Figure(path.name, f"refused: {error}", "", "loads", False)
    case = read(path)
    lacking_mva = np.array(list(mismatch_mva(case).values()))
    lacking_mva.imag[case.bus[:, mp.BUS_TYPE] == mp.PV] = 0
    imbalance_mva = abs(lacking_mva[case.bus[:, mp.BUS_TYPE] != mp.REF]).max()
    stored = f"stores an imbalance of {imbalance_mva:.3g} MVA"
    point = problem.system.replay.run(problem.initial)
    if point is None:
        return Figure(path.name, "no power flow", stored, "converges", False)
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder) / "written.raw"
        problem.system.replay.write(written, problem.initial)
        reads_back = abs(loss_mw(written) - point.loss_mw) < SAME_LOSS_MW
    stored_pu = case.bus[case.bus_rows(problem.system.grid.bus_numbers), mp.VM]
    error_pu = float(np.abs(abs(point.voltage) - stored_pu).max())
    ours = f"{error_pu:.1e} p.u. from the stored voltages" + ("" if reads_back else ", but written wrong")
    if imbalance_mva > SOLVED_MVA:
        return Figure(path.name, ours, stored, "loads (not solved)", reads_back)
    return Figure(path.name, ours, stored, f"within {TARGET_PU:g} p.u.", reads_back and error_pu <= TARGET_PU)


def main(names: list[str]) -> int:
    return report([checked(path) for path in [*map(Path, names)] or andes_files()])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
