"""On random networks, the violations are exactly the excesses that an outside audit finds in the user's own tables."""

import copy
import json
import warnings
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest

import orpd_hybrid as orpd
from tests.formats.matpower.tiny_case import as_text, plain_tables
from tests.formats.pandapower.nets import loss_mw
from tests.verify.outside_audit import (
    audit_case,
    audit_dispatched_case,
    audit_inverter_groups,
    audit_net,
    plain_flow,
    pypower_flow,
    q_limits,
)
from tests.verify.outside_flows import expected_of_case, expected_of_net, flow_mismatches
from tests.verify.random_elements import add_dispatch, add_elements
from tests.verify.random_networks import random_case, random_case_with_dispatch, random_keys, random_net

pytestmark = pytest.mark.slow

NET_KEYS = {
    "branches.impedance_ratings": True,
    "generators.mva_limits": True,
    "branches.max_loading_percent.default": 100,
}
REFUSALS = (
    "every bus holds its voltage",
    "is past its sn_mva, and no control",
    "Give those loads constant power",
    "pandapower clips its q_mvar",
)


def mismatches(dispatch, excesses):
    def stand_for(excess):
        return [
            v for v in dispatch.violations if v.kind in excess.kinds and f"{v.element} ".startswith(excess.elements)
        ]

    excesses = list(excesses)
    for excess in excesses:
        if excess.amount > 1.5 * excess.tolerance:
            if not stand_for(excess):
                yield f"not listed: {excess}"
            elif excess.enforced and dispatch.feasible:
                yield f"called feasible: {excess}"
    real = [violation for excess in excesses if excess.amount > 0 for violation in stand_for(excess)]
    yield from (f"not broken: {violation}" for violation in dispatch.violations if violation not in real)


def load(network, keys, objective):
    study = network.with_suffix(".toml")
    study.write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in {"network": network.name, **keys}.items())
    )
    return orpd.load(study, objective)


def nested(keys):
    tree = {}
    for key, value in keys.items():
        *tables, last = key.split(".")
        reduce(lambda table, name: table.setdefault(name, {}), tables, tree)[last] = value
    return tree


def a_random_and_a_solved_dispatch(problem, rng):
    x = rng.uniform(problem.controls.lower, problem.controls.upper)
    dispatches = orpd.check(problem, dict(zip(problem.names, x.tolist(), strict=True))), solve(problem, rng)
    return [each for each in dispatches if each.value is not None]


def solve(problem, rng):
    method = rng.choice(["hybrid", "ipopt", "icoa"])
    return orpd.solve(problem, str(method), evaluations=200)


def trial_on_a_net(seed, folder):
    """The mismatches, and the dispatches that were audited."""
    rng = np.random.default_rng(seed)
    net, keys, objective = random_net(rng), random_keys(rng, NET_KEYS), str(rng.choice(["loss", "loss", "tvd"]))
    try:
        if keys:
            pp.to_json(net, str(folder / "net.json"))
            net = pp.from_json(str(folder / "net.json"))  # in which infinite limits are missing ones
        problem = load(folder / "net.json", keys, objective) if keys else orpd.load(net, objective)
    except orpd.InputError as error:
        if "is past its sn_mva, and no control" not in str(error):
            raise
        return [], []
    as_it_stands, result, applied = orpd.check(problem), solve(problem, rng), copy.deepcopy(net)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result.apply(applied)
    found = [*mismatches(as_it_stands, audit_net(net, keys)), *mismatches(result, audit_net(applied, keys))]
    if result.feasible == any("not feasible" in str(each.message) for each in caught):
        found.append("apply warns of a feasible result, or not of an infeasible one")
    return found, [as_it_stands, result]


def trial_on_a_net_with_more_elements(seed, folder):
    rng = np.random.default_rng(seed)
    net, keys, objective = random_net(rng), random_keys(rng, NET_KEYS), str(rng.choice(["loss", "tvd", "lindex"]))
    keys |= add_elements(rng, net)
    try:
        problem = orpd.load(net, objective, **nested(keys))
    except orpd.InputError as error:
        if not any(words in str(error) for words in REFUSALS):
            raise
        return [], []
    found, dispatches = [], []
    for dispatch in (orpd.check(problem), solve(problem, rng)):
        if dispatch.metrics["loss_mw"] is None:
            continue
        applied = copy.deepcopy(net)
        if isinstance(dispatch, orpd.Result):
            with warnings.catch_warnings(action="ignore"):
                dispatch.apply(applied)
        else:  # `runpp` heeds a curve only with its objects, and never in res_sgen
            for table in ("gen", "sgen"):
                applied[table]["min_q_mvar"], applied[table]["max_q_mvar"] = q_limits(net, table)
        if not dispatch.feasible and "Ignored: enforce_q_lims" in " ".join(problem.system.notices):
            applied.user_pf_options["enforce_q_lims"] = False
            applied.sgen["q_mvar"] = applied.sgen.q_mvar.clip(*q_limits(applied, "sgen"))
        solved = plain_flow(applied)
        found += mismatches(dispatch, audit_net(applied, keys, solved))
        if abs(dispatch.metrics["loss_mw"] - loss_mw(solved)) > 1e-5:
            found.append(f"the loss is {loss_mw(solved)} MW, not {dispatch.metrics['loss_mw']}")
        if isinstance(dispatch, orpd.Result):
            found += flow_mismatches(dispatch, expected_of_net(applied, solved))
        dispatches.append(dispatch)
    return found, dispatches


