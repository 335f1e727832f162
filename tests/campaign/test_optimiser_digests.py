"""Tests that edit one thing in a user's optimiser.

If the edit can change a result, the campaign must refuse to resume; otherwise it must resume.
"""

import importlib
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign.experiment import MethodRecord
from orpd_hybrid.methods.spec import parse_method
from tests.support import ROOT, load

IMPORTS = """
import abc, argparse, collections, dataclasses, enum, functools, io, logging, math, pathlib, random, re, threading
import types, numpy as np, pandas as pd
"""
HEAD = "def mine(bounds, objective, budget, seed):"


def script(before, body="pass"):
    return f"{IMPORTS}{before}\n" + (f"{HEAD}\n{textwrap.indent(body, ' ')}\n" if body else "")


def optimiser(source, file="script.py"):
    names = {"__name__": "__main__", "__file__": file}
    exec(compile(source, file, "exec"), names)
    return names["mine"]


def record(made, **options):
    return MethodRecord.of(parse_method((made, options), "mine"))


# Each edit is the code before the optimiser, and the optimiser's body. @ marks the number that is changed.
EDITS = [
    ("", "return @"),
    ("", "return 1e-30 * 0.1**@"),
    ("", "return lambda: [each in {@, 9} for each in range(3)]"),
    ("", "class Inner:\n size = @\nreturn Inner"),
    ("K = @", "return K"),
    ("K = @", "class Inner:\n size = K\nreturn Inner"),
    ("K = 10**30 + @", "return K"),
    ("K = @", "global K\nK *= 0.9\nreturn K"),
    ("K = @", "global K\nif seed: K = 0\nreturn K"),
    ("K = @\ndef get(): return K", "global K\nfirst = get()\nK = 0\nreturn first"),
    ("K = [0.3, @]", "curve = []\ncurve.append(K[1])"),
    ("K = [@]", "K.append(0)\nreturn K[0]"),
    ("K = [@]", "return K.pop()"),
    ("K, log = [@], []", "log.append(K)"),
    ("K, log = [@], {}", "log[K[0]] = 0"),
    ("K = [@]", "x = [0]\nx[0] += K[0]"),
    ("K = [@]", "alias = K\nalias.append(0)\nreturn alias"),
    ("K = [@]", "return np.append(K, 0)"),
    ("K = [[[[[[[[[[[[@]]]]]]]]]]]]", "return K"),
    ("K = {1: @}", "return K[1]"),
    ("K = {@: 1}", "return K.setdefault(1, 0)"),
    ("K = {'a': [@]}", "[].append(0)\nreturn K"),
    ("K = dict.fromkeys([@, 3 - @])", "return next(iter(K))"),
    ("K = {@}", "return K"),
    ("K = collections.deque([0], maxlen=@)", "return K"),
    ("K = collections.defaultdict(lambda: @)", "return K[0]"),
    ("K = collections.namedtuple('K', 'a')([@])", "return K.a"),
    ("K = types.MappingProxyType({'a': @})", "return K"),
    ("K = range(@)", "return K"),
    ("K = slice(@)", "return K"),
    ("K = np.zeros((@, 2 // @))", "return K"),
    ("K = np.array([None, @])", "return K"),
    ("K = np.float32(@)", "return K"),
    ("K = pd.DataFrame({'a': [@]})", "return K.a"),
    ("K = pd.Series({'a': @})", "return K.a"),
    ("K = pathlib.Path('start@.csv')", "return K"),
    ("K = np.random.default_rng(@)", "return K.random()"),
    ("K = np.random.default_rng(@).random", "return K()"),
    ("K = np.random.Generator(np.random.Philox(key=@))", "return K.random()"),
    ("K = np.ma.array([0], mask=[@ == 1])", "return K"),
    ("import pydantic\nclass K(pydantic.BaseModel):\n a: int = @", "return K().a"),
    ("K = np.random.RandomState(@)", "return K.rand()"),
    ("K = random.Random(@)", "return K.random()"),
    ("K = [np.sin, np.cos][@ - 1]", "return K(1)"),
    ("K = [math.sin, math.cos][@ - 1]", "return K(1)"),
    ("K = [np, math][@ - 1]", "return K.e"),
    ("K = np.poly1d([@, 0])", "return K(1)"),
    ("import scipy.stats\nK = scipy.stats.norm(0, @)", "return K.rvs()"),
    ("K = argparse.Namespace(inner=argparse.Namespace(a=@))", "return K.inner.a"),
    ("K = argparse.Namespace(a=@)", "K.a *= 2\nreturn K.a"),
    ("K = argparse.Namespace(a=@, b=0)", "return K.b, vars(K)"),
    ("class K(enum.Enum):\n A = @", "return K.A.value"),
    ("class E(enum.Enum):\n A = 1\n B = 2\nK = E(@)", "return K"),
    ("class K:\n _hidden = [@]", "return K._hidden"),
    ("class C:\n a = @\nK = C()", "return K.a"),
    ("class C:\n __slots__ = 'a',\nK = C()\nK.a = @", "return K.a"),
    ("class C:\n @property\n def a(self): return @\nK = C()", "return K.a"),
    ("class C:\n @staticmethod\n def a(): return @", "return C.a()"),
    ("class C:\n def get(self): return self.b\nK = C()\nK.a, K.b = 0, @", "return K.a, K.get()"),
    ("class C:\n def update(self, x): x[0] = @\nK = C()", "K.update(bounds)"),
    ("class C:\n def add(self, x): x[0] = @\nK = [C()]", "K[0].add(bounds)"),
    ("class C(dict): pass\nK = C(a=@)", "return K"),
    ("class C: pass\nK = C()\nK.log = [@]", "K.log.append(0)\nreturn vars(K)"),
    ("@dataclasses.dataclass\nclass C:\n a: list = dataclasses.field(default_factory=lambda: [@])", "return C()"),
    ("def step(a=[@]): return a", "return step()"),
    ("def step(*, a={@}): return a", "return step()"),
    ("def step(): return step.a\nstep.a = @", "return step()"),
    ("def f0(): return @\n" + "".join(f"def f{n + 1}(): return f{n}()\n" for n in range(30)), "return f30()"),
    ("@functools.cache\ndef step(): return @", "return step()"),
    ("@np.vectorize\ndef step(x): return @", "return step(0)"),
    ("import numba\n@numba.njit\ndef step(): return @", "return step()"),
    ("step = functools.partial(max, @)", "return step(0)"),
    ("steps = {'a': [lambda: @]}", "return steps['a'][0]()"),
    ("def wrap(f):\n @functools.wraps(f)\n def g(): return @ * f()\n return g\nstep = wrap(np.ones)", "step()"),
    (f"def make(k):\n {HEAD} [].append(k)\n return mine\nmine = make([@])", ""),
    ("def mine(bounds, objective, budget, seed, k={1: @}): return k", ""),
    ("def f(bounds, objective, budget, seed, k): return k\nmine = functools.partial(f, k={@})", ""),
    ("class C:\n def __call__(self, b, o, n, s): return self.k\nmine = C()\nmine.k = {@}", ""),
    ("class C:\n def run(self, b, o, n, s): return self.k\nc = C()\nc.k = @\nmine = c.run", ""),
    ("class B:\n k = [@]\nclass mine(B, abc.ABC):\n def __init__(self, b, n, s): pass\n ask = tell = len", ""),
]


