"""A change stated in a study, a state or an outage gives the power flow and verdict of the same change in the net."""

import copy
import warnings
from collections import Counter
from contextlib import suppress
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.problem import confirm
from orpd_hybrid.result import Dispatch
from tests.formats.pandapower.nets import loss_mw
from tests.verify import net_edits
from tests.verify.outside_audit import audit_net, plain_flow
from tests.verify.outside_flows import differences, expected_of_net, flow_mismatches, in_json
from tests.verify.random_changes import random_changes
from tests.verify.test_random_networks import REFUSALS, mismatches

pytestmark = pytest.mark.slow

# What the product documents that it refuses, and that a random draw can meet.
_REFUSALS = (
    *REFUSALS,
    "has no controls",
    "both the states and the study set",
    "Every state needs the same controls",
    "is out of service or not energised",
    "has no gen or ext_grid in service",
    "has no generators that can fail",
    "names no control of this study",
    "can have no outage",
    "the network has no 'generators.",
    "Leave it in service",
    "min_vm_pu is above max_vm_pu",
    "is no usable range",
    "no branch in service reaches a slack",
)


def _nested(keys):
    nested = {}
    for key, value in keys.items():
        *tables, last = key.split(".")
        reduce(lambda table, name: table.setdefault(name, {}), tables, nested)[last] = value
    return nested


def _dispatch(rng, problem):
    """An optimum, at which limits bind, or a random point near the middle of the ranges."""
    if rng.random() < 0.2:
        return orpd.solve(problem, str(rng.choice(["hybrid", "ipopt"])), evaluations=100, jobs=1)
    share = rng.uniform(0.4, 0.6, len(problem.names))
    x = problem.evaluate([problem.lower + share * (problem.upper - problem.lower)]).controls[0]
    # This is the verdict of `check`, without the time that its reference takes. The evaluator has to agree with it.
    verdict = confirm(problem, x, convergence=False)
    return Dispatch(problem=problem, controls=problem.states.named(x), reference=None, notices=(), _verdict=verdict)


def trial(seed, folder):
    """The mismatches, and a count of what was compared."""
    rng = np.random.default_rng(seed)
    net, keys, table = random_changes(rng)
    source = net
    if seed % 4 == 3:
        pp.to_json(net, str(source := folder / "net.json"))
        net = pp.from_json(str(source))  # in which infinite limits are missing ones
    untouched = copy.deepcopy(net)
    try:
        problem = orpd.load(source, states=table, **_nested(keys))
        dispatch = _dispatch(rng, problem)
    except orpd.InputError as error:
        if not (cause := next((words for words in _REFUSALS if words in str(error)), "")):
            raise
        return [], Counter({f"refused: {cause}": 1})
    document, tally = dispatch.to_dict(), Counter(judged=1)
    tables = [name for name, each in net.items() if isinstance(each, pd.DataFrame) and len(each)]
    found = [f"the caller's {name} has changed" for name in tables if not _same(net, untouched, name)]
    for name, row in table.to_dict("index").items():
        in_state = copy.deepcopy(net)
        net_edits.edit_state(in_state, row)
        intact, *outages = (each for each in document["states"] if each["name"] == name)
        found += [f"{name}: {each}" for each in _missing_outages(in_state, keys, outages, document)]
        for entry in (intact, *outages):
            edited = _edited(in_state, keys, entry["controls"], None if entry is intact else entry["outages"][-1])
            compared = _compare(edited, keys, entry, tally, dispatch if entry is intact else None)
            found += [f"{name} {entry['outages']}: {each}" for each in compared]
    found += _applied_in_turn(untouched, dispatch, document)
    x = [[dispatch.controls[name] for name in problem.names]]
    fast, slow = problem.evaluate(x).violation[0], sum(each.excess_pu for each in dispatch.violations if each.enforced)
    if all(each["value"] is not None for each in document["states"]) and abs(fast - slow) > 1e-3 * (1 + slow):
        found.append(f"the evaluator's violation is {fast}, and the verdict's {slow}")
    return found, tally


def _same(net, other, table):
    numbers = net[table].select_dtypes(["number", "bool"])
    return list(net[table]) == list(other[table]) and numbers.equals(other[table][numbers.columns])


def _edited(in_state, keys, controls, outage):
    net = copy.deepcopy(in_state)
    if outage:
        net_edits.take_out(net, outage)
    net_edits.edit_study(net, keys)
    net_edits.edit_controls(net, controls)
    if outage:
        net_edits.edit_limits_after_outage(net, keys)
    return net


