"""Islands, emergency limits, three-winding transformers and outages by name, against PYPOWER and a plain `runpp`."""

import copy
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pypower.api import ppoption, runpf

import orpd_hybrid as orpd
from tests.states.small_nets import double_line, feeder, ring
from tests.support import run_cli

REMOTE = Path(__file__).parent.parent / "formats/matpower/imports/raw/field/remote.raw"
# This transformer feeds bus 6 from bus 4, and is also a second path from bus 4 to bus 5.
_THREE_WINDINGS = """4,5,6,'1',1,1,1,0.001,-0.01,2,'TIE',1,1,1.0
0.002,0.08,100.0,0.002,0.06,100.0,0.003,0.12,100.0,1.0,0.0
0.975,0,0,200,220,240,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0,0,200,220,240,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0,0,50,60,70,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
"""


def raw_with_three_windings(folder, tertiary_is_fed_twice):
    additions = {
        "0 / END OF BUS DATA": "6,'TERTIARY', 110.0,1,1,1,1,1.0,0.0,1.05,0.95,1.10,0.90\n",
        "0 / END OF LOAD DATA": "6,'1',1,1,1,12.0,4.0,0,0,0,0,1,1,0\n",
        "0 / END OF BRANCH DATA": f"5,6,'1',0.01,0.05,0,50,60,70,0,0,0,0,{tertiary_is_fed_twice:d},1,0,1,1.0\n",
        "0 / END OF TRANSFORMER DATA": _THREE_WINDINGS,
    }
    text = REMOTE.read_text()
    for end, record in additions.items():
        text = text.replace(end, record + end)
    (folder / "three.raw").write_text(text)
    return folder / "three.raw"


def pypower_without(problem, controls, rows):
    """Solve the case without these branch rows and what they cut off. Return its tables and the MW that are lost."""
    case = problem.states.base.replay.case
    bus = case.bus[:, :13].copy()
    gen = np.pad(case.gen[:, :10], ((0, 0), (0, 11)))
    branch = np.pad(case.branch[:, :11], ((0, 0), (0, 2)))
    for name, value in controls.items():
        for prefix, table, column in (("VG", gen, 5), ("PG", gen, 1), ("QC", bus, 5)):
            if name.startswith(prefix):
                table[table[:, 0] == int(name[2:]), column] = value
        if name.startswith("T"):
            branch[int(name[1:]) - 1, 8] = value
    branch = np.delete(branch, [row - 1 for row in rows], axis=0)
    branch = branch[branch[:, 10] > 0]
    attached = case.equipment.attachments
    for bus_row, branch_row, mva in zip(attached.bus_row, attached.branch_row, attached.mva, strict=True):
        if branch_row + 1 not in rows:
            bus[bus_row, 4:6] += mva.real, mva.imag
    live = list(nx.node_connected_component(nx.Graph(branch[:, :2].tolist()), bus[bus[:, 1] == 3, 0][0]))
    has_bus, has_gen, has_branch = (np.isin(table[:, 0], live) for table in (bus, gen, branch))
    tables = {"bus": bus[has_bus], "gen": gen[has_gen], "branch": branch[has_branch]}
    solved, converged = runpf({"version": "2", "baseMVA": case.base_mva, **tables}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return solved, bus[~has_bus, 2].sum(), gen[~has_gen, 1].sum()


def holds(solved, vm_pu, rating_column):
    bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
    flow_mva = np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T))
    return bool(
        ((vm_pu[0] - 1e-6 <= bus[:, 7]) & (bus[:, 7] <= vm_pu[1] + 1e-6)).all()
        and (np.maximum(gen[:, 4] - gen[:, 2], gen[:, 2] - gen[:, 3]) <= 1e-3).all()
        and (rating_column is None or (flow_mva <= branch[:, rating_column] + 1e-3).all())
    )


def assert_same_flow(entry, solved, load_mw, generation_mw):
    assert entry["metrics"]["loss_mw"] == pytest.approx(solved["branch"][:, [13, 15]].sum(), abs=1e-6)
    lost = entry.get("lost", {"load_mw": 0, "generation_mw": 0})
    assert (lost["load_mw"], lost["generation_mw"]) == pytest.approx((load_mw, generation_mw))
    listed = [each for each in entry["violations"] if each["kind"] == "unsupplied_load"]
    assert sum(each["value"] for each in listed) == pytest.approx(load_mw)
    assert not any(each["enforced"] for each in listed)


