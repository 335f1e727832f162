"""On random networks with sites and a limit on changes, an outside audit of the written network agrees."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from tests.formats.matpower.tiny_case import as_text, plain_tables
from tests.formats.pandapower.nets import loss_mw
from tests.states.test_nets import _audit, _outages
from tests.verify.outside_audit import audit_case, audit_net, plain_flow, pypower_flow
from tests.verify.random_elements import add_elements
from tests.verify.random_networks import random_case, random_net
from tests.verify.test_random_networks import REFUSALS, mismatches, nested

pytestmark = pytest.mark.slow

NO_ROOM = (*REFUSALS, "no usable place", "but there are only", "has no control")


def random_choices(rng, size):
    groups = [
        {"kind": "shunt", "q_mvar": [-size, size], "step": size / 4},
        {"kind": "generator", "p_mw": [0, size], "q_mvar": [-size / 2, size / 2]},
        {"kind": "generator", "p_mw": [size / 4, size], "power_factor": -0.9},
        {"kind": "series", "compensation": [0, 0.6]},
    ]
    keys = {"sites": [each | {"count": int(rng.integers(1, 3))} for each in groups if rng.random() < 0.4]}
    if not keys["sites"] or rng.random() < 0.5:
        keys["max_changes"] = int(rng.integers(3))
    return keys


def solved(rng, network, **keys):
    try:
        problem = orpd.load(network, str(rng.choice(["loss", "loss", "tvd", "lindex"])), rng.random() < 0.7, **keys)
        return orpd.solve(
            problem, str(rng.choice(["hybrid", "hybrid", "ipopt", "icoa", "icoa+polish"])), evaluations=200
        )
    except orpd.InputError as error:
        if not any(words in str(error) for words in NO_ROOM):
            raise
        return None


def faults_of_the_choice(result, keys):
    start = dict(zip(result.problem.names, result.problem.initial, strict=True))

    def changes(controls):
        moved = {name.partition("@")[0] for name in start if abs(controls[name] - start[name]) > 1e-9}
        return sum(not name.startswith("site") for name in moved)

    if changes(result.controls) > keys.get("max_changes", np.inf):
        yield f"{changes(result.controls)} controls change"
    values = [each.value for each in result.by_count if each.feasible]
    if np.any(np.diff(values) > 1e-6):
        yield f"a higher count is worse: {values}"
    if result.by_count and (result.by_count[-1].value, result.by_count[-1].feasible) != (result.value, result.feasible):
        yield "the last count is not the result"
    if result.feasible and (result.reference is None or result.value < result.reference - 1e-4 * abs(result.value)):
        yield f"the value {result.value} is below the reference {result.reference}"


def trial_with_choices_on_a_net(seed, folder=None):
    """A net with further elements. Every other one has two states and every outage too."""
    rng = np.random.default_rng(seed)
    net = random_net(rng)
    flat = add_elements(rng, net) if rng.random() < 0.6 else {}
    keys = nested(flat) | random_choices(rng, 4.0)
    if seed % 2:
        try:
            can_fail = [str(key) for key, each in _outages(net, nested(flat)).items() if not isinstance(each, str)]
        except orpd.InputError:
            return [], []
        keys["outages"] = {"branches": can_fail[:4], "islands": "drop"}
        keys["states"] = pd.DataFrame({"load_scale": rng.uniform(0.5, 1.1, 2)}, ["a", "b"])
        keys["shared"] = ["site*"] if rng.random() < 0.5 else []
    if not (result := solved(rng, net, **keys)) or result.value is None:
        return [], []
    found = list(faults_of_the_choice(result, keys))
    if seed % 2:
        for entry, case in zip(result.to_dict()["states"], result._verdict.conditions, strict=True):
            found += _audit(net, flat, result, entry, case) if entry["value"] is not None else ()
    elif result.feasible or "Ignored: enforce_q_lims" not in " ".join(result.notices):
        applied = copy.deepcopy(net)
        with warnings.catch_warnings(action="ignore"):
            result.apply(applied)
        flow = plain_flow(applied)
        found += mismatches(result, audit_net(applied, flat, flow))
        if abs(result.metrics["loss_mw"] - loss_mw(flow)) > 1e-5:
            found.append(f"the loss is {loss_mw(flow)} MW, not {result.metrics['loss_mw']}")
    return found, [result]


def trial_with_choices_on_a_case(seed, folder):
    rng = np.random.default_rng(seed)
    (folder / "case.m").write_text(as_text(random_case(rng)), encoding="utf-8")
    keys = random_choices(rng, 20.0) | {"shunt_model": str(rng.choice(["admittance", "injection"]))}
    if not (result := solved(rng, folder / "case.m", **keys)) or result.value is None:
        return [], []
    with warnings.catch_warnings(action="ignore"):
        result.write_network(folder / "best.m")
    written = plain_tables((folder / "best.m").read_text("utf-8"))
    found = [*faults_of_the_choice(result, keys), *mismatches(result, audit_case(written, {}))]
    if abs(result.metrics["loss_mw"] - (theirs := pypower_flow(written)["branch"][:, [13, 15]].sum())) > 1e-5:
        found.append(f"the loss is {theirs} MW, not {result.metrics['loss_mw']}")
    return found, [result]


@pytest.mark.parametrize(
    ("trial", "seeds"), [(trial_with_choices_on_a_net, (2, 3)), (trial_with_choices_on_a_case, (0, 1, 2))]
)
def test_the_written_network_is_as_the_result_says(trial, seeds, tmp_path):
    trials = [trial(seed, tmp_path) for seed in seeds]
    assert [found for found, _ in trials] == [[]] * len(trials)
    assert any(results for _, results in trials)
