"""Tests of the importers' size limits, and a seeded fuzz test of each importer."""

import random
import re

import pytest

from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.matpower.imports.bus_line_tables import pair
from tests.formats.matpower.imports.raw.samples import FIELD as RAW_FIELD
from tests.formats.matpower.imports.six import BUSES, CDF, LINES, PYPOWER, RAW, SAADAT, TEN, read, refusal, text

SAMPLES = {name: text(name) for name in (SAADAT, CDF, RAW, PYPOWER, TEN)} | {BUSES: text(BUSES) + text(LINES)}
SAMPLES[RAW] = text(
    RAW,
    *(
        "0 / END OF TRANSF",
        "3,5,6,'1',2,3,2,9e4,0.01\n1e5,0.1,50,1e5,0.2,50,1e5,0.2,50\n"
        "132,0,0,0,0,0,1,0,140,120\n33\n33\n0 / END OF TRANSF",
    ),
    *("0 / END OF SWITCHED", "5,1,1,1,1.05,0.95,0,100,' ',3,2,3,1,5\n0 / END OF SWITCHED"),
)
SAMPLES["everything.raw"] = (RAW_FIELD / "everything.raw").read_text()
PIECES = [
    *"[](){};,:'\"%#=+-*/.\n\t 0123Q\u2212",
    "",
    "1e308",
    "1e14",
    "1e-29",
    "nan",
    "Inf",
    "-999",
    "end",
    "if",
    "1,5",
]


def damaged(content, rng):
    parts = re.findall(r"[\w.]+|\W", content) if rng.random() < 0.7 else content.splitlines(keepends=True)
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, roll = rng.randrange(len(parts)), rng.random()
        numbers = [index for index, part in enumerate(parts) if part[:1].isdigit()]
        at = rng.choice(numbers) if numbers and rng.random() < 0.5 else at
        parts[at] = rng.choice(PIECES) if roll < 0.7 else rng.choice(parts) if roll < 0.9 else parts[at] * 2
    return "".join(parts[: rng.randrange(len(parts))] if rng.random() < 0.05 else parts)


def fuzz(folder, name, rounds, seed):
    """Read randomly damaged copies of a file, and count those read and those refused.

    Any other exception fails the test.
    """
    rng, outcomes = random.Random(seed), [0, 0]
    for _ in range(rounds):
        try:
            read(folder, name, damaged(SAMPLES[name], rng))
            outcomes[0] += 1
        except InputError:
            outcomes[1] += 1
    return outcomes


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused(name, tmp_path):
    assert min(fuzz(tmp_path, name, rounds=100, seed=0)) > 5


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ("choose.MAX_BYTES", CDF),
        ("draft.MAX_ROWS", CDF),
        ("pypower.MAX_BYTES", PYPOWER),
        ("raw.records.MAX_LINES", RAW),
        ("raw.records.MAX_LINE_CHARACTERS", RAW),
        ("raw.shunts.MAX_SHUNT_SETTINGS", RAW),
        ("bus_line_tables.script.MAX_STATEMENTS", TEN),
        ("bus_line_tables.script.MAX_TABLES", TEN),
        ("bus_line_tables.sheets.MAX_COLUMNS", BUSES),
        ("bus_line_tables.sheets.MAX_TEXT_ROWS", BUSES),
    ],
)
def test_each_limit_is_kept(limit, name, tmp_path, monkeypatch):
    monkeypatch.setattr(f"orpd_hybrid.formats.matpower.imports.{limit}", 1)
    assert "past the limit" in refusal(tmp_path, name, SAMPLES[name])


@pytest.mark.parametrize(("limit", "name"), [("file_bytes", TEN), ("text_cells", BUSES)])
def test_the_limits_of_tables_are_kept(limit, name, tmp_path, monkeypatch):
    monkeypatch.setattr(pair, "LIMITS", pair.LIMITS._replace(**{limit: 1}))
    assert "past the limit" in refusal(tmp_path, name, SAMPLES[name])