def edited(before, body, number):
    source = script(before, body)
    for decorator in ("property", "staticmethod", "dataclasses", "functools", "np.", "numba"):
        source = source.replace(f"@{decorator}", f"\0{decorator}")
    return optimiser(source.replace("@", str(number)).replace("\0", "@"))


@pytest.mark.parametrize(("before", "body"), EDITS)
def test_an_edit_is_refused_and_a_repeat_is_not(before, body):
    first, again, other = (record(edited(before, body, number)) for number in (1, 1, 2))
    assert not list(first.changes(again))
    assert list(first.changes(other))


LOGS = [
    ("log = []", "log.append(seed)"),
    ("log = []", "log.append(\n (seed, budget),\n)"),
    ("log = []", "(lambda x: log.extend([x]))(seed)"),
    ("log = []", "global log\nlog += [seed]"),
    ("log = set()", "log.add(seed)"),
    ("log = {}", "log['last'] = seed"),
    ("log = {}", "log.setdefault('a', []).append(seed if seed else 1)"),
    ("log = collections.defaultdict(list)", "log[seed].append(seed)"),
    ("log = np.zeros(9)", "log[seed] = 1\nlog[:2] += 1"),
    ("calls = 0", "global calls\ncalls += 1"),
    ("calls = {'n': 0}", "calls['n'] += 1"),
    ("log = []\ndef note(x): log.append(x)", "note(seed)"),
    ("run = argparse.Namespace(log=[], calls=0, a=1)", "run.log.append(run.a)\nrun.calls += 1\nrun.last = seed"),
    ("class C:\n def note(self, x): self.log.append(x); self.n += 1\nc = C()\nc.log, c.n = [], 0", "c.note(1)"),
    ("class C:\n log = []", "C.log.append(seed)"),
    ("", "global rng\nrng = np.random.RandomState(seed)\nreturn rng.rand()"),
    ("rng = np.random.default_rng()", "rng.random()"),
    ("from numpy.random import rand\nfrom random import gauss, random", "rand(), gauss(0, 1), random()"),
    ("log = logging.getLogger('mine')", "log.debug(seed)"),
    ("log, lock = io.StringIO(), threading.Lock()", "with lock: print(seed, file=log)"),
    ("import rich.progress\nbar = rich.progress.Progress()\ntask = bar.add_task('')", "bar.advance(task)"),
    (f"def make(log):\n {HEAD} log.append(seed)\n return mine\nmine = make([])", ""),
    ("def mine(bounds, objective, budget, seed, log=[]): log.append(seed)", ""),
    ("def f(bounds, objective, budget, seed, log): log.append(seed)\nmine = functools.partial(f, log=[])", ""),
]


