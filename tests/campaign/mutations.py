"""Small problems, and every way to change one of their inputs. `bench/mutations.py` tries all of these changes."""

import copy
import re
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import orpd_hybrid as orpd
from orpd_hybrid.core.fingerprint import are_the_same
from orpd_hybrid.core.states import Condition
from tests.core.expected_costs import WIND
from tests.formats.pandapower import elements, nets

FIELD = Path(__file__).parent.parent / "formats/matpower/imports/field"
_NUMBER = re.compile(r"(?<![\w'.])-?\d+\.?\d*(?![\w'.])")
CASE_STATES = {"name": ["a", "b"], "weight": [1, 2], "load_scale": [0.8, 1.1], "PG2": [30, 50], "QD4": [4, 6]}
CASE_VARIANTS = {
    "plain": {},
    "dispatch": {"dispatch": True},
    "wind": {"objective": "cost", "generators": {"wind": {2: WIND}}},
    "states": {"states": pd.DataFrame(CASE_STATES | {"outages": ["", "generators.2"]})},
    "outages": {"outages": {"branches": "all", "generators": [2]}},
    "emergency": {"outages": {"branches": "all", "limits": "emergency", "islands": "drop"}},
    "choices": {"max_changes": 2, "sites": [{"kind": "series", "compensation": [0, 0.4]}]},
    "formulas": {
        "objective": "reserve",
        "objectives": {"reserve": "sum(gen_q_mvar - gen_q_max_mvar) + sum(x_pu * q_from_mvar**2)"},
        "constraints": {"moves": "abs(controls - initial) <= 5"},
    },
}
NET_STATES = {"load_scale": [0.8, 1.1], "sgen.90.p_mw": [1, 2], "load.90.in_service": [1, 0]}
NET_VARIANTS = {
    "plain": {},
    "states": {
        "states": pd.DataFrame(NET_STATES | {"line.90.in_service": [0, 1]}),
        "sgens": [{"sgen": [90], "power_factor": 0.8}],
    },
    "outages": {"outages": {"line": "all"}},
    "sites": {"sites": [{"kind": "generator", "count": 2, "p_mw": [0, 2], "power_factor": 0.9}]},
    "from_present": {"schedule": {"max_moves": {"trafo*": 30}, "from_present": True}},
    "islands": {"outages": {"line": "all", "islands": "drop"}},
}


def changed_cell(value):
    if isinstance(value, bool | np.bool_):
        return not value
    if isinstance(value, str) or value is None:
        return {"hv": "lv", "Ratio": "Ideal"}.get(value, "hv")
    if pd.isna(value):
        return 0.97
    return value + 1 if isinstance(value, int | np.integer) else 1.02 * value + 0.01


def of_file(name, folder, **keys):
    """Change each number of a network file in turn, and yield a label and a function that loads the changed problem.

    The first pair is for the unchanged file.
    """
    text = (FIELD / name).read_text()

    def load(edited):
        (folder / name).write_text(edited)
        return orpd.load(folder / name, **keys)

    yield "", partial(load, text)
    for found in _NUMBER.finditer(text):
        number = changed_cell(float(found[0]) if "." in found[0] else int(found[0]))
        line = text.count("\n", 0, found.start()) + 1
        yield f"line {line}: {found[0]}", partial(load, f"{text[: found.start()]}{number:g}{text[found.end() :]}")


@cache
def _net():
    net = nets.having("impedance", "ward", "xward", "shunts", "injections and scaling", "switch with impedance")
    nets.trafo3w(net)
    elements.storage(net)
    nets.line(net, 7, 12, 80, length_km=25)
    # The next three elements have no effect in the base net, but do in one of NET_STATES.
    pp.create_sgen(net, 21, 0.0, 0.0, sn_mva=3, index=90)
    pp.create_load(net, 20, 1.0, 0.5, in_service=False, index=90)
    nets.line(net, 20, 21, 90, in_service=False)
    pp.create_poly_cost(net, 5, "gen", 20)
    net.line["max_loading_percent_nminus1"] = 120.0
    net.bus["min_vm_nminus1_pu"] = 0.9
    return net


def net():
    return copy.deepcopy(_net())


def of_net(**keys):
    """Change the last cell of each column of the net in turn, and yield a label and a function that loads the problem.

    The first pair is for the unchanged net.
    """

    def load(table=None, column=None):
        edited = net()
        if table:
            cells = edited[table][column].tolist()
            edited[table][column] = [*cells[:-1], changed_cell(cells[-1])]
        return orpd.load(edited, **keys)

    yield "", load
    for name, table in _net().items():
        for column in table if isinstance(table, pd.DataFrame) and len(table) else ():
            yield f"{name}.{column}", partial(load, name, column)


FORMULAS = {
    "objectives": {"target": "sum((vm_pu[load_buses] - 1.02)**2) + 0.5*max(vm_pu[4], 1.01) - 0.003*q_from_mvar[2]"},
    "constraints": {"spread": "vm_pu[3] - 0.9*vm_pu[5] <= 0.1", "reserve": "gen_q_mvar[1] + 3 >= 1.5*p_to_mw[1]"},
}


def of_formulas(**keys):
    """Change each number of `FORMULAS` in turn, and yield a label and a function that loads the changed problem.

    The first pair is for the unchanged formulas.
    """
    load = partial(orpd.load, FIELD / "16-six-matpower.m", "target", **keys)
    yield "", partial(load, **FORMULAS)
    for key, formulas in FORMULAS.items():
        for name, text in formulas.items():
            for found in _NUMBER.finditer(text):
                number = changed_cell(float(found[0]) if "." in found[0] else int(found[0]))
                edited = f"{text[: found.start()]}{number:g}{text[found.end() :]}"
                yield edited, partial(load, **FORMULAS | {key: formulas | {name: edited}})


def results(problem):
    """Return the properties of a problem that could affect a campaign's results, computed without any digest."""
    x = problem.lower + np.random.default_rng(0).random((4, len(problem.names))) * (problem.upper - problem.lower)
    batch, states = problem.evaluate(x), problem.states
    limits = [np.ravel(each) for case in states.conditions for end in states.system(case).limits.ends() for each in end]
    numbers = [problem.lower, problem.upper, problem.initial, batch.objective, batch.violation, *limits]
    return problem.names, np.concatenate(numbers).tolist(), states.system(Condition(0)).grid.labels


def missed(mutations, every=1):
    """Return the labels of the mutations that change a result but no digest, and the count that the digests detect."""
    (_, load), *others = mutations
    original = load()
    expected = cache(partial(results, original))
    labels, told_apart = [], 0
    for label, load in others[every // 2 :: every]:
        try:
            mutant = load()
            if not are_the_same(original.states, mutant.states):
                told_apart += 1
            elif results(mutant) != expected():
                labels.append(label)
        except orpd.InputError:  # the mutation made the network invalid, so there is nothing to compare
            continue
    return labels, told_apart
