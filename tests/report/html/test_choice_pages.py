"""Tests of the pages of problems with sites: their lists, maps, feeder profiles and comparisons."""

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.report.html.feeder_profile import _tree, feeder_picture
from orpd_hybrid.report.html.grid_picture import grid_picture
from orpd_hybrid.report.html.page import write_page
from tests.explain.choices import result_at, three_capacitors
from tests.explain.feeder import feeder
from tests.report.html.test_result_page import Page, texts
from tests.support import load

pytestmark = pytest.mark.slow


def test_a_feeder_is_drawn_with_its_sites_and_laterals():
    result = three_capacitors()
    assert {"bus 12", "bus 30", "new capacitor", "base case", "result", "limits"} <= texts(
        feeder_picture(result._change)
    )
    assert "img" in Page(result._repr_html_()).tags
    upstream, depth = _tree(result.problem.system.grid)
    assert list(upstream[np.array([19, 23, 26]) - 1] + 1) == [2, 3, 6]
    assert list(depth[np.array([1, 18, 22, 33]) - 1]) == [0, 17, 5, 13]
    assert feeder_picture(result_at(load("ieee30"), {})._change) is None


def test_a_net_keeps_its_names_as_text_and_its_map_marks_buses_and_lines(tmp_path):
    name = "<script>$^$"
    sites = [{"kind": "series", "compensation": [0, 0.5]}, {"kind": "generator", "p_mw": [0, 3], "buses": [8]}]
    problem = orpd.load(feeder(line=name), sites=sites, max_changes=1)
    result = result_at(problem, {"site1.compensation": 0.25, "site2.p_mw": 2})
    write_page(tmp_path / "page.html", result)
    for page in map(Page, (result._repr_html_(), (tmp_path / "page.html").read_text("utf-8"))):
        assert "script" not in page.tags
        assert f'takes 25% off the reactance of line 0 (4-7) "{name}".' in page.text
        assert "Add a generator of 2 MW at bus 8" in page.text
    assert {"new series capacitor", "new generator"} <= texts(grid_picture(result._change))


def test_a_comparison_has_whole_places_and_kw(tmp_path):
    comparison = orpd.compare([load("feeder33-dg")], ["icoa"], runs=1, evaluations=100, out=tmp_path, jobs=1)
    (best_mw,) = comparison.summary.best
    text = Page((tmp_path / "report.html").read_text("utf-8")).text
    assert f"{1000 * best_mw:#.6g} kW" in text
    assert "site1.bus & bus & 2 & 33 &" in (tmp_path / "tables" / "feeder33-dg-loss-controls.tex").read_text("utf-8")
