"""Tests that a comparison's tables and figures are whole, and fit a paper."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from pandapower import networks

import orpd_hybrid as orpd
from orpd_hybrid.api import rebuild
from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.report.comparison import figures, overall, tables
from orpd_hybrid.report.comparison.latex import to_latex
from orpd_hybrid.report.comparison.publish import publish
from orpd_hybrid.solutions.states import read_dispatch
from orpd_hybrid.util.tables import Table
from orpd_hybrid.workers.local import Workers
from tests.campaign.made_up import campaign_of
from tests.support import load

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[2] / "stored"
LABELS = [
    r"_$\frac{$ & 50% 狼",
    "[12] *~^<#>",
    "β=0.5 Ω Nguyễn",
    "a rather long name for an optimiser",
    *"abcdefghijklmn",
]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(figures, "problem_drawings", lambda comparison, index: ())


def many_methods(problems):
    rng = np.random.default_rng(0)
    results = [
        {label: [*(4 + order / 9 + rng.random(5)), -rng.random()] for order, label in enumerate(LABELS)}
        for _ in range(problems)
    ]
    return campaign_of(*results)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on PATH")
@pytest.mark.parametrize("columns", ["onecolumn", "twocolumn"])
def test_the_latex_builds_and_fits(tmp_path, columns):
    campaign = many_methods(2)
    comparison = Comparison(campaign)
    wide = [
        overall.results_table(comparison),
        overall.versus_table(comparison),
        overall.ranks_table(comparison),
        tables.summary_table(campaign, comparison, 0),
        tables.targets_table(comparison, 0),
        tables.pairs_table(comparison, campaign.experiment.problems[0]),
    ]
    texts = [to_latex(table, 2) for table in wide]
    texts.append(to_latex(tables.controls_table(campaign, 0)))
    # The first of these is the widest longtable, and the second has more parts than LaTeX can keep waiting.
    texts.append(to_latex(Table("long", LABELS[0], ["a"] * 9, [["-1.0000", *["0.00000"] * 8]] * 99, "r" * 9)))
    texts.append(to_latex(Table("longer", "c", ["a"], [["0" * 90]] * 2600, "r")))
    assert ["begin{longtable}" in text for text in texts[-2:]] == [True, False]
    (ranks,) = figures.rank_drawings(comparison)
    (tmp_path / "ranks.pdf").write_bytes(ranks().pdf)
    preamble = rf"\documentclass[{columns}]{{article}}\usepackage{{booktabs,graphicx,longtable}}\begin{{document}}"
    figure = r"\noindent\includegraphics[width=\columnwidth]{ranks}"
    (tmp_path / "paper.tex").write_text("\n".join([preamble, figure, *texts, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout[-2000:]
    assert not re.findall(r"Overfull.*|Float too large.*", done.stdout)


def test_figures_are_a_column_wide_with_their_fonts_embedded():
    campaign = campaign_of({"a": [4.0, 4.2, -1], "b": [5.0, 6.0, -2]})
    pictures = [drawing() for drawing in figures.problem_drawings(Comparison(campaign), 0)]
    # Every method has an infeasible run, so there is no mean.
    assert [each.name for each in pictures] == ["runs", "best", "convergence", "targets"]
    for each in pictures:
        assert b"/MediaBox [ 0 0 252 " in each.pdf
        assert (b"/FontFile2" in each.pdf, b"/Type3" in each.pdf) == (True, False)
    assert all(words in pictures[0].svg.decode() for words in ("Violation (p.u.)", "b (2/3)"))


def test_runs_are_drawn_although_none_is_feasible():
    (drawing,) = figures.problem_drawings(Comparison(campaign_of({"a": [-0.1, -3], "b": [None, None]})), 0)
    assert all(words in drawing().svg.decode() for words in ("Violation (p.u.)", "a (0/2)", "b (0/2)"))


def test_a_file_that_no_longer_holds_is_deleted(tmp_path, no_figures):
    decided = {"a": [5.0], "b": [6.0]}
    for second, is_ranked in ((decided, True), (decided | {"c": [7.0]}, False)):
        campaign = campaign_of(decided, second)
        publish(campaign, Comparison(campaign), tmp_path, Workers())
        assert len(list(tmp_path.glob("*/ranks.*"))) == (3 if is_ranked else 0)
    assert "up to 1 run each" in (tmp_path / "report.html").read_text("utf-8")


def test_an_old_folder_gives_a_whole_report(tmp_path):
    for name in ("campaign.json", "journal.jsonl"):
        shutil.copy(STORED / "campaign-own" / name, tmp_path)
    comparison = rebuild(tmp_path)
    assert list(comparison.targets.final_percent[::4]) == list(comparison.summary.success_percent)
    assert len(comparison.curves) == 200
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("An earlier release stored 4", "The base case is missing", "QG12"))


@pytest.mark.parametrize(
    ("name", "methods", "tap"),
    [("net.json", ["icoa"], r"trafo3w.6.tap\_pos (bus "), ("ieee118", None, "T8 (8-5)")],
)
def test_the_best_controls_and_the_base_case_read_back(tmp_path, no_figures, name, methods, tap):
    problem = orpd.load(STORED / name) if name.endswith(".json") else load(name)
    controls = orpd.compare(problem, methods, 1, evaluations=20, out=tmp_path, jobs=1).controls
    (path,) = tmp_path.glob("tables/*-controls.tex")
    assert tap in path.read_text()
    first = None if methods else 1  # A single method's column needs no name.
    for column, expected in ((first, controls.value[controls.method == "icoa"]), ("Base case", problem.initial)):
        np.testing.assert_allclose(read_dispatch(problem, path, column).values, expected, atol=1e-4)


def test_the_base_case_is_pandapowers():

    net = pp.from_json(STORED / "net.json")
    campaign = orpd.compare(orpd.load(net), ["icoa"], 1, evaluations=20, jobs=1)._campaign
    base = {row[0]: row[-1] for row in tables.controls_table(campaign, 0).rows}
    pp.runpp(net, numba=False)
    assert float(base["QG7"]) == pytest.approx(net.res_ext_grid.q_mvar.sum(), abs=1e-3)
    assert float(base["QG12"]) == pytest.approx(net.res_gen.q_mvar.sum(), abs=1e-3)


def test_a_feeder_without_sites_is_in_kw_as_in_a_solve():

    net = networks.case33bw()
    pp.create_shunt(net, 17, q_mvar=-0.1, step=0, max_step=4)
    campaign = orpd.compare(orpd.load(net), ["icoa"], 1, evaluations=20, jobs=1)._campaign
    loss = tables.controls_table(campaign, 0).rows[2]
    assert (loss[1], loss[-1]) == ("kW", "202.677")
