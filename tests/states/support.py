"""The benchmark problems with states, and PYPOWER as the outside judge of every state and outage of a result."""

import warnings

import numpy as np
import pandas as pd
from pypower.api import ppoption, runpf

from tests.support import PUBLISHED, published

DATA = PUBLISHED.parent / "states"
SCENARIOS, DAY = DATA / "wind-solar.toml", DATA / "day.csv"
DEVICES, MOVES = ["T*", "QC*"], {"max_moves": {"T*": 2, "QC*": 10}}
UNRATED = {"branches": {"ratings": False}}


def known(problem, objective="loss", column="continuous"):
    return published("states-optima").set_index(["problem", "objective"]).at[(problem, objective), column]


def loads(*scales, **columns):
    return pd.DataFrame({"load_scale": scales, **columns}, [f"s{at}" for at in range(len(scales))])


def pypower_state(case, entry, row):
    """The solved tables of one entry of a result's `states`. `row` is that state's row of the states table."""
    bus, gen, branch = case.bus[:, :13].copy(), np.zeros((len(case.gen), 21)), np.zeros((len(case.branch), 13))
    gen[:, :10], branch[:, :11] = case.gen[:, :10], case.branch[:, :11]
    bus[:, 2:4] *= row.get("load_scale", 1)
    for name, value in {**row, **entry["controls"]}.items():
        for prefix, table, column in (("VG", gen, 5), ("PG", gen, 1), ("QC", bus, 5), ("PD", bus, 2), ("QD", bus, 3)):
            if name.startswith(prefix):
                table[table[:, 0] == int(name[2:]), column] = value
        if name.startswith("T"):
            branch[int(name[1:]) - 1, 8] = value
    for outage in entry["outages"]:
        if isinstance(outage, int):
            branch[outage - 1, 10] = 0
        else:
            gen[gen[:, 0] == int(outage.partition(".")[2]), 7] = 0
    with warnings.catch_warnings(action="ignore"):
        tables = {"version": "2", "baseMVA": case.base_mva, "bus": bus, "gen": gen, "branch": branch}
        solved, converged = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert converged
    return solved


def assert_pypower_agrees(result, table=None, ratings=True, after_vm_pu=None, rating_scale=1.0):
    """On the loss and the feasibility of every state and outage, and on the weighted mean."""
    case, document, mean_mw = result.problem.states.base.replay.case, result.to_dict(), 0.0
    for entry in document["states"]:
        solved = pypower_state(case, entry, {} if table is None else table.loc[entry["name"]].to_dict())
        bus, branch, gen = solved["bus"], solved["branch"], solved["gen"][solved["gen"][:, 7] > 0]
        is_outage, is_load = entry["weight"] == 0 and bool(entry["outages"]), ~np.isin(bus[:, 0], gen[:, 0])
        lower, upper = after_vm_pu if is_outage and after_vm_pu else bus[is_load][:, [12, 11]].T
        flow_mva = np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T))
        rating_mva = np.where(ratings & (branch[:, 5] > 0), branch[:, 5], np.inf) * (rating_scale if is_outage else 1)
        holds = (
            (np.maximum(lower - bus[is_load, 7], bus[is_load, 7] - upper) <= 1e-6).all()
            and (np.maximum(gen[:, 4] - gen[:, 2], gen[:, 2] - gen[:, 3]) <= 1e-3).all()
            and (flow_mva <= rating_mva + 1e-3).all()
        )
        loss_mw = (branch[:, 13] + branch[:, 15]).sum()
        assert entry["feasible"] == holds, (entry["name"], entry["outages"])
        np.testing.assert_allclose(entry["metrics"]["loss_mw"], loss_mw, rtol=1e-7)
        np.testing.assert_allclose(entry["metrics"]["tvd_pu"], abs(bus[is_load, 7] - 1).sum(), rtol=1e-6)
        mean_mw += entry["weight"] * loss_mw
    np.testing.assert_allclose(document["metrics"]["loss_mw"], mean_mw, rtol=1e-7)
    assert not result.feasible or all(entry["feasible"] for entry in document["states"])


def travel(result, name, step):
    return abs(np.diff(result.schedule_frame[name])).sum() / step
