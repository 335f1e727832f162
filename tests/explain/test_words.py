from dataclasses import replace
from functools import cache

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.explain.words import gain_line
from orpd_hybrid.report.terminal.result import describe
from orpd_hybrid.verify.verdict import Verdict
from tests.explain.feeder import TAPS, feeder
from tests.support import load, pypower_excess, pypower_flow

pytestmark = pytest.mark.slow

LOW = Violation("load_voltage", "bus 30", 0.9, 0.95, "p.u.", 0.05)
HIGH = Violation("load_voltage", "bus 12", 1.2, 1.1, "p.u.", 0.1)
IGNORED = Violation("branch_loading", "branch 1 (1-2)", 120, 100, "MVA", 0.2, "Enforce it.")


@cache
def solved():
    return orpd.solve(load("ieee30"), "ipopt")


def test_the_gain_comes_first_and_is_pypowers():
    result, problem = solved(), load("ieee30")
    before = pypower_flow(problem, dict(zip(problem.names, problem.initial, strict=True)))
    percent = 100 * (1 - pypower_flow(problem, result.controls).loss_mw / before.loss_mw)
    broken = sum((excess > 1e-6).sum() for excess in pypower_excess(problem, before))
    gain, moved = describe(result).in_full.splitlines()[2:4]
    assert gain.startswith(f"{percent:.1f}% less loss, {broken} violations removed: ")
    assert moved.startswith("Moved: 6 of 6 voltages")


@pytest.mark.parametrize(
    ("before", "after", "start", "end"),
    [
        ((10,), (8,), "20.0% less loss: 8.000000 MW, against 10.00000 MW", "in the base case."),
        ((10,), (9.9996,), "0.0040% less loss", ""),
        ((10,), (1e-5,), "99.9% less loss", ""),
        ((10,), (10 - 1e-7,), "The same loss", ""),
        ((10,), (11,), "10.0% more loss", ""),
        ((10, LOW), (11,), "10.0% more loss, to remove 1 violation:", ""),
        ((10, LOW, IGNORED), (8, IGNORED), "20.0% less loss, 1 violation removed:", "in the base case."),
        ((-1,), (-2,), "1.000000 MW less loss", ""),
        ((10,), (8, IGNORED), "20.0% less", "But it violates 1 limit that held there, which the study ignores."),
        ((10, LOW), (8, HIGH), "No gain is claimed: 1 limit is violated", "which held before (1 in the base case)."),
        ((10, LOW), (8, LOW, HIGH), "No gain is claimed: 2 limits", "1 of them new (1 in the base case)."),
        ((None,), (8, HIGH), "No gain is claimed", "1 limit is violated."),
        ((None,), (8,), "The power flow now converges", ""),
    ],
)
def test_the_gain_never_flatters(before, after, start, end):
    def verdict(loss_mw, *broken):
        return Verdict(loss_mw and solved()._verdict.point, {"loss_mw": loss_mw}, broken)

    line = gain_line(replace(solved()._change, before=verdict(*before), after=verdict(*after)))
    assert (line[: len(start)], line.endswith(end)) == (start, True)


def test_a_gain_is_not_put_down_to_the_network_if_ties_changed_its_start():
    net = feeder()
    net.trafo["tap_pos"] = [0, -4]
    result = orpd.solve(orpd.load(net, tied=[TAPS]), "ipopt")
    assert gain_line(result._change).endswith("in the base case with tied controls set alike.")
    assert result.controls_frame.loc[TAPS, "before"].tolist() == [0, -4]


def test_steps_that_hide_the_binding_limits_are_said_to():
    hint, problem = "No limit binds with taps and shunts held", orpd.load(feeder(), fixed=["sgen*"])
    assert hint in describe(orpd.solve(problem, evaluations=100)).in_full
    assert hint not in describe(solved()).in_full
