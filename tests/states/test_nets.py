"""States and outages of pandapower nets, against a plain `runpp` on the user's own tables."""

import copy
import warnings
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import orpd_hybrid as orpd
from tests.formats.pandapower.nets import loss_mw
from tests.states.small_nets import double_line
from tests.verify.net_edits import cut_off_mw, dead_buses, take_out
from tests.verify.outside_audit import audit_net, plain_flow
from tests.verify.random_elements import add_elements
from tests.verify.random_networks import random_net
from tests.verify.test_random_networks import REFUSALS, mismatches

pytestmark = pytest.mark.slow


def trial_with_states(seed, folder=None):
    """Two states and every outage of a random net. Returns the mismatches, and the dispatches that were audited."""
    rng = np.random.default_rng(seed)
    net, nested = random_net(rng), {}
    keys = add_elements(rng, net) if seed % 2 else {}
    for key, value in keys.items():
        *tables, last = key.split(".")
        reduce(lambda table, name: table.setdefault(name, {}), tables, nested)[last] = value
    table = pd.DataFrame({"load_scale": rng.uniform(0.5, 1.1, 2)}, ["a", "b"])
    for index, p_mw in net.sgen.p_mw[:1].items():
        table[f"sgen.{index}.p_mw"] = p_mw * rng.uniform(0.2, 1, 2)
    nested |= [{}, {"shared": ["trafo*", "shunt*"]}, {"schedule": {"max_moves": {"trafo*": 1}}}][rng.integers(3)]
    if "schedule" in nested and seed % 4 > 1:
        nested["schedule"]["from_present"] = True
    try:
        can_fail = [str(each) for each, outage in _outages(net, nested).items() if not isinstance(outage, str)]
        outages = {"branches": can_fail, "islands": "drop" if seed % 3 else "skip"}
        problem = orpd.load(net, states=table, outages=outages, **nested)
        result = orpd.solve(problem, str(rng.choice(["hybrid", "ipopt", "icoa"])), evaluations=200)
    except orpd.InputError as error:
        if not any(words in str(error) for words in (*REFUSALS, "has no controls", "none of its steps")):
            raise
        return [], []
    found = list(_excess_moves(net, nested.get("schedule", {}), result))
    for entry, case in zip(result.to_dict()["states"], result._verdict.conditions, strict=True):
        if entry["value"] is not None:
            found += [f"{entry['name']} {entry['outages']}: {each}" for each in _audit(net, keys, result, entry, case)]
    return found, [result]


def _excess_moves(net, schedule, result):
    for name, path in result.schedule_frame.items() if schedule else ():
        table, index, column = name.split(".")
        if table.startswith("trafo") and column == "tap_pos":
            present = [net[table].tap_pos[int(index)]] if schedule.get("from_present") else []
            is_listed = any(each.kind == "control_moves" for each in result.violations)
            if np.nansum(abs(np.diff([*present, *path]))) > 1 + 1e-6 and not is_listed:
                yield f"{name} moves too far: {present}, {list(path)}"


def _outages(net, keys):
    source = (problem := orpd.load(net, **keys))._source
    return source.format.outages(problem.system)


def _audit(net, keys, result, entry, case):
    applied = copy.deepcopy(net)
    with warnings.catch_warnings(action="ignore"):
        try:
            result.apply(applied, entry["name"])
        except orpd.InputError:  # the intact state has no power flow
            return
    dead_before = dead_buses(applied)
    cut_off_before_mw = cut_off_mw(applied)
    for outage in entry["outages"]:
        take_out(applied, outage)
    lost = entry.get("lost", {"buses": [], "load_mw": 0})
    dead = dead_buses(applied) - dead_before
    if set(lost["buses"]) != dead or abs(cut_off_mw(applied) - cut_off_before_mw - lost["load_mw"]) > 1e-9:
        yield f"the buses {dead} are cut off, which is not {lost}"
    for table in ("gen", "sgen", "storage", "shunt", "svc", "ssc"):
        applied[table] = applied[table][~applied[table].bus.isin(dead)]
    applied.gen = applied.gen[applied.gen.in_service]
    is_judged_as_pv = not (entry["outages"] and result.problem.system.switches_after_outage)
    if not case.feasible and is_judged_as_pv and "Ignored: enforce_q_lims" in " ".join(result.notices):
        return
    solved = plain_flow(applied)
    if abs(entry["metrics"]["loss_mw"] - loss_mw(solved)) > 1e-5:
        yield f"the loss is {loss_mw(solved)} MW, not {entry['metrics']['loss_mw']}"
    unsupplied_mw = sum(each.value for each in case.violations if each.kind == "unsupplied_load")
    if dead and not cut_off_before_mw and abs(unsupplied_mw - lost["load_mw"]) > 1e-9:
        yield f"{unsupplied_mw} MW is listed as unsupplied, not {lost['load_mw']}"
    others = [each for each in case.violations if each.kind != "unsupplied_load"]
    yield from mismatches(SimpleNamespace(violations=others, feasible=case.feasible), audit_net(applied, keys, solved))


def test_every_state_and_outage_is_as_an_outside_audit_finds_it():
    trials = [trial_with_states(seed) for seed in (1, 10, 11)]
    assert [found for found, _ in trials] == [[]] * len(trials)
    cases = [case for _, results in trials for result in results for case in result._verdict.conditions]
    assert {case.feasible for case in cases if case.is_outage} == {True, False}


@pytest.fixture(scope="module")
def feeder():
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.trafo[["tap_side", "tap_neutral", "tap_min", "tap_max", "tap_pos"]] = "hv", 0, -9, 9, 0
    net.trafo[["tap_step_percent", "tap_changer_type"]] = 1.5, "Ratio"
    return net


