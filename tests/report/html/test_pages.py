import csv
import re
import shutil
from xml.etree import ElementTree

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.report.comparison.latex import to_latex
from orpd_hybrid.report.html.page import write_page
from orpd_hybrid.util.tables import Table
from tests.support import load

STUDY, LABELS = "../<b>net</b>", ["<img src=x onerror=a()>", "=1+1", r"_$\frac{$ & 50% 狼"]
QUIET = "gpu quic background-networking component-update sync"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out, methods = tmp_path_factory.mktemp("report") / "out", dict(zip(LABELS, ["icoa", "ssa", "ipopt"], strict=True))
    orpd.compare({STUDY: load("ieee30")}, methods, 5, evaluations=600, out=out, jobs=1)
    return out


@pytest.mark.slow
def test_figures_and_tables_are_files_inside_the_folder(folder):
    assert [path.name for path in folder.parent.iterdir()] == ["out"]
    for name in ("convergence", "mean", "best", "runs", "voltages", "generators"):
        assert (folder / "figures" / f"b-net-b-loss-{name}.pdf").read_bytes().startswith(b"%PDF")
        texts = {text.text for text in ElementTree.parse(folder / "figures" / f"b-net-b-loss-{name}.svg").iter()}
        assert texts >= set(LABELS)
    for name in ("summary", "targets", "tests", "controls"):
        text = (folder / "tables" / f"b-net-b-loss-{name}.tex").read_text("utf-8")
        assert r"\_\$\textbackslash{}frac\{\$ \& 50\% 狼" in text
        assert len({line.count(" & ") for line in text.splitlines() if line.endswith(r"\\")}) == 1


@pytest.mark.slow
def test_a_label_is_no_formula(folder):
    for name in ("runs", "controls", "summary", "times", "tests", "ranks", "curves", "targets"):
        with (folder / f"{name}.csv").open(encoding="utf-8", newline="") as stream:
            assert "'=1+1" in {row["method"] for row in csv.DictReader(stream)}


@pytest.mark.slow
def test_report_rebuilds_every_file_from_the_journal(folder, tmp_path, cli):
    for name in ("campaign.json", "journal.jsonl"):
        shutil.copy(folder / name, tmp_path)
    assert cli("report", tmp_path).status == 0
    for path in folder.rglob("[!.]*.*"):
        assert (tmp_path / path.relative_to(folder)).read_bytes() == path.read_bytes(), path.name


def test_a_long_table_breaks_across_pages():
    short, long = (to_latex(Table("t", "c", ["a", "b"], [["[x]", "-1"]] * rows, "lr")) for rows in (1, 99))
    assert r"{[}x{]} & $-$1 \\" in short
    assert (r"\begin{longtable}" in short, r"\begin{longtable}" in long) == (False, True)


@pytest.mark.slow
def test_the_page_of_a_solve(cli, tmp_path):
    page = tmp_path / "page.html"
    result = cli("solve", "ieee30", "--method", "ipopt", "--continuous", "--bound", "--report", page, "--json").json
    assert 0.98 * result["value"] < result["bound"] < result["value"]
    assert result["proven_gap_percent"] == pytest.approx(100 * (1 - result["bound"] / result["value"]))
    for words in ("Feasible. Loss 4.5128", "Proven gap", f">{result['controls']['VG2']:.5f}<"):
        assert words in page.read_text("utf-8")
    assert not re.search(r">-?\d+\.\d{9}", page.read_text("utf-8"))


@pytest.mark.slow
def test_the_page_of_an_audit_says_no_first(tmp_path):
    write_page(tmp_path / "page.html", orpd.check(load("ieee57"), claims={"loss": "20.0"}))
    page = (tmp_path / "page.html").read_text("utf-8")
    assert 'headline bad">Not feasible' in page
    assert all(words in page for words in ("A claim is not reproduced", "load voltage", "bus 31"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_in_a_browser(folder, tmp_path):
    from playwright.sync_api import sync_playwright

    alone, requests, complaints = tmp_path / "report.html", [], []
    shutil.copy(folder / "report.html", alone)
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{part}" for part in QUIET.split())]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(alone.as_uri())
        assert page.locator("h2").all_inner_texts() == ["Findings", f"{STUDY}, loss", "To repeat it"]
        assert page.locator(".summary td:first-child").all_inner_texts() == LABELS
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
        page.get_by_text("The best controls").click()
        assert not page.locator(".controls").is_visible()
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
    assert ([url for url in requests if not url.startswith("data:")], complaints) == ([alone.as_uri()], [])
