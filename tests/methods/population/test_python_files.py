"""Optimisers that are named as FILE.py:NAME, and options that become keywords."""

import pickle
import shutil
import sys

import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign.experiment import MethodRecord
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.spec import parse_method
from tests.support import load

MINE = """from __future__ import annotations
from dataclasses import dataclass
import numpy as np
import helpers
np.random.seed(5)
CALLS = []

@dataclass
class Strategy:
    bounds: object
    budget: int
    seed: int
    count: int = 1
    def ask(self): return [self.bounds[:, 0]] * self.count
    def tell(self, x, fitness): print(len(fitness))

def pso(bounds, objective, budget, seed, *, share=1, how="plain", fast=False, penalty=None):
    from parts.moves import moved
    CALLS.append(seed)
    print(helpers.WORD, len(CALLS), share, how, fast, penalty)
    objective(moved(bounds, np.random.random() * share))

def needy(bounds, objective, budget, seed, size):
    objective([1 / size])

if __name__ == "__main__":
    raise SystemExit(1)
"""


@pytest.fixture
def file(tmp_path):
    folder = tmp_path / "my c++ files"
    (folder / "parts").mkdir(parents=True)
    (folder / "helpers.py").write_text("WORD = 'first'")
    (folder / "parts/__init__.py").write_text("ONE = 1")
    (folder / "parts/moves.py").write_text(
        "from . import ONE\ndef moved(bounds, share):\n    return bounds @ [ONE - share, share]"
    )
    (folder / "random.py").write_text(MINE)
    return folder / "random.py"


def run(method, seed=0):
    return search(load("ieee14"), parse_method(method), [seed], 4).best(0).controls.tolist()


def test_options_become_keywords_and_each_run_starts_afresh(file, capsys):
    method = parse_method(f"{file}:pso:share=0.5:how=ring:fast=true:penalty=0+repair")
    assert (method.label, method.penalty) == ("pso:share=0.5:how=ring:fast=True:penalty=0+repair", None)
    assert run(method, 1) == run(method, 1) != run(method, 2)
    assert capsys.readouterr() == ("", "first 1 0.5 ring True 0\n" * 3)
    assert "helpers" not in sys.modules


def test_a_class_takes_options_too(file, capsys):
    method = parse_method((f"{file}:Strategy:count=2", {"penalty": 7}))
    run(method)
    assert (method.penalty, capsys.readouterr().err) == (7, "2\n2\n")


def test_a_pair_gives_a_function_its_keywords():
    seen = []

    def mine(bounds, objective, budget, seed, inertia, move=None):
        seen.append((inertia, move))
        objective(bounds[:, 0])

    method = parse_method((mine, {"inertia": 0.7, "move": abs, "penalty": 5}))
    run(method)
    assert (method.label, method.penalty, seen) == ("mine:inertia=0.7:move=abs:penalty=5", 5, [(0.7, abs)])
    with pytest.raises(orpd.InputError, match="Did you mean 'inertia'"):
        parse_method((mine, {"inerta": 1}))


def test_a_function_that_makes_an_ask_tell_object_can_need_an_option():
    def make(bounds, budget, seed, sigma):
        raise LookupError(sigma)

    with pytest.raises(LookupError, match="7"):
        run((make, {"sigma": 7}))


def test_each_file_has_its_own_siblings_and_needs_no_disk(file, tmp_path, capsys):
    other = shutil.copytree(file.parent, tmp_path / "other")
    (other / "helpers.py").write_text("WORD = 'second'")
    sent = pickle.dumps([parse_method(f"{each}:pso") for each in (file, other / file.name)])
    shutil.rmtree(tmp_path)
    for method in pickle.loads(sent):
        run(method)
    assert [line.split()[0] for line in capsys.readouterr().err.splitlines()] == ["first", "second"]


IMPORTS = {
    "src/step.py": "sys.path.insert(0, str(Path(__file__).parent / 'src')); import step",
    "src/step/size.py": "sys.path.append(str(Path(__file__).parent / 'src')); from step import size as step",
    "step.py": "step = importlib.import_module('st' + name[2:])",
}


def with_helper(folder, helper, line, word):
    (folder / helper).parent.mkdir(parents=True, exist_ok=True)
    (folder / helper).write_text(f"WORDS = ['{word}']")
    (folder / "own.py").write_text(
        "import importlib, sys\nfrom pathlib import Path\n"
        f"def run(bounds, objective, budget, seed, name='step'):\n    {line}\n"
        "    print(step.WORDS.pop())\n    objective(bounds[:, 0])\n"
    )
    return f"a={folder / 'own.py'}:run"


@pytest.mark.parametrize("helper", IMPORTS)
def test_a_helper_that_is_found_at_run_time_is_neither_shared_nor_kept(helper, tmp_path, capsys):
    first, second = (with_helper(tmp_path / word, helper, IMPORTS[helper], word) for word in ("first", "second"))
    for method in (first, second, first):
        run(method)
    assert capsys.readouterr().err.split() == ["first", "second", "first"]


@pytest.mark.parametrize(("helper", "options"), [("step.py", ""), ("other.py", ":name=other")])
def test_the_digest_sees_a_helper_that_is_imported_by_text(helper, options, tmp_path):
    def record(word):
        text = with_helper(tmp_path, helper, "step = importlib.import_module(name)", word)
        return MethodRecord.of(parse_method(text + options))

    assert not list(record("first").changes(record("first")))
    assert f"{helper[:-3]} changed" in " ".join(record("first").changes(record("second")))


def test_the_digest_sees_siblings_and_options_but_not_the_path_or_a_rival(file, tmp_path):
    def changes(text):
        return " ".join(stored.changes(MethodRecord.of(parse_method(f"a={text}"))))

    stored = MethodRecord.of(parse_method(f"a={file}:pso"))
    moved = shutil.copytree(file.parent, tmp_path / "moved") / file.name
    moved.write_text("# A comment.\n" + MINE + "def rival(bounds, objective, budget, seed): pass\n")
    assert changes(f"{moved}:pso") == ""
    assert "share=2" in changes(f"{file}:pso:share=2")
    (file.parent / "helpers.py").write_text("WORD = 'other'")
    assert "helpers.WORD changed" in changes(f"{file}:pso")
    moves = moved.parent / "parts/moves.py"
    moves.write_text(moves.read_text().replace("ONE - share", "ONE + share"))
    assert "its code changed" in changes(f"{moved}:pso")


@pytest.mark.parametrize(
    ("rest", "helpers", "words"),
    [
        ("", "", "as random.py:NAME. Choose from: Strategy, pso, needy"),
        (":psoo", "", "Did you mean 'pso'"),
        (":CALLS", "", "'CALLS' is not a method"),
        (":pso:shar=1", "", "Did you mean 'share'"),
        (":pso:seed=1", "", "has no option 'seed'"),
        (":needy", "", "needs the option size"),
        (":needy:size=0", "", "^random.py, line 24: ZeroDivisionError"),
        (":needy:size=1", "", r"^random.py, line 24: x has shape \(1,\)"),
        (":pso", "\nx = (", "^helpers.py, line 2: SyntaxError"),
        (":pso", "import absent", "^helpers.py, line 1: ModuleNotFoundError"),
        (":pso", "raise SystemExit(3)", "^helpers.py, line 1: SystemExit"),
        (".py:pso", "", "cannot be read"),
    ],
)
def test_an_error_names_its_place(file, rest, helpers, words):
    (file.parent / "helpers.py").write_text(helpers)
    with pytest.raises(orpd.InputError, match=words):
        run(f"{file}{rest}")