INVERTERS = {"sgens": [{"sgen": [8], "power_factor": 0.9}]}
PROFILE = pd.DataFrame({"load_scale": [0.4, 0.9], "sgen.8.p_mw": [0.0, 1.2]}, ["night", "noon"])


def test_an_inverter_s_range_follows_its_output_and_each_state_goes_into_the_net(feeder, tmp_path):
    before, problem = copy.deepcopy(feeder), orpd.load(feeder, states=PROFILE, **INVERTERS)
    upper = dict(zip(problem.names, problem.upper, strict=True))
    assert [upper[f"sgen.8.q_mvar@{name}"] for name in PROFILE.index] == pytest.approx(
        [0, 1.2 * np.tan(np.arccos(0.9))]
    )
    result, net = orpd.solve(problem), copy.deepcopy(feeder)
    assert pp.toolbox.nets_equal(before, feeder)
    with pytest.raises(orpd.InputError, match="Name one of: night, noon"):
        result.apply(net)
    for entry in result.to_dict()["states"]:  # one after another, into the same net
        result.apply(net, entry["name"])
        result.write_network(tmp_path / "state.json", entry["name"])
        for each in (net, pp.from_json(str(tmp_path / "state.json"))):
            assert loss_mw(plain_flow(each)) == pytest.approx(entry["value"], abs=1e-7)
            np.testing.assert_allclose(each.load.p_mw, feeder.load.p_mw * PROFILE.load_scale[entry["name"]])


def test_a_state_may_set_a_voltage_a_rating_and_a_switch(feeder):
    columns = {"ext_grid.0.vm_pu": [1.03, 1.0], "line.0.max_i_ka": [0.2, 0.3], "switch.4.closed": [False, True]}
    result = orpd.solve(orpd.load(feeder, states=pd.DataFrame(columns), shared=["trafo.0.tap_pos"]))
    for at, entry in enumerate(result.to_dict()["states"]):
        net = copy.deepcopy(feeder)
        for name, value in ({key: values[at] for key, values in columns.items()} | entry["controls"]).items():
            table, index, column = name.split(".")
            net[table].loc[int(index), column] = value
        assert loss_mw(plain_flow(net)) == pytest.approx(entry["value"], abs=1e-7)


def test_load_that_a_state_cuts_off_gets_a_notice(feeder):
    result = orpd.check(orpd.load(feeder, states=pd.DataFrame({"line.11.in_service": [1, 0]})))
    assert any(each.startswith("State 2: Left out: bus 14") and "not supplied" in each for each in result.notices)


def test_a_plant_with_no_output_at_night_stays_a_control(feeder):
    net = copy.deepcopy(feeder)
    net.sgen.loc[8, ["controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = True, 0, 1.5, -0.5, 0.5
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    result = orpd.solve(orpd.load(net, "cost", states=pd.DataFrame({"sgen.8.max_p_mw": [1.2, 0, 0.7]})))
    assert result.feasible
    assert result.schedule_frame["sgen.8.p_mw"].tolist() == pytest.approx([1.2, 0, 0.7], abs=1e-5)


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({"load.99.p_mw": 1}, {}, "load 99 is not in the net"),
        ({"load.0.pmw": 1}, {}, "Did you mean 'p_mw'"),
        ({"loads.0.p_mw": 1}, {}, "Did you mean 'load'"),
        ({"load.0.bus": 1}, {}, "a state cannot set 'bus'"),
        ({"PD1": 1}, {}, "name the element"),
        ({"line.0.in_service": 0.5}, {}, "neither true nor false"),
        ({"line.0.length_km": -1}, {}, "state '1'.*length_km"),
        ({"trafo.1.in_service": 0}, {}, "trafo.1.tap_pos is a control in the network itself"),
        ({"ext_grid.0.vm_pu": 1.01}, {"start": {"ext_grid.0.vm_pu": 1.02}}, "both the states and the study set vm_pu"),
    ],
)
def test_a_column_that_cannot_be_followed_is_refused(feeder, columns, keys, words):
    with pytest.raises(orpd.InputError, match=words):
        orpd.load(feeder, states=pd.DataFrame(columns, [0]), **keys)


def test_outages_by_table_and_those_that_cut_a_bus_off(feeder):
    for outages in ({"line": [3, 12]}, {"branches": {"line": [3, 12]}}, {"line": "all", "except": {"line": [13, 14]}}):
        states = orpd.load(feeder, outages=outages).states
        assert [each.key for each in states.items[0].outages] == ["line.12"]  # which ends at an open switch
        assert "line.3" in states.skipped


@pytest.mark.parametrize(("table", "control"), [("shunt", "shunt.0.step"), ("gen", "gen.0.vm_pu")])
def test_a_state_may_switch_off_an_element_whose_control_is_fixed(table, control):
    net = double_line(50)
    pp.create_shunt(net, 1, -5, max_step=2)
    states = pd.DataFrame({f"{table}.0.in_service": [True, False]})
    with pytest.raises(orpd.InputError, match=f"{control} is a control in the network itself.*list it in fixed"):
        orpd.load(net, states=states)
    audit = orpd.check(orpd.load(net, states=states, fixed=[control]))
    net[table]["in_service"] = False
    pp.runpp(net, numba=False)
    assert audit.to_dict()["states"][1]["value"] == pytest.approx(net.res_line.pl_mw.sum())
    with pytest.raises(orpd.InputError, match=f"{control} is a control in this state.*in service there"):
        orpd.load(net, states=states)
