"""Tests that every study key affects the problem's digest.

The keys are read from the schema, so a new key is tested automatically.
"""

from functools import cache
from itertools import combinations
from typing import get_args

import pytest
from pydantic import TypeAdapter

import orpd_hybrid as orpd
from orpd_hybrid.core.fingerprint import changed_inputs
from orpd_hybrid.formats.inputs import input_digests
from orpd_hybrid.study.schema import Section, StateTable, Study, Tables
from tests.campaign.mutations import FIELD

CASE = FIELD / "16-six-matpower.m"
# Each study key is tried with those of these values that its type allows.
_PLAIN = [True, False, 2, 3, 0.5, 0.75, "a", "b", "admittance", "injection", "emergency", "drop"]
_PLAIN += ["shunt", "series"]
_LISTS = [[2], [3], [0.9, 1.1], [0.9, 1.2], ["a"], ["b"], [["a", "b"]], [["a", "c"]], [1, 2, 3, 4, 5], [1, 2, 3, 4, 6]]
_LISTS += [[1, 2, 3], [1, 2, 4]]
VALUES = [*_PLAIN, *_LISTS, *({key: value} for key in (2, 3, "2", "3") for value in (*_PLAIN, *_LISTS))]
# These keys affect the digest only indirectly, or not at all. Separate tests below cover each of them.
INDIRECT = {"network", "extends", "description", "tables", "states", "objective", "evaluations"}
INDIRECT |= {"objectives", "constraints"}  # test_own_formulas.py covers these.


def section_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)


def keys_of(section):
    for name, field in section.model_fields.items():
        inner = section_in(field.annotation)
        yield from ((name, *path) for path in (keys_of(inner) if inner else [()]))


def with_each_value(section, path):
    """Return copies of the section with one key at its default and at up to two other values.

    The section's other keys are not validated.
    """
    name, *rest = path
    field = section.model_fields[name]
    if rest:
        found = with_each_value(section_in(field.annotation), rest)
        if isinstance(field.default, dict):
            values = [{"2": each} for each in found]
        else:
            values = found if isinstance(field.default, Section) else [[each] for each in found]
    else:
        values = [field.default]
        adapter = TypeAdapter(field.annotation)
        for value in VALUES:
            try:
                valid = adapter.validate_python(value)
            except (ValueError, TypeError):
                continue
            if valid not in values and len(values) < 3:
                values.append(valid)
    return [section.model_construct(**{name: value}) for value in values]


@cache
def plain():
    return orpd.load(CASE)


def all_differ(digests):
    return len(digests) > 1 and all(changed_inputs(*pair) for pair in combinations(digests, 2))


@pytest.mark.parametrize("key", [".".join(path) for path in keys_of(Study) if path[0] not in INDIRECT])
def test_a_key_changes_the_digest(key):
    studies = with_each_value(Study, key.split("."))
    assert len(studies) > 1, "Add a value of this key's type to VALUES."
    if key in ("generators.dispatch", "generators.pv_pq"):
        del studies[0]  # this key's default is equivalent to one of its two other values
    assert all_differ([input_digests({}, study, plain().states) for study in studies])


STATE = {"name": "peak", "weight": 2, "load_scale": 0.9, "p_mw": {2: 30}, "outages": [1]}


@pytest.mark.slow
@pytest.mark.parametrize("key", StateTable.model_fields)
def test_a_key_of_a_state_changes_the_digest(key):
    assert all_differ([orpd.load(CASE, states=[state, {}]).states.inputs for state in ({}, {key: STATE[key]})])


TABLE_FILES = {
    "buses": "1 1 1.02 0 0 0\n2 2 1.01 0.2 0.1 0.3\n3 3 1 0.4 0.2 0\n",
    "lines": "1 2 0.02 0.06 0.01\n2 3 0.03 0.09 0.02\n",
}
TABLES = {
    "bus_table": "buses",
    "line_table": "lines",
    "bus_columns": ["bus", "type", "vm", "pd", "qd", "pg"],
    "line_columns": ["from", "to", "r", "x", "b"],
    "charging": "total",
    "codes": {"slack": 1, "generator": 2, "load": 3},
    "powers": "MW",
    "impedances": "pu",
    "base_mva": 100,
}
IN_OHMS = {"impedances": "ohm", "base_kv": 11, "line_columns": ["from", "to", "r", "x", "-"]}
OTHER_TABLES = {
    "lines": "other.m",
    "bus_table": "other_buses",
    "line_table": "other_lines",
    "bus_columns": ["bus", "type", "vm", "qd", "pd", "pg"],
    "line_columns": ["from", "to", "x", "r", "b"],
    "charging": "half",
    "codes": {"slack": 2, "generator": 1, "load": 3},
    "powers": "kW",
    "impedances": "pu",
    "base_mva": 10,
    "base_kv": 20,
}


@pytest.mark.slow
@pytest.mark.parametrize("key", Tables.model_fields)
def test_a_key_of_home_made_tables_changes_the_networks_digest(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "".join(
        f"{name} = [\n{rows}];\nother_{name} = [\n{rows.replace('0.2', '0.25').replace('0.06', '0.07')}];\n"
        for name, rows in TABLE_FILES.items()
    )
    (tmp_path / "grid.m").write_text(script)
    (tmp_path / "other.m").write_text(script.replace("0.09", "0.08"))
    tables = TABLES | (IN_OHMS if key in ("impedances", "base_kv") else {})
    changed = tables | {key: OTHER_TABLES[key]}
    assert all_differ([orpd.load("grid.m", tables=each).states.inputs for each in (tables, changed)])


@pytest.mark.slow
def test_a_campaign_compares_the_objective_and_the_budget_itself(tmp_path, monkeypatch):
    monkeypatch.setattr("orpd_hybrid.report.comparison.publish.publish", lambda *_: None)

    def compare(**keys):
        return orpd.compare([orpd.load(CASE, **{"evaluations": 5} | keys)], ["ssa"], runs=1, out=tmp_path, jobs=1)

    compare()
    compare(description="It changes no result.")
    with pytest.raises(orpd.InputError, match="different experiment"):
        compare(evaluations=6)
    assert compare(objective="tvd").runs.objective.tolist() == ["loss", "tvd"]


@pytest.mark.slow
def test_another_network_or_extended_study_changes_the_digest():
    assert all_differ([orpd.load(name).states.inputs for name in ("ieee14", "ieee30", "ieee30-b")])