def trial_on_a_case(seed, folder):
    rng = np.random.default_rng(seed)
    text, keys = as_text(random_case(rng)), random_keys(rng, {"branches.angle_limits": True})
    (folder / "case.m").write_text(text, encoding="utf-8")
    problem = load(folder / "case.m", keys, "loss")
    as_it_stands, result = orpd.check(problem), solve(problem, rng)
    with warnings.catch_warnings(action="ignore"):
        result.write_network(folder / "best.m")
    written = plain_tables((folder / "best.m").read_text("utf-8"))
    found = [*mismatches(as_it_stands, audit_case(plain_tables(text), keys))] if as_it_stands.converged else []
    found += flow_mismatches(result, expected_of_case(written, pypower_flow(written)))
    return [*found, *mismatches(result, audit_case(written, keys))], [as_it_stands, result]


def trial_on_a_net_with_dispatch(seed, folder):
    rng = np.random.default_rng(seed)
    net = random_net(rng)
    keys = random_keys(rng, NET_KEYS) | add_dispatch(rng, net)
    found = []
    dispatches = a_random_and_a_solved_dispatch(orpd.load(net, discrete=False, **nested(keys)), rng)
    for dispatch in dispatches:
        applied = copy.deepcopy(net)
        with warnings.catch_warnings(action="ignore"):
            dispatch.apply(applied)
        solved = plain_flow(applied)
        found += mismatches(dispatch, [*audit_net(applied, keys, solved), *audit_inverter_groups(solved, keys)])
    return found, dispatches


def trial_on_a_case_with_dispatch(seed, folder):
    rng = np.random.default_rng(seed)
    case = random_case_with_dispatch(rng)
    keys = random_keys(rng, {}) | {"dispatch": True}
    (folder / "case.m").write_text(as_text(case), encoding="utf-8")
    found = []
    dispatches = a_random_and_a_solved_dispatch(orpd.load(folder / "case.m", discrete=False, **nested(keys)), rng)
    for dispatch in dispatches:
        with warnings.catch_warnings(action="ignore"):
            dispatch.write_network(folder / "best.m")
        excesses = audit_dispatched_case(case, plain_tables((folder / "best.m").read_text("utf-8")), keys)
        on_q = [each for each in dispatch.violations if each.kind in ("generator_q", "constraint")]
        found += mismatches(SimpleNamespace(violations=on_q, feasible=dispatch.feasible), excesses)
    return found, dispatches


@pytest.mark.parametrize("trial", [trial_on_a_net_with_dispatch, trial_on_a_case_with_dispatch])
def test_the_violations_are_the_excesses_where_q_limits_follow_p(trial, tmp_path):
    found, dispatches = trial(3, tmp_path)
    assert found == []
    assert "constraint" in {violation.kind for each in dispatches for violation in each.violations}


@pytest.mark.parametrize("trial", [trial_on_a_net, trial_on_a_case])
def test_the_violations_are_the_excesses(trial, tmp_path):
    dispatches = []
    for seed in range(12):
        found, audited = trial(seed, tmp_path)
        assert found == [], seed
        dispatches += audited
    # The trials are worth something only if they meet both answers, and limits of both sorts.
    assert {each.feasible for each in dispatches} == {True, False}
    assert {violation.enforced for each in dispatches for violation in each.violations} == {True, False}


def test_the_violations_are_the_excesses_with_more_elements(tmp_path):
    trials = [trial_on_a_net_with_more_elements(seed, tmp_path) for seed in range(30, 33)]
    assert [found for found, _ in trials] == [[]] * len(trials)
    assert {each.feasible for _, dispatches in trials for each in dispatches} == {True, False}


def test_a_case_on_which_the_two_power_flows_reach_different_solutions(tmp_path):
    assert trial_on_a_case(47, tmp_path)[0] == []