def _missing_outages(net, keys, entries, document):
    """Each element that can fail is judged exactly if it cuts no bus off, and is otherwise listed as not judged."""
    judged, dead = {each["outages"][-1] for each in entries}, net_edits.dead_buses(net)
    not_judged = {each["element"] for each in document.get("not_judged", ())}
    for table in net_edits.BRANCHES:
        is_live = net[table].in_service & ~net[table].filter(regex="_bus$").isin(dead).any(axis=1)
        for key in (f"{table}.{index}" for index in net[table].index[is_live]):
            if keys["outages.branches"] != "all" and key not in keys["outages.branches"]:
                continue
            if not net_edits.cuts_a_bus_off(net, key):
                yield from [] if key in judged else [f"{key} is not judged"]
            elif key in judged or key not in not_judged:
                yield f"{key} cuts a bus off, and is not listed as not judged"
    gens = net.gen[net.gen.in_service & ~net.gen.bus.isin([*dead, *net.ext_grid.bus])]
    for bus in gens.bus if "outages.generators" in keys else ():
        if f"generators.{bus}" not in judged | not_judged:
            yield f"generators.{bus} is neither judged nor listed as not judged"


def _sound_flow(net):
    """From its default start, `runpp` can end at a collapsed solution where there is a normal one too."""
    solved = plain_flow(net)
    if solved.res_bus.vm_pu.min() < 0.5:
        with suppress(pp.LoadflowNotConverged):
            pp.runpp(again := copy.deepcopy(solved), init="flat", numba=False, lightsim2grid=False, max_iteration=200)
            return again
    return solved


def _compare(net, keys, entry, tally, dispatch):
    """Yield how one entry of the JSON's `states` differs from `runpp`. With a dispatch, compare its flows too."""
    violations = [SimpleNamespace(**each) for each in entry["violations"]]
    if net.user_pf_options.get("enforce_q_lims") and any(each.kind == "generator_q" for each in violations):
        return  # the product judges the Q limits of controlled set points, where `runpp` enforces them
    cut_off_mw, dead = net_edits.cut_off_mw(net), net_edits.dead_buses(net)
    for table in ("gen", "sgen", "storage", "shunt"):  # the outside audit takes every row for a live one
        net[table] = net[table][net[table].in_service & ~net[table].bus.isin(dead)]
    try:
        solved = _sound_flow(net)
    except pp.LoadflowNotConverged:
        yield from ["it is called feasible, but `runpp` does not converge"] if entry["feasible"] else []
        return
    if entry["value"] is None:
        yield from ["only `runpp` converges"] if solved.res_bus.vm_pu.min() > 0.8 else []
        return
    tally.update(["power flows", "feasible" if entry["feasible"] else "infeasible", *{v.kind for v in violations}])
    if abs(entry["metrics"]["loss_mw"] - loss_mw(solved)) > 1e-5:
        yield f"the loss is {loss_mw(solved)} MW, not {entry['metrics']['loss_mw']}"
    expected = expected_of_net(net, solved)
    yield from differences(expected, in_json(entry))
    yield from flow_mismatches(dispatch, expected, entry["name"]) if dispatch else ()
    listed_mw = sum(each.value for each in violations if each.kind == "unsupplied_load")
    if abs(listed_mw - cut_off_mw) > 1e-9:
        yield f"{cut_off_mw} MW are cut off, not {listed_mw}"
    excesses = [each for each in audit_net(net, keys, solved) if not _is_of_a_dead_tap(net, dead, each)]
    limits = [each for each in violations if each.kind != "unsupplied_load"]
    yield from mismatches(SimpleNamespace(violations=limits, feasible=entry["feasible"]), excesses)
    if not entry["feasible"] and not any(each.enforced and each.amount > 0 for each in excesses):
        yield "it is called infeasible, but no enforced limit is broken"


def _is_of_a_dead_tap(net, dead, excess):
    if excess.kinds != ("control_range",) or not excess.elements[0].startswith("trafo"):
        return False
    table, index, _ = excess.elements[0].split(".")
    return not net[table].in_service[int(index)] or net[table].hv_bus[int(index)] in dead


def _applied_in_turn(net, dispatch, document):
    """`apply` takes one net from state to state, and leaves in it what a plain `runpp` confirms."""
    entries = [each for each in document["states"] if each["weight"] and each["value"] is not None]
    for entry in entries:
        with warnings.catch_warnings(action="ignore"):
            dispatch.apply(net, entry["name"])
    for last in entries[-1:]:
        may_differ = net.user_pf_options.get("enforce_q_lims") and not last["feasible"]
        if not may_differ and abs(loss_mw(_sound_flow(net)) - last["metrics"]["loss_mw"]) > 1e-5:
            yield f"{last['name']}: after apply, `runpp` finds another loss"


@pytest.mark.parametrize(("seed", "copy_on_write"), [(2, False), (7, True)])
def test_a_stated_change_is_the_same_as_one_made_in_the_net(seed, copy_on_write, tmp_path):
    with pd.option_context("mode.copy_on_write", copy_on_write):
        found, tally = trial(seed, tmp_path)
    assert found == []
    assert tally["power flows"] >= 5