@pytest.mark.parametrize(("before", "body"), LOGS)
def test_an_optimiser_that_only_logs_resumes_after_it_has_run(before, body):
    mine = optimiser(script(before, body))
    first = record(mine)
    mine(None, None, 10, 3)
    assert not list(first.changes(record(mine)))
    assert not list(first.changes(record(optimiser(script(before, body)))))


def test_comments_layout_unused_settings_and_the_files_place_do_not_count():
    first = script("K = argparse.Namespace(a=1, jobs=1)", "x = max(K.a, 2)\nif x: return __file__")
    second = script(
        "# A comment.\nK = argparse.Namespace(a=1, jobs=8)\nunused = 1",
        '"""A docstring."""\n\nstep = max(  # why\n K.a,\n 2,\n)\nif step:\n return __file__',
    )
    assert not list(record(optimiser(first)).changes(record(optimiser(second, "moved/other.py"))))


@pytest.mark.parametrize("option", [{"penalty": 5}, {"repair": True}, {"polish": True}])
def test_an_option_counts(option):
    mine = optimiser(script(""))
    assert list(record(mine).changes(record(mine, **option)))


@pytest.mark.parametrize(
    ("before", "body"),
    [
        ("import my_steps", "return my_steps.step()"),
        ("import my_steps", "return getattr(my_steps, 'step')()"),
        ("", "from my_steps import step\nreturn step()"),
        ("", "import my_steps\nreturn my_steps.step()"),
    ],
)
def test_a_helper_in_another_file_counts(before, body, tmp_path, monkeypatch):
    def with_width(width, folder):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "my_steps.py").write_text(f"WIDTHS = [{width}]\ndef step(): return WIDTHS")
        monkeypatch.syspath_prepend(tmp_path / folder)
        importlib.invalidate_caches()
        try:
            return record(optimiser(script(before, body)))
        finally:
            sys.modules.pop("my_steps", None)

    first = with_width(1, "first")
    assert not list(first.changes(with_width(1, "moved")))
    assert list(first.changes(with_width(2, "edited")))


@pytest.mark.slow
def test_the_digests_are_the_same_in_another_process():
    """In another process, sets of strings iterate in another order, and every object has another address."""
    source = script(
        "class Kind(enum.Enum):\n A = 'a'\n@dataclasses.dataclass\nclass C:\n a: int = 1\n"
        "K = {'a', 'b', 'c', 'd'}, Kind.A, C(), object(), re.compile('a'), {C, Kind}",
        "return K, seed in {'x', 'y', 'z'}",
    )
    show = (
        "\nfrom orpd_hybrid.campaign.digests.optimiser_digests import optimiser_digests\nprint(optimiser_digests(mine))"
    )
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "PYTHONHASHSEED": "1"}
    shown = subprocess.run([sys.executable, "-c", source + show], env=environment, capture_output=True, text=True)
    assert shown.stdout.strip() == str(record(optimiser(source)).digests), shown.stderr


WIDTHS = [0.3, 0.1]
CURVE = []


def walk(bounds, objective, budget, seed):
    rng = np.random.default_rng(seed)
    for width in np.linspace(*WIDTHS, budget // 20):
        fitness = objective(bounds.mean(1) + width * np.ptp(bounds, axis=1) * rng.standard_normal((20, len(bounds))))
        CURVE.append(fitness.min())


@pytest.mark.slow
def test_a_folder_resumes_with_a_longer_log_but_not_with_other_widths(tmp_path, monkeypatch):
    def compare():
        return orpd.compare([load("ieee30")], [walk], runs=1, evaluations=40, jobs=1, out=tmp_path)

    compare()
    assert CURVE
    assert any("already held 1" in notice for notice in compare().notices)
    monkeypatch.setitem(globals(), "WIDTHS", [0.05, 0.01])
    with pytest.raises(orpd.InputError, match="code or options of 'walk': WIDTHS changed"):
        compare()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the digest is of Python 3.11's bytecode")
def test_the_digests_that_users_have_stored_stay_the_same():
    before = "K = [0.3, {'a': {1}}, np.ones(2), argparse.Namespace(b=1)]\nclass C:\n def step(self, k=2): return K"
    assert record(optimiser(script(before, "return C().step(np.pi)"))).digests == {
        "its code": "d8457d67f6d1e47c",
        "K": "3298694df405bef3",
    }
