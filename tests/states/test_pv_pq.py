"""PV-to-PQ switching, judged by pandapower's own `runpp(enforce_q_lims=True)`."""

import copy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.fingerprint import are_the_same
from orpd_hybrid.formats.switching import CORRECTION
from orpd_hybrid.methods.outcome import Candidate
from orpd_hybrid.methods.run import Run
from orpd_hybrid.methods.states.set_points import with_reached_set_points
from tests.formats.pandapower.nets import loss_mw
from tests.support import pypower_flow, random_controls
from tests.verify.outside_audit import audit_net, plain_flow
from tests.verify.random_networks import random_net
from tests.verify.test_random_networks import REFUSALS, mismatches

pytestmark = pytest.mark.slow

NOTHING_FITS = Path(__file__).parent.parent / "audit/field/nothing-fits.tsv"
SOLVED_RAW = next(Path(__file__).parent.parent.rglob("solved_at_q_limit.raw"))


def small_machine(enforce=True, vm_pu=1.02):
    """Two lines feed a load and a gen, which passes its Q limit once a line fails."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 30, 0.1, 0.4, 0, 1)
    pp.create_load(net, 1, 50, 20)
    pp.create_gen(net, 1, 5, vm_pu, min_q_mvar=-15, max_q_mvar=15, controllable=True)
    if enforce:
        pp.set_user_pf_options(net, enforce_q_lims=True)
    return net


def after_the_outage(net):
    net = copy.deepcopy(net)
    net.line.loc[0, "in_service"] = False
    pp.runpp(net, enforce_q_lims=True, numba=False)
    return net


def trial_with_switching(seed, folder=None):
    """A random net and its line outages under pv_pq. Returns the mismatches, and the dispatches that were audited."""
    rng = np.random.default_rng(seed)
    net = random_net(rng)
    net.gen["controllable"] = rng.random(len(net.gen)) < 0.7
    # The Q limits lie around the gens' own outputs, so that some gens reach them and others do not.
    q_mvar = plain_flow(net).res_gen.q_mvar
    net.gen["min_q_mvar"] = q_mvar - (abs(q_mvar) + 0.1) * rng.uniform(-0.1, 0.5, len(q_mvar))
    net.gen["max_q_mvar"] = net.gen.min_q_mvar + (abs(q_mvar) + 0.1) * rng.uniform(0, 1, len(q_mvar))
    try:
        outages = {"line": net.line.index[net.line.in_service & (net.line.parallel == 1)][:3].tolist()}
        problem = orpd.load(net, discrete=False, pv_pq=True, outages=outages)
        x = rng.uniform(problem.lower, problem.upper)
        method = str(rng.choice(["hybrid", "ipopt", "icoa"]))
        dispatches = [orpd.check(problem, x.tolist()), orpd.solve(problem, method, evaluations=200)]
    except orpd.InputError as error:
        if not any(words in str(error) for words in (*REFUSALS, "has no controls", "outages")):
            raise
        return [], []
    found = []
    for dispatch in filter(lambda each: each.value is not None, dispatches):
        for case in filter(lambda each: each.converged, dispatch._verdict.conditions):
            applied = copy.deepcopy(net)
            with warnings.catch_warnings(action="ignore"):
                dispatch.apply(applied)
            for outage in case.outages:
                applied.line.loc[int(outage.split(".")[1]), "in_service"] = False
            # That option would also clip the sgens, which pv_pq leaves alone.
            outside = copy.deepcopy(applied)
            outside.sgen[["min_q_mvar", "max_q_mvar"]] = np.nan
            pp.set_user_pf_options(outside, enforce_q_lims=True)
            solved = plain_flow(outside)
            if abs(case.metrics["loss_mw"] - loss_mw(solved)) > 1e-5:
                found.append(f"{case.outages}: the loss is {loss_mw(solved)} MW, not {case.metrics['loss_mw']}")
            listed = SimpleNamespace(violations=case.violations, feasible=case.feasible)
            found += [f"{case.outages}: {each}" for each in mismatches(listed, audit_net(applied, {}, solved))]
    return found, dispatches


def test_a_random_net_is_as_an_outside_audit_finds_it():
    found, dispatches = trial_with_switching(0)
    assert found == []
    assert any(case.generators.has_switched.any() for each in dispatches for case in each._verdict.conditions)


def test_the_fast_power_flow_switches_as_pandapower_does_whatever_the_batch():
    problem = orpd.load("ieee30", pv_pq=True, discrete=False)
    x = random_controls(problem, 9)
    fast = problem.evaluate(x, flows=True)
    theirs = problem.evaluate(x[:3], "pandapower")
    assert fast.objective[:3] == pytest.approx(theirs.objective, abs=1e-6)
    assert fast.violation[:3] == pytest.approx(theirs.violation, abs=1e-6)
    assert fast.objective.tolist() == [problem.evaluate([row]).objective[0] for row in x]
    room_mvar = np.asarray(fast.flows.gen_q_max_mvar - fast.flows.gen_q_mvar)[:, 1:]
    assert room_mvar.min() == pytest.approx(0, abs=1e-5)


def test_a_net_with_enforce_q_lims_switches_after_an_outage_unless_told_not_to():
    net = small_machine()
    problem, released = (orpd.load(net, outages={"line": [0]}, pv_pq=each) for each in (None, False))
    audit = orpd.check(problem)
    _, after = audit.to_dict()["states"]
    assert audit.feasible
    assert after["value"] == pytest.approx(loss_mw(after_the_outage(net)), abs=1e-6)
    assert after["at_q_limit"] == [{"bus": 1, "side": "max"}]
    assert (problem.system.corrections, released.system.corrections) == ((CORRECTION,), ())
    assert not are_the_same(problem.states, released.states)
    assert released.states.inputs == problem.states.inputs

    audit = orpd.check(released)
    assert [each.kind for each in audit.violations] == ["generator_q"]
    assert "every enforced limit would hold. Set pv_pq = true" in " ".join(audit.notices)


@pytest.mark.parametrize(("load_vm_pu", "is_secure"), [([0.9, 1.1], True), ([1.015, 1.1], False), ([0.9, 1.0], False)])
def test_after_an_outage_a_switched_bus_has_the_load_range(load_vm_pu, is_secure):
    net = small_machine(enforce=False)
    vm_pu = after_the_outage(net).res_bus.vm_pu[1]
    assert (load_vm_pu[0] <= vm_pu <= load_vm_pu[1]) == is_secure
    problem = orpd.load(net, pv_pq=True, outages={"line": [0], "load_vm_pu": load_vm_pu})
    assert orpd.check(problem).feasible == problem.evaluate([problem.initial]).feasible[0] == is_secure


def test_a_bus_that_holds_its_set_point_keeps_its_own_range():
    net = small_machine(enforce=False)
    net.gen["max_q_mvar"] = 50.0
    problem = orpd.load(net, pv_pq=True, outages={"line": [0], "load_vm_pu": [0.9, 1.0]})
    assert orpd.check(problem).feasible
    assert problem.evaluate([problem.initial]).feasible[0]


def test_a_set_point_that_states_share_may_be_left_in_one_of_them():
    net = small_machine(enforce=False)
    states = [{"load_scale": 0.2}, {"load_scale": 2.0}]
    problem = orpd.load(net, pv_pq=True, states=states, shared=["gen*"])
    result = orpd.solve(problem, "ipopt")
    scanned = problem.evaluate(np.linspace(problem.lower, problem.upper, 2001))
    assert result.feasible
    assert result.value == pytest.approx(scanned.objective[scanned.feasible].min(), rel=1e-6)
    assert "its voltage is off its set point" in " ".join(result.notices)


def test_free_set_points_give_the_optimum_and_the_bound_of_the_plain_problem():
    plain, switching = (orpd.load(small_machine(enforce=False), pv_pq=each) for each in (False, True))
    proven = orpd.bound(switching)
    assert proven.best == pytest.approx(orpd.solve(plain).value, rel=1e-7)
    assert 0.999 * proven.best < proven.bound <= proven.best
    reads_set_points = orpd.load(small_machine(False), lambda flow: flow.loss - np.sum(flow.controls), pv_pq=True)
    assert orpd.bound(reads_set_points).bound is None


def test_a_written_case_gives_the_same_power_flow(tmp_path):
    audit = orpd.check(orpd.load("ieee30", discrete=False, pv_pq=True), NOTHING_FITS, column=2)
    assert audit.value == pytest.approx(6.337110, abs=1e-6)
    assert audit.generators_frame.at_q_limit[5] == "max"
    with warnings.catch_warnings(action="ignore"):
        assert "off its set point" in audit.write_network(tmp_path / "out.m")[-1]
    # With the voltages in the file as its set points, a power flow without switching is at the same point.
    plain = orpd.load("ieee30", discrete=False)
    reached = {f"VG{bus}": audit.buses_frame.vm_pu[bus] for bus in audit.generators_frame.index}
    assert pypower_flow(plain, audit.controls | reached).loss_mw == pytest.approx(audit.value, abs=1e-6)
    assert orpd.check(orpd.load(tmp_path / "out.m", pv_pq=True)).value == pytest.approx(audit.value, abs=1e-6)


def test_a_raw_file_switches_after_an_outage_only():
    problem, released = (orpd.load(SOLVED_RAW, outages={"branches": "all"}, pv_pq=each) for each in (None, False))
    kinds = [{each.kind for each in orpd.check(one).violations} for one in (problem, released)]
    assert not problem.system.grid.may_release_voltage.any()
    assert ("generator_q" in kinds[0], "generator_q" in kinds[1]) == (False, True)


def test_switching_needs_q_limits(cli):
    with pytest.raises(orpd.InputError, match="q_limits = false"):
        orpd.load("ieee30", pv_pq=True, generators={"q_limits": False})
    shown = cli("check", "ieee30", NOTHING_FITS, "--column", 2, "--pv-pq").out
    assert "Generators at a Q limit (PV to PQ): Qmax at bus 5" in shown


def two_machines(controllable):
    """The small gen pulls so hard that the large one passes its Qmax too, although that one has Mvar to spare."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for start, end in (0, 1), (1, 2), (1, 3):
        pp.create_line(net, start, end, 30, "243-AL1/39-ST1A 110.0")
    for bus, vm_pu, most_mvar in (1, 1.0, 30), (2, 0.96, 1):
        pp.create_gen(net, bus, 0, vm_pu=vm_pu, min_q_mvar=-most_mvar, max_q_mvar=most_mvar, controllable=controllable)
    pp.create_load(net, 3, 20, 10)
    return net


def test_a_notice_names_a_generator_that_a_real_regulator_would_switch_back():
    audit = orpd.check(orpd.load(two_machines(controllable=False), pv_pq=True))
    assert audit.buses_frame.iloc[1].vm_pu > 1.03
    assert any("never switches a generator back" in each and "at bus 1 ends" in each for each in audit.notices)


def test_a_search_moves_a_set_point_that_a_real_regulator_would_not_keep():
    net = two_machines(controllable=True)
    problem = orpd.load(net, pv_pq=True)
    wrong = Candidate.best_of(problem.evaluate([problem.initial]))
    moved = with_reached_set_points(Run(problem), wrong)
    orpd.check(problem, dict(zip(problem.names, moved.controls, strict=True))).apply(net)
    pp.runpp(net, numba=False)  # Without any switching, the new set points give the same outputs.
    assert net.res_gen.q_mvar.tolist() == pytest.approx([30, -1], abs=1e-3)
