"""A faulty formula gets an error that names the formula and the cause, and a study's text is never run."""

import math

import numpy as np
import pandas as pd
import pytest

import orpd_hybrid as orpd
from orpd_hybrid.study.keywords import from_keywords


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "is not allowed"),
        ("open('x', 'w')", "there is no function 'open'"),
        ("vm_pu.__class__", "without a dot"),
        ("np.sum(vm_pu)", "without a dot"),
        ("sum([x for x in vm_pu])", "is not allowed"),
        ("(lambda: 1)()", "is not allowed"),
        ("(x := 1)", "is not allowed"),
        ("f'{loss}'", "is not allowed"),
        ("'a' * 10", "is not allowed"),
        ("loss if tvd else 0", "is not allowed"),
        ("sum(vm_pu, axis=0)", "is not allowed"),
        ("True + 1j", "is not allowed"),
        ("loss^2", r"Write \*\*"),
        ("sum(vm_pu[1:3])", "Give a list"),
        ("loss <= 3", r"belongs under \[constraints\]"),
        ("maximum(loss)", "takes 2"),
        ("sum(vm_pu, 1)", "takes 1"),
        ("loss +", "is no expression"),
        ("loss\0", "is no expression"),
        (" ", "it is empty"),
        pytest.param("1+" * 6000 + "1", "limit is 10,000", id="long"),
        pytest.param("1+" * 4000 + "1", "more than 500 terms", id="many terms"),
        pytest.param("(" * 4000 + "1" + ")" * 4000, "nests more than", id="brackets"),
        pytest.param("-" * 9000 + "1", "nests more than", id="signs"),
        pytest.param("abs(" * 40 + "loss" + ")" * 40, "nests more than", id="calls"),
        (3.0, "Give an expression"),
    ],
)
def test_an_objectives_text_is_refused_before_any_network_is_read(text, message):
    with pytest.raises(orpd.InputError, match=f"objectives.mine: .*{message}"):
        from_keywords({"objectives": {"mine": text}})


@pytest.mark.parametrize(
    ("text", "message"),
    [("loss == 3", "Give a band"), ("loss = 3", "<= or >="), ("loss < 3", "<= or >= only"), ("loss", "needs <= or >=")],
)
def test_a_constraint_needs_an_inequality(text, message):
    with pytest.raises(orpd.InputError, match=f"constraints.mine: .*{message}"):
        from_keywords({"constraints": {"mine": text}})


@pytest.mark.parametrize("name", ["loss", "vm_pu", "sum", "loss_mw", "a b", "1st", "lambda", "_x"])
def test_an_objectives_name_must_be_free_and_usable_in_a_sum(name):
    with pytest.raises(orpd.InputError, match=f"'{name}'"):
        from_keywords({"objectives": {name: "tvd"}})


def fails(flow):
    return flow.loss / {}["key"]


FAULTY_OBJECTIVES = {
    "name": ("sum(vm_p)", "no quantity 'vm_p'. Did you mean 'vm_pu'"),
    "attribute": (lambda flow: flow.voltage, "line .* of test_errors.py.*no quantity 'voltage'"),
    "bus": ("vm_pu[15]", "no bus 15"),
    "position": (lambda flow: (flow.vm_pu - 1)[0], "no bus 0"),
    "slice": (lambda flow: np.sum(flow.vm_pu[:5]), "A slice could mean"),
    "generator": ("gen_q_mvar[4]", "no generator bus 4"),
    "branch": ("p_from_mw[21]", "no branch 21"),
    "control": ("controls['QC8']", "no control 'QC8'. Did you mean 'QC9'"),
    "pattern": ("sum(controls['X*'])", "No control matches"),
    "unrated": ("max(loading_percent)", "no branch has a rating"),
    "no_data": ("emission", "no emission curves"),
    "vector": ("vm_pu - 1", "gives 14 numbers"),
    "lengths": ("sum(vm_pu + gen_q_mvar)", "5 and 14 entries"),
    "penalty": ("sum(max(vm_pu - 1.05, 0))", r"use maximum\(\)"),
    "mask": ("sum(vm_pu[vm_pu > 1])", "cannot depend on the power flow"),
    "series": (lambda flow: np.sum(pd.Series(1.0, [14, *range(1, 14)]) - flow.vm_pu), "pairs 1 with 14"),
    "among": (lambda flow: flow.loss * (4 in flow.from_bus), "could ask for"),
    "nan": ("sqrt(-loss)", "is NaN"),
    "huge": ("9**9**9**9", "is infinite"),
    "raises": (fails, r"line .* of test_errors.py, `return flow.loss / .*KeyError"),
    "nothing": (lambda flow: None, "returns 'None'"),
    "truth": (lambda flow: flow.loss > 3, "True or False"),
    "circle": ("circle + 1", "defined by itself"),
}
FAULTY_CONSTRAINTS = {
    "matrix": (lambda flow: np.ones((2, 2)), r"shape \(2, 2\)"),
    "empty": (lambda flow: flow.vm_pu[[]], "no entries"),
    "undefined": ("log(1.05 - vm_pu) <= 0", "for bus 1, is NaN"),
    "order": ("gen_q_mvar[[8, 6, 3, 2, 1]] <= gen_q_max_mvar", "pairs 8 with 1"),
    "truths": (lambda flow: np.concatenate([flow.vm_pu >= 1.2, [flow.loss]]), "count as 0 or 1"),
    "sides": ("vm_pu <= [1, 2]", "2 and 14 entries"),
}


def test_every_fault_of_the_formulas_is_listed_at_once():
    tables = {"objective": FAULTY_OBJECTIVES, "constraint": FAULTY_CONSTRAINTS}
    keys = {f"{kind}s": {name: each[0] for name, each in table.items()} for kind, table in tables.items()}
    with pytest.raises(orpd.InputError) as caught:
        orpd.load("ieee14", **keys)
    for kind, table in tables.items():
        for name, (_, message) in table.items():
            assert caught.match(f"{kind} '{name}'.*{message}")


def test_an_unknown_objective_is_told_the_studys_own_names(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('extends = "ieee14"\nobjective = "loss + 2*targt"\n[objectives]\ntarget = "tvd"\n')
    with pytest.raises(orpd.InputError, match=r"mine\.toml: objective: .* 'targt'\. Did you mean 'target'"):
        orpd.load(path)


def test_an_exception_during_a_search_names_its_line():
    def fragile(flow):
        return math.sqrt(flow.vm_pu[14] - 1.0)

    problem = orpd.load("ieee14", fragile)
    with pytest.raises(orpd.InputError, match=r"objective 'fragile', at line .*math\.sqrt.*ValueError") as caught:
        orpd.solve(problem, "icoa", evaluations=200)
    assert isinstance(caught.value.__cause__, ValueError)


@pytest.mark.parametrize("evaluator", ["fast", "pandapower"])
def test_a_candidate_at_which_a_formula_is_nan_is_never_good(evaluator):
    root = "sqrt(controls['QC9'] - 10)"
    problem = orpd.load("ieee14", "f", objectives={"f": root}, constraints={"c": f"{root} <= 5"})
    x = np.tile(problem.initial.round(2), (2, 1))
    x[1, problem.names.index("QC9")] = 5
    batch = problem.evaluate(x, evaluator)
    assert batch.objective.tolist() == pytest.approx([3, np.inf])
    assert batch.feasible.tolist() == [True, False]
