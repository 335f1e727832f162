"""Tests of a result's HTML page, its notebook display, and the picture of the grid."""

from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandapower as pp
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.core.appearance import Appearance
from orpd_hybrid.explain.worst_outages import ranked_outages
from orpd_hybrid.report.html.grid_picture import grid_picture, outage_picture
from orpd_hybrid.report.html.layout import place_nodes
from orpd_hybrid.report.html.page import write_page
from tests.explain.feeder import NAMES, day_audit, feeder, meshed_feeder
from tests.support import load, matpower_file

pytestmark = pytest.mark.slow


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def texts(picture):
    return {each.text for each in ElementTree.fromstring(picture.svg).iter()}


def places(network):
    system = orpd.load(network).system
    points, from_geodata = place_nodes(system.grid, system.replay.appearance())
    return dict(zip(system.grid.labels, points, strict=True)), from_geodata


def test_users_names_stay_text(tmp_path):
    names = {key: f"</td><script>{key}</script>$^$&amp;" for key in [*NAMES, "net"]}
    result = orpd.solve(orpd.load(feeder(**names), discrete=False))
    write_page(tmp_path / "page.html", result)
    for page in map(Page, (result._repr_html_(), (tmp_path / "page.html").read_text("utf-8"))):
        assert "script" not in page.tags
        assert [key for key in ("net", "trafo", "sgen", "mv") if names[key] not in page.text] == []
        assert page.text.index("% less loss") < page.text.index("Moved:") < page.text.index("Limits that bind")


def test_a_day_opens_with_its_energy_and_actions_and_keeps_names_as_text(tmp_path):
    name = "<script>_$^$"
    write_page(tmp_path / "page.html", day_audit((-1, -1, -2), trafo=name))
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    assert "script" not in page.tags
    order = ["MWh saved", "taps and the interface's Q over time", "Taps and shunts to switch", name, "The states."]
    assert sorted(order, key=page.text.index) == order


def test_a_page_opens_with_the_worst_outages_and_maps_the_worst(tmp_path):
    name = "<script>_$^$"
    audit = orpd.check(orpd.load(meshed_feeder(trafo=name), outages={"branches": "all"}))
    write_page(tmp_path / "page.html", audit)
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    assert "script" not in page.tags
    order = ["The worst contingencies.", name, f"The worst contingency: {name}", "Violated limits."]
    assert sorted(order, key=page.text.index) == order
    picture = outage_picture(audit._change, ranked_outages(audit._change)[0])
    assert texts(picture) >= {f"Without {name}", "out of service", "limit violated"}


def test_the_picture_marks_what_broke_moved_and_binds():
    change = orpd.solve(load("ieee30"), "ipopt")._change
    marks = {"limit violated", "limit binds", "tap moved", "shunt moved", "generator voltage moved"}
    assert texts(grid_picture(change)) >= {"Base case", "Result", "30", *marks}
    assert not texts(grid_picture(replace(change, before=change.after, start=change.controls, binding=None))) & marks


def test_the_picture_of_a_large_grid_is_small_and_names_its_worst_limit():
    audit = orpd.check(orpd.load(matpower_file("case1354pegase")))
    picture = grid_picture(audit._change)
    assert len(picture.svg) < 300_000
    assert len(list(ElementTree.fromstring(picture.svg).iter())) < 300
    assert audit.violations[0].element in texts(picture)


@pytest.mark.parametrize("from_file", [False, True])
def test_buses_stand_at_their_geodata_and_none_hides_another(from_file, tmp_path):
    net = feeder()
    pp.create_line_from_parameters(net, 7, far := pp.create_bus(net, 20, geodata=(400, 0)), 1, 0.1, 0.1, 0, 1)
    pp.to_json(net, str(path := tmp_path / "net.json"))
    at, from_geodata = places(path if from_file else net)
    assert (from_geodata, at["bus 7"] - at[f"bus {far}"]) == (True, pytest.approx(300j))
    assert (at["bus 4"] + at["bus 10"]) / 2 - at["bus 7"] == pytest.approx(-400 - 300j)
    assert 10 < abs(at["bus 4"] - at["bus 10"]) < 40


@pytest.mark.parametrize("geo", [None, "{", '{"coordinates": [NaN, 1]}', '{"coordinates": [5, 5]}'])
def test_geodata_that_is_of_no_use_gives_a_computed_layout(geo):
    net = feeder()
    net.bus["geo"] = geo
    at, from_geodata = places(net)
    assert (from_geodata, len(set(at.values())), np.isfinite(list(at.values())).all()) == (False, 3, True)


def test_a_computed_layout_keeps_neighbours_near_and_buses_apart():
    grid = load("ieee118").system.grid
    points, _ = place_nodes(grid, Appearance())
    apart = abs(points[:, None] - points)
    branch = np.median(apart[grid.branches.from_node, grid.branches.to_node])
    assert branch < np.median(apart) / 4
    assert np.median(np.sort(apart)[:, 1]) > branch / 4
