"""The sample RAW files, helpers that load edited copies of them, and an independent check of a stored state."""

from pathlib import Path

import numpy as np
from pypower.api import makeYbus

import orpd_hybrid as orpd
from orpd_hybrid.formats.matpower import case as mp
from orpd_hybrid.formats.matpower.dc_lines import with_terminals
from orpd_hybrid.formats.matpower.imports.choose import read_any
from orpd_hybrid.study.schema import Tables

FIELD = Path(__file__).parent / "field"


def edited(folder, name, *edits):
    """Write a sample with the edits, and return its path. `edits` alternates old and new text, each replaced once."""
    content = (FIELD / f"{name}.raw").read_text()
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        assert old in content
        content = content.replace(old, new, 1)
    path = folder / f"{name}.raw"
    path.write_text(content)
    return path


def read(path):
    return read_any(path, Tables())


def loss_mw(path):
    """Return the loss that pandapower finds in a network or a study as it stands."""
    return orpd.load(path).as_it_stands.metrics["loss_mw"]


def mismatch_mva(case):
    """Return the power that each bus lacks at the case's stored voltages, by PYPOWER's admittance matrix."""
    case = with_terminals(case, ()).standard(at_stored_voltages=True)
    bus = case.bus.copy()
    branch = case.branch.copy()
    bus[:, mp.BUS_I] = range(len(bus))
    branch[:, :2] = case.bus_rows(branch[:, :2])
    voltage = bus[:, mp.VM] * np.exp(1j * np.radians(bus[:, mp.VA]))
    mva = voltage * np.conj(makeYbus(case.base_mva, bus, branch)[0] @ voltage) * case.base_mva
    mva += bus[:, mp.PD] + 1j * bus[:, mp.QD]
    output_mva = (case.gen[:, mp.PG] + 1j * case.gen[:, mp.QG]) * case.gen[:, mp.GEN_STATUS]
    np.subtract.at(mva, case.bus_rows(case.gen[:, mp.GEN_BUS]), output_mva)
    return dict(zip(case.bus[:, mp.BUS_I].astype(int).tolist(), mva, strict=True))
