"""Known solutions, laid out in random ways, are read exactly or refused."""

import os
import random
from contextlib import suppress

import orpd_hybrid as orpd
from orpd_hybrid.audit.reader.solution import read_solution
from tests.audit.reader.layouts import lay_out
from tests.support import load

SEEDS = int(os.environ.get("ORPD_LAYOUT_SEEDS", "300"))


def outcomes(seed, problem, path):
    """For two solutions of one table, whether its full heading reads it. Any misread fails."""
    laid = lay_out(seed, problem, path)

    def read(column):
        with suppress(orpd.InputError):
            return read_solution(problem, path, column)
        return None

    if alone := read(None):
        assert [alone.values.tolist()] == [values for _, values in laid.solutions], f"seed {seed}, no column"
    numbered = list(enumerate(laid.solutions, 1))
    for number, (heading, values) in random.Random(seed).sample(numbered, min(len(numbered), 2)):
        by_heading = read(heading)
        assert by_heading is None or by_heading.values.tolist() == values, f"seed {seed}, {heading}"
        yield by_heading is not None
        if by_number := read(number):
            shown = by_number.source.partition(", ")[2]
            # A column that is not known as limits may be listed, but never under a solution's heading.
            if not shown.startswith("solution "):
                assert by_number.values.tolist() == values, f"seed {seed}, {number}"
                assert heading.endswith(shown), f"seed {seed}, {heading} is shown as {shown}"
            else:
                known = [each for _, each in laid.solutions] + [problem.lower.tolist(), problem.upper.tolist()]
                assert by_number.values.tolist() in known, f"seed {seed}, {number} mixes columns"


def test_random_layouts_are_read_exactly_or_refused(tmp_path):
    read = [each for seed in range(SEEDS) for each in outcomes(seed, load("ieee30"), tmp_path / "table.dat")]
    assert sum(read) > 0.8 * len(read)