def keys(problem):
    return [each.key for each in problem.states.items[0].outages]


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["loss", "cost"])
def test_a_case_is_secured_without_the_loads_and_generators_that_an_outage_cuts_off(objective):
    outages = {"branches": [13, 16, 34, 36], "islands": "drop", "load_vm_pu": [0.9, 1.1]}
    name = "ieee30" if objective == "loss" else "ieee30-cost"
    result = orpd.solve(orpd.load(name, objective, outages=outages, branches={"ratings": False}), "ipopt")
    document = result.to_dict()
    assert result.feasible
    assert document["not_judged"] == document["skipped_outages"] == []
    for entry in document["states"][1:]:
        solved, *lost_mw = pypower_without(result.problem, entry["controls"], entry["outages"])
        assert_same_flow(entry, solved, *lost_mw)
        assert holds(solved, (0.9, 1.1), None)
    assert result.states_frame["lost_load_mw"].tolist() == [0, 0, 0, 3.5, 0]


@pytest.mark.slow
@pytest.mark.parametrize("limits", ["normal", "emergency"])
def test_a_raw_file_s_emergency_limits_apply_only_on_request(limits):
    problem = orpd.load(REMOTE, outages={"branches": [1, 2, 3], "limits": limits})
    entries = orpd.check(problem).to_dict()["states"][1:]
    for entry in entries:
        solved = pypower_without(problem, entry["controls"], entry["outages"])[0]
        assert entry["feasible"] == (
            holds(solved, (0.9, 1.1), 6) if limits == "emergency" else holds(solved, (0.95, 1.05), 5)
        )
    assert [entry["feasible"] for entry in entries] == [limits == "emergency", False, False]
    assert any('limits = "emergency"' in each for each in problem.system.notices) == (limits == "normal")


@pytest.mark.slow
def test_a_rating_b_that_is_tighter_binds_the_search_and_the_verdict(tmp_path):
    (tmp_path / "tight.raw").write_text(REMOTE.read_text().replace("0.10,0.10,150,250", "0.10,0.10,300,190"))
    outages = {"branches": ["2-4"], "limits": "emergency"}
    problem = orpd.load(tmp_path / "tight.raw", outages=outages)
    result = orpd.solve(problem, "ipopt")
    assert result.insecure_outages == [3]
    assert ("branch 2 (1-4)", 190) in [(each.element, each.limit) for each in result.violations]
    assert not problem.evaluate([[result.controls[name] for name in problem.names]]).feasible[0]
    assert problem.states.digest != orpd.load(tmp_path / "tight.raw", outages={"branches": [3]}).states.digest


@pytest.mark.slow
@pytest.mark.parametrize("is_fed_twice", [True, False])
def test_a_raw_file_s_three_winding_transformer_fails_whole(tmp_path, is_fed_twice):
    path = raw_with_three_windings(tmp_path, is_fed_twice)
    for named in ([8], [7, 9], ["TIE"], ["6-4-5"]):
        states = orpd.load(path, outages={"branches": named}).states
        assert ([each.key for each in states.items[0].outages], states.skipped) == (
            ([7], ()) if is_fed_twice else ([], (7,))
        )
    result = orpd.solve(orpd.load(path, outages={"branches": [9], "islands": "drop", "limits": "emergency"}), "ipopt")
    entry = result.to_dict()["states"][1]
    solved, *lost_mw = pypower_without(result.problem, entry["controls"], [7, 8, 9])
    assert_same_flow(entry, solved, *lost_mw)
    assert lost_mw == [0 if is_fed_twice else 12, 0]
    assert result.feasible
    assert holds(solved, (0.9, 1.1), 6)


@pytest.mark.slow
def test_a_state_takes_a_three_winding_transformer_out_whole(tmp_path, capsys):
    path = raw_with_three_windings(tmp_path, True)
    result = orpd.solve(orpd.load(path, states=pd.DataFrame({"outages": ["", "4-5-6"]}, ["a", "b"])), "ipopt")
    entry = result.to_dict()["states"][1]
    solved, *lost_mw = pypower_without(result.problem, entry["controls"], [7, 8, 9])
    assert_same_flow(entry, solved, *lost_mw)
    np.testing.assert_allclose(result.buses_frame.loc["b", "vm_pu"], solved["bus"][:, 7], atol=1e-7)
    (tmp_path / "study.toml").write_text(
        'network = "three.raw"\n[[states]]\nname = "a"\n[[states]]\nname = "b"\noutages = [8]\n'
    )
    run_cli(capsys, "solve", tmp_path / "study.toml", "--method", "ipopt", "--report", tmp_path / "report.html")
    assert (tmp_path / "report.html").exists()
    for name in ("b.m", "b.raw"):
        result.write_network(tmp_path / name, "b")
        assert orpd.check(orpd.load(tmp_path / name)).value == pytest.approx(entry["value"], abs=1e-4)


