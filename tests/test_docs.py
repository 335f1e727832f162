"""Runs the examples in the docs: every `python` and `console` block of a page, in order, in one empty folder.

A block that opens with a comment naming a file (`# mine.toml`) is first saved under that name. In a `console` block,
`# status 1` after a command is its exit status, and the lines below it must appear in its output (`...` skips).
"""

import re
import runpy
import shlex
import shutil

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_in_a_page(page, cli, tmp_path, monkeypatch):
    if "fobj" in page.read_text("utf-8") and not shutil.which("octave-cli"):
        pytest.skip("This page runs a MATLAB function, and Octave is missing.")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if named := re.match(r"[#%] (\S+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text[named.end() :], encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "console":
            for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
                program, *arguments = shlex.split(command, comments=True)
                outcome, status = cli(*arguments), re.search(r"# status (\d)", command)
                assert (program, outcome.status) == ("orpd", int(status[1]) if status else 0), outcome.err
                for piece in re.split(r"\n|\.\.\.", shown):
                    assert piece.strip() in outcome.out + outcome.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_an_example_script(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
