"""Optimisers that are MATLAB functions. Real Octave runs them."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.campaign.experiment import MethodRecord
from orpd_hybrid.methods.population.matlab import session
from orpd_hybrid.methods.population.matlab.sources import Code
from orpd_hybrid.methods.population.search import search
from orpd_hybrid.methods.spec import parse_method
from orpd_hybrid.workers.program import close_idle_programs
from tests.support import load

HEAD = "function [best, at, curve] = {name}(N, T, lb, ub, dim, fobj)\n"
BLIND = "for k = 1:N * T, fobj(lb + rand(1, dim) .* (ub - lb)); end"


def with_octave(test):
    return pytest.mark.slow(pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is missing")(test))


@pytest.fixture(scope="module", autouse=True)
def close_octave_at_the_end():
    yield
    close_idle_programs()


@pytest.fixture
def function(tmp_path):
    def write(body, name="mine", head=HEAD):
        path = tmp_path / "my files" / f"{name}.m"
        path.parent.mkdir(exist_ok=True)
        path.write_text(head.format(name=name.rpartition("/")[2]) + body + "\nend\n")
        return path

    return write


def run(method, seed=0, budget=20):
    """Return the evaluations and the best controls of one run. Octave is kept for the next."""
    board = search(load("ieee14"), parse_method(method), [seed], budget)
    return int(board.used[0]), board.best(0).controls.tolist()


def helpers_of(pid):
    children = psutil.Process(pid).children(recursive=True)
    return [each for each in children if each.is_running() and is_a_helper(each)]


def is_a_helper(process):
    try:
        return "octave" in process.name() or any(word.endswith("guard.py") for word in process.cmdline())
    except psutil.NoSuchProcess:
        return False


@with_octave
def test_the_arguments_and_the_fitness_arrive_unrounded(function, capsys):
    path = function("fprintf('%.17g ', N, T, dim, size(lb), lb, ub, fobj(lb + (ub - lb) / 3));")
    found = []
    run(lambda bounds, objective, budget, seed: found.append(objective(bounds[:, 0] + np.ptp(bounds, axis=1) / 3)))
    assert run(orpd.matlab(path, population=7), budget=50)[0] == 1
    problem = load("ieee14")
    count = len(problem.names)
    printed = capsys.readouterr()
    assert list(map(float, printed.err.split())) == [7, 8, count, 1, count, *problem.lower, *problem.upper, *found]
    assert printed.out == ""


@with_octave
@pytest.mark.parametrize(
    "body",
    [
        "while true, feval(fobj, lb'); end",
        "while true, try, fobj(lb); catch, end, end",
        "while true, assert(size(fobj(repmat(lb, 3, 1))), [3, 1]); end",
        "while true, assert(size(fobj(repmat(lb', 1, 3))), [1, 3]); end",
        "while true, assert(fobj(lb + 1i) == fobj(lb) && fobj(lb * NaN) == 1e30); fobj(single(lb) * Inf); end",
        "for k = 1:20, fobj(lb); end, writetable(1)",
        "clc; close all; figure; h = plot(1:3); set(h, 'Color', 'r'); ax = gca; ax.FontSize = 9; hold on; drawnow\n"
        "w = waitbar(0, 'x'); pause; keyboard; fclose('all'); fprintf('<orpd> no end of line'); delete(w)\n" + BLIND,
        "lb = lb * ones(1, dim); ub = ub * ones(1, dim);\n" + BLIND,
    ],
)
def test_the_budget_is_exact(function, body, monkeypatch):
    monkeypatch.setattr(session, "_GRACE_SECONDS", 0.3)
    assert run(function(body))[0] == 20


@with_octave
def test_a_python_optimiser_can_call_one_with_its_own_objective_and_budget(function):
    endless = orpd.matlab(function("while true, fobj([lb; ub]); end"))
    seen = []

    def both(bounds, objective, budget, seed):
        endless(bounds, lambda x: seen.append(x) or objective(x), 5, seed)
        endless(bounds, objective, 7, seed)

    assert (run(both)[0], len(seen)) == (12, 5)


@with_octave
def test_a_run_depends_on_its_seed_alone(function):
    function("persistent calls; calls(end + 1) = 1; n = numel(calls); mlock", "count", "function n = count()\n")
    path = function(
        "global seen; seen(end + 1) = 1; assert(numel(seen) == 1 && count() == 1 && ~exist('left.txt', 'file'));\n"
        "assert(~evalin('base', 'exist(''kept'')')); assignin('base', 'kept', 1); fclose(fopen('left.txt', 'w'));\n"
        "rng('shuffle'); rand('seed', sum(100 * clock)); randn('state', 0); cd('..');\n"
        "RandStream.setGlobalStream(RandStream('mt19937ar', 'seed', 1));\n"
        "fobj(lb + (ub - lb) .* (rand(1, dim) + rande + abs(randn) + randg(1) + randp(3) + randi(3)) / 20); clear all"
    )
    first, other, again = (run(path, seed) for seed in (1, 2**40 + 1, 1))
    assert first == again != other


@with_octave
def test_bounds_are_scaled_for_a_function_that_takes_a_row_for_a_scalar(function):
    path = function("if size(ub,1)==1\n ub=ones(dim,1)*ub;\nend\nfor j = 1:dim, x(j) = ub(j); end\nfobj(x);")
    upper = pytest.approx(load("ieee14").upper.tolist())
    assert run(path)[1] == upper
    assert run(f"{path}:bounds=column")[1] == upper
    assert run(f"{path}:bounds=row")[1] != upper
    path.write_text(path.read_text().replace("fobj(x)", "ones(1, dim) * ub(1, :)'; fobj(x)"))  # This needs a row.
    assert run(path)[1] == upper


@with_octave
def test_bounds_are_scaled_for_a_function_that_reads_only_the_first_range(function):
    assert run(function("fobj(ub(1) * ones(1, dim));"))[1] == pytest.approx(load("ieee14").upper.tolist())


@with_octave
def test_further_parameters_are_options_and_max_fes_gets_the_budget(function, capsys):
    head = "function other_name(N, MaxFEs, lb, ub, dim, fobj, Run_no, how)\n"
    path = function("fprintf('%d %g %s', MaxFEs, Run_no, how); fobj(lb);", "EO (1)", head)
    run(f"{path}:how=it's:Run_no=0.5", budget=2)
    assert capsys.readouterr().err == "2 0.5 it's"
    with pytest.raises(orpd.InputError, match=r"EO \(1\).m, line 2: 'Run_no' undefined. Give that parameter"):
        run(path)


@with_octave
@pytest.mark.parametrize("encoding", ["gbk", "utf-8-sig", "utf-16"])
def test_encodings_and_line_ends(function, encoding):
    path = function(f"disp('初始化'); % 参数\n{BLIND}")
    path.write_bytes(("% 灰狼\n" + path.read_text()).replace("\n", "\r\n").encode(encoding))
    assert run(path)[0] == 20


@with_octave
@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("fobj(lb);\nhelper(1);", r"^helper.m, line 2, called from mine.m, line 3: .*\(5\): out of bound"),
        ("x = 1;\nx = (2;", "mine.m: parse error near line 3 of file mine.m"),
        ("initialization(N);", "mine.m, line 2: 'initialization' undefined. If it is a function, put"),
        ("fobj([1, 2]);", r"mine.m, line 2: fobj got an array of size \[1 2\]"),
        ("fobj(lb); input('n? ');", "mine.m, line 2: it asks for input"),
        ("fobj(lb); exit", "mine.m, line 2: it calls exit"),
        ("fobj(lb); lb * ub;", "line 2: .* give the option bounds=scalar"),
        ("fobj(lb * NaN);", "held NaN"),
        ("", "never called the objective"),
        ("fobj(lb); kill(getpid(), 9);", "crashed or was killed"),
        ("fobj(lb); while true, disp(1); end", "did not call fobj for 0.7 s"),
    ],
)
def test_a_failure_names_its_place(function, body, words):
    function("y = x(5);", "helper", "function y = helper(x)\n")
    with pytest.raises(orpd.InputError, match=words):
        run(orpd.matlab(function(body), timeout=0.7 if "0.7" in words else 60))


@with_octave
def test_a_hang_ends_at_the_time_limit_with_the_best_so_far(function, monkeypatch):
    monkeypatch.setattr(session, "_GRACE_SECONDS", 0.5)
    result = orpd.solve(load("ieee14"), str(function("fobj(ub); pause(600);")), time_limit=0.3)
    assert (result.evaluations, list(result.controls.values())) == (1, load("ieee14").upper.tolist())
    assert helpers_of(os.getpid()) == []


@with_octave
def test_the_stand_ins_for_toolboxes_have_the_right_moments(function, capsys):
    from scipy import stats

    expected = {
        "normrnd(2, 3, 1, n)": stats.norm(2, 3),
        "random('Normal', 2 + zeros(n, 1), 3)": stats.norm(2, 3),
        "unifrnd(-1, 3, [n, 1])": stats.uniform(-1, 4),
        "unidrnd(4, n, 1)": stats.randint(1, 5),
        "exprnd(2, n, 1)": stats.expon(0, 2),
        "gamrnd(2, 3, n, 1)": stats.gamma(2, 0, 3),
        "betarnd(2, 5, n, 1)": stats.beta(2, 5),
        "trnd(9, n, 1)": stats.t(9),
        "randsample([0, 1], n, true, [3, 1])": stats.bernoulli(0.25),
        "lhsdesign(n, 1)": stats.uniform(),
    }
    exact = "assert([pdist2([0 0; 3 0], [3 4])', mink([3 1 2], 2), maxk([3 1 2], 1), logsig(0)], [5 4 1 2 3 0.5]);"
    lines = [f"r = {each}; fprintf('%g %g ', mean(r), std(r));" for each in expected]
    run(function("\n".join(["n = 40000;", exact, *lines, BLIND])))
    moments = [figure for each in expected.values() for figure in (each.mean(), each.std())]
    assert list(map(float, capsys.readouterr().err.split())) == pytest.approx(moments, rel=0.025, abs=0.015)


@with_octave
def test_a_campaign_uses_one_octave_and_leaves_none(function, capsys):
    path = function(f"disp(getpid());\n{BLIND}")
    methods = [f"{path}:population=5", f"helped={path}+repair+polish"]
    runs = orpd.compare(load("ieee14"), methods, 2, evaluations=12, jobs=1).runs
    assert list(runs.method.unique()) == ["mine:population=5", "helped+repair+polish"]
    assert list(runs.evaluations) == [12] * 4
    processes = capsys.readouterr().err.split()
    assert (len(processes), len(set(processes)), helpers_of(os.getpid())) == (4, 1, [])


@with_octave
def test_it_runs_where_its_files_are_missing(function):
    function("x = lb + (ub - lb) .* load('share.txt');", "point", "function x = point(lb, ub)\n")
    path = function("fobj(point(lb, ub));")
    (path.parent / "share.txt").write_text("1")
    sent = pickle.dumps(orpd.matlab(path))
    shutil.rmtree(path.parent)
    assert run(pickle.loads(sent))[1] == pytest.approx(load("ieee14").upper.tolist())


@with_octave
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_nothing_is_left_when_python_is_killed(tmp_path, ending):
    script = (
        "import math, os\nfrom orpd_hybrid.workers.program import borrowed_program\n"
        "with borrowed_program(('octave-cli', '--eval', 'disp(1); fflush(1); while 1, end'), '.') as program:\n"
        "    program.read_line(math.inf); os.mkdir(program.scratch_prefix); print(flush=True)\n"
        "    program.read_line(math.inf)\n"
    )
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n" + script
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with subprocess.Popen([sys.executable, "-c", script], **options) as python:
        python.stdout.readline()
        helpers = helpers_of(python.pid)
        python.send_signal(ending)
    assert len(helpers) == 2
    give_up = time.monotonic() + 20
    while any(map(is_alive, helpers)):
        assert time.monotonic() < give_up
        time.sleep(0.02)
    assert ending == signal.SIGINT or list(tmp_path.iterdir()) == []


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_the_digest_sees_what_the_function_uses_and_nothing_else(function, tmp_path):
    def changes(path):
        return " ".join(stored.changes(MethodRecord.of(parse_method(f"a={path}"))))

    helper = function("x = 1;", "helper")
    path = function("% It beats WOA.\nDE = helper(N); disp('PSO'); s.GA = DE';")
    stored = MethodRecord.of(parse_method(f"a={path}"))
    for rival in ("WOA", "DE", "PSO", "GA", "N"):
        function("", rival)
    moved = shutil.copytree(path.parent, tmp_path / "moved") / path.name
    assert changes(path) == changes(moved) == changes(f"{path}:timeout=5") == ""
    assert "population=30 there" in changes(f"{path}:population=9")
    helper.write_text(helper.read_text().replace("1", "2"))
    assert "helper.m changed" in changes(path)
    moved.write_text(moved.read_text().replace("(N)", "(T)"))
    assert "its code changed" in changes(moved)


def test_the_files_that_a_function_uses(function):
    path = function("addpath(genpath('lib')); feval(['move' num2str(1)]); hidden(); pack.f(); load table\nx = deep;")
    for name in ("lib/a/deep.m", "move1.m", "private/hidden.m", "+pack/f.m", "table.mat", "lib/unused.m", "mover.m"):
        (path.parent / name).parent.mkdir(parents=True, exist_ok=True)
        (path.parent / name).touch()
    assert set(orpd.matlab(path).files) == {"mine.m", "deep.m", "move1.m", "hidden.m", "+pack/f.m", "table.mat"}
    path = function("addpath(fullfile(fileparts(mfilename('fullpath')), 'lib', 'a'));\nx = deep;")
    assert set(orpd.matlab(path).files) == {"mine.m", "deep.m"}


@pytest.mark.parametrize(
    ("text", "calls"),
    [
        ("y = a' * b' % c", "a b"),
        ("y = [a 'b % ' c]; d", "a c d"),
        ("levy = levy(3); [u, v(w)] = levy", "levy w"),
        ("%{\na\n%}\nb ... c\n(d)", "b d"),
        ("function f(a)\na, g, b = 1\nfunction y = g()\nb", "b"),
        ("if better(1) x = 1; end", "if better x end"),
        ("for k = 1:n, k == m, end", "n m end"),
    ],
)
def test_the_calls_in_a_text(text, calls):
    assert Code(text).calls == set(calls.split())


@pytest.mark.parametrize(
    ("head", "options", "words"),
    [
        ("clc; clear\n", "", "does not begin with a function"),
        ("function x = f(fobj, lb, ub)\n", "", r"takes \(fobj, lb, ub\), but is called as"),
        ("function x = f(N, T, ub, lb, dim, fobj)\n", "", "but is called as"),
        ("function x = f(Max_iter, SearchAgents_no, lb, ub, dim, fobj)\n", "", "but is called as"),
        ("function x = f(N, T, dim, Lower_bound, Upper_bound, fobj)\n", "", "but is called as"),
        (HEAD, ":populaton=3", "Did you mean 'population'"),
        (HEAD, ":population=0", "whole number"),
        (HEAD, ":bounds=rows", "Did you mean 'row'"),
        (HEAD, ":timeout=soon", "positive number"),
        ("function f(N, T, lb, ub, dim, fobj, a, b)\n", ":b=1", "give the option a too"),
        (HEAD, ".m", "cannot be read"),
    ],
)
def test_a_bad_function_or_option_is_refused(function, head, options, words):
    with pytest.raises(orpd.InputError, match=words):
        parse_method(f"{function('', head=head)}{options}")


def test_a_missing_octave_is_named(function, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(orpd.InputError, match="needs Octave or MATLAB"):
        orpd.solve(load("ieee14"), str(function(BLIND)))
