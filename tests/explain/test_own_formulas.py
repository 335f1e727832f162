"""How a user's own objectives and constraints read in the terminal, the report, notebooks and frames."""

from dataclasses import replace
from functools import cache

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.explain import tables
from orpd_hybrid.explain.words import gain_line, headline
from orpd_hybrid.report.html.grid_picture import grid_picture
from orpd_hybrid.report.html.page import write_page
from orpd_hybrid.report.terminal.result import describe, reference_line
from tests.explain.feeder import feeder
from tests.report.html.test_result_page import Page, texts

pytestmark = pytest.mark.slow

MARKUP = "<script>cap</script>"


@cache
def solved():
    objectives = {"V": "-vm_pu[7]", "tiny": "1e-12*loss"}
    problem = orpd.load(feeder(), "V", discrete=False, objectives=objectives, constraints={MARKUP: "vm_pu[7] <= 1.01"})
    return orpd.solve(problem, "ipopt")


def with_value(verdict, value):
    return replace(verdict, metrics=verdict.metrics | {"V": value})


def test_a_negative_objective_and_a_tiny_one():
    result = solved()
    fall = 1.01 - result.buses_frame.vm_before_pu[7]
    assert gain_line(result._change).startswith(f"The objective V falls by {fall:.5f}"[:-1])
    after = {row[0]: row[2] for row in tables.metrics_table(result._change).rows}
    assert after["V"] == "-1.010000"
    assert float(after["tiny"]) == pytest.approx(1e-12 * result.metrics["loss_mw"], rel=1e-6, abs=0)


def test_an_objective_that_is_undefined_is_not_called_a_divergence():
    result = solved()
    undefined = replace(result, _verdict=with_value(result._verdict, None))
    assert "converge" not in describe(undefined).in_full
    assert headline(undefined._change, undefined.to_dict()) == ("Feasible. The objective V is undefined here.", "warn")
    change = replace(result._change, before=with_value(result._change.before, None))
    assert gain_line(change) == "No gain is claimed: V is undefined in the base case."


def test_a_binding_constraint_stays_text_and_the_page_has_the_generators(tmp_path):
    result = solved()
    assert tables.binding_table(result._change).rows[0][:3] == ["constraint, at most", MARKUP, "1.01"]
    write_page(tmp_path / "page.html", result)
    report = Page((tmp_path / "page.html").read_text("utf-8"))
    for page in (report, Page(result._repr_html_())):
        assert MARKUP in page.text
        assert "script" not in page.tags
    assert f"{result.generators_frame.q_mvar[10]:.3f}" in report.text
    assert "Generator outputs" not in describe(result).in_full


def test_a_constraint_that_is_named_like_a_bus_is_not_taken_for_it():
    net = feeder()
    net.bus["min_vm_pu"] = 0.8
    audit = orpd.check(orpd.load(net, constraints={"bus 4": "vm_pu[[4, 7]] >= 1"}))
    found = audit.violations_frame.iloc[0]
    assert found[["kind", "element", "name", "entry"]].tolist() == ["constraint", "bus 4", "", "bus 7 and 1 more"]
    assert tables.broken_table(audit._change).rows[0][:2] == ["constraint", "bus 4 (bus 7 and 1 more)"]
    assert "limit violated" not in texts(grid_picture(audit._change))
    with pytest.warns(UserWarning, match=r"it violates the constraint bus 4 \(bus 7 and 1 more\)"):
        audit.apply(net)


def test_the_reference_line_blames_a_function_that_ipopt_cannot_take():
    def rounded(flow):
        return round(float(flow.loss), 3)

    line = reference_line(orpd.load(feeder(), rounded), None, None)
    assert line == "Reference: none. Ipopt cannot be given the objective 'rounded'."