@pytest.mark.slow
def test_a_net_is_judged_without_its_islands_and_the_last_line_gives_the_load_lost(tmp_path, capsys):
    net = feeder()
    pp.create_shunt(net, 2, -0.5, max_step=3)
    pp.create_gen(net, 3, 1, min_q_mvar=-3, max_q_mvar=3, controllable=True)
    result = orpd.solve(orpd.load(net, outages={"branches": "all", "islands": "drop"}))
    assert result.feasible
    frame = result.states_frame
    assert frame["lost_load_mw"].tolist() == [0, 5, 0, 5]
    assert frame["lost_generation_mw"].tolist() == [0, 0, 3, 3]
    for entry in result.to_dict()["states"][1:]:
        outside = copy.deepcopy(net)
        result.apply(outside)
        table, index = entry["outages"][0].split(".")
        outside[table].loc[int(index), "in_service"] = False
        pp.runpp(outside, numba=False)
        assert entry["lost"]["buses"] == outside.bus.index[outside.res_bus.vm_pu.isna()].tolist()
        assert entry["value"] == pytest.approx(outside.res_line.pl_mw.sum() + outside.res_trafo.pl_mw.sum(), abs=1e-7)
        assert outside.res_bus.vm_pu[1:].dropna().between(0.95 - 1e-6, 1.05 + 1e-6).all()
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "study.toml").write_text('network = "net.json"\n[outages]\nline = [0]\nislands = "drop"\n')
    shown = run_cli(capsys, "solve", tmp_path / "study.toml", "--report", tmp_path / "report.html")
    assert "5 MW of load at bus 2 is not supplied in state base without line.0." in " ".join(shown.out.split())


def test_an_island_with_an_end_of_a_dc_line_is_not_judged():
    net = feeder()
    pp.create_dcline(net, 2, 3, 1, 1, 0, 1.0, 1.0)
    problem = orpd.load(net, outages={"line": [0], "islands": "drop"})
    assert keys(problem) == []
    assert "DC line" in problem.states.base.not_judged[0].reason


@pytest.fixture(scope="module")
def named_net():
    net = double_line(50)
    net.bus["name"] = ["Grid", "North-East", "Plant"]
    net.line["name"] = ["Twin", "Twin", "Spur 1"]
    net.gen["name"] = "Unit A"
    return net


@pytest.mark.parametrize(
    ("outages", "expected"),
    [
        ({"line": {"index": np.array([1])}}, ["line.1"]),
        ({"branches": {"line": {"index": [0, 1]}, "trafo": {"index": []}}}, ["line.0", "line.1"]),
        ({"branches": ["1-0:2", "0-1 ckt 1"]}, ["line.1", "line.0"]),
        ({"line": ["Grid - North-East (2)", (1, 2)]}, ["line.1", "line.2"]),
        ({"branches": "all", "except": ["spur  1", "0-1#1"]}, ["line.1"]),
        ({"generators": ["Unit A", "Plant"]}, ["generators.2"]),
    ],
)
def test_a_net_s_outages_go_by_buses_names_or_pandapower_s_own_form(named_net, outages, expected):
    assert keys(orpd.load(named_net, outages=outages | {"islands": "drop"})) == expected


@pytest.mark.parametrize(
    ("outages", "words"),
    [
        ({"branches": ["0-1"]}, r'may be any of "line.0" \("0-1:1"\), "line.1" \("0-1:2"\)'),
        ({"line": ["Twin"]}, "may be any of"),
        ({"branches": ["0-1:3"]}, "Between those buses it has"),
        ({"branches": ["0-2"]}, "has no branch '0-2'"),
        ({"branches": ["Spur 2"]}, "Did you mean 'Spur 1'"),
        ({"trafo": ["Spur 1"]}, "has no trafo 'Spur 1'"),
        ({"line": [0], "except": ["nothing"]}, "outages.except: the network has no branch"),
    ],
)
def test_an_ambiguous_or_unknown_outage_is_refused(named_net, outages, words):
    with pytest.raises(orpd.InputError, match=words):
        orpd.load(named_net, outages=outages)


def test_a_case_s_outages_by_their_buses_are_the_same_problem_as_by_their_rows():
    by_buses = orpd.load("ieee30", outages={"branches": ["28-27", "2-1", "branch 4 (3-4)"]})
    assert keys(by_buses) == [36, 1, 4]
    assert by_buses.states.digest == orpd.load("ieee30", outages={"branches": [36, 1, 4]}).states.digest
    assert keys(orpd.load(REMOTE, outages={"branches": ["GRID-CITY HV", "4-2 '1'"]})) == [2, 3]
    state = orpd.load(ring(), states=pd.DataFrame({"outages": ["3-2"]})).states.items[0]
    assert state.out_of_service == ("line.1",)
