"""Random formulas on the 14-bus system, and a judge of them that uses PYPOWER and Python's own arithmetic."""

from itertools import product

import numpy as np
import pandas as pd

import orpd_hybrid as orpd
from tests.support import pypower_excess, pypower_flow

LOAD_BUSES = [4, 5, 7, 9, 10, 11, 12, 13, 14]
GEN_BUSES = [1, 2, 3, 6, 8]
FUNCTIONS = ("sum", "mean", "min", "max", "minimum", "maximum", "abs", "sqrt", "exp", "log", "sin", "cos")


def random_number(rng, depth):
    """Return an expression for a number of about the size 1, which is defined in every power flow."""
    if depth == 0:
        return str(
            rng.choice(
                [
                    f"20*(vm_pu[{rng.choice(LOAD_BUSES)}] - 1.03)",
                    f"gen_q_mvar[{rng.choice(GEN_BUSES)}]/20",
                    f"q_from_mvar[{rng.integers(1, 21)}]/10",
                    "(loss - 13.5)",
                    "5*(tvd - 0.3)",
                    "300*(lindex - 0.078)",
                    "(controls['QC9'] - initial['QC9'])/10",
                    f"{rng.choice(['sum', 'mean', 'max', 'min'])}({random_vector(rng)})",
                ]
            )
        )
    a = random_number(rng, depth - 1)
    b = random_number(rng, rng.integers(depth))
    forms = [
        *(f"({a} + {b})", f"({a} - {b})", f"{rng.uniform(-2, 2):.2f}*{a}", f"({a})*({b})", f"({a})/(2 + ({b})**2)"),
        *(f"abs({a})", f"-abs({a})", f"maximum({a}, {b})", f"minimum({a}, {b})", f"maximum({a}, 0)**2", f"({a})**2"),
        *(f"sqrt(1 + abs({a}))", f"log(1 + abs({a}))", f"exp(-abs({a}))", f"sin({a})", f"abs({a})*abs({b})"),
    ]
    return str(rng.choice(forms))


def random_vector(rng):
    forms = ["10*abs(vm_pu[load_buses] - 1.02)", "(gen_q_mvar/30)**2", "10*(vm_pu[[4, 9, 14]] - 1)"]
    return str(rng.choice([*forms, "maximum(gen_q_mvar/20 - 0.5, 0)", "10*abs(controls['T*'] - initial['T*'])"]))


def small_study(rng, continuous_controls):
    """Return the keys of a 14-bus study with 75 settings of two taps and a bank, and so many generator voltages."""
    return {
        "generators": {"buses": rng.choice(GEN_BUSES, continuous_controls, replace=False), "q_limits": False},
        "taps": [{"branches": rng.choice([8, 9, 10], 2, replace=False), "ratio": [0.92, 1.08], "step": 0.04}],
        "shunts": [{"buses": [9], "values": [0, 12, 24]}],
    }


def settings_on_a_grid(problem, points):
    """Return every combination of the steps, with `points` values of each continuous control."""
    axes = [
        np.linspace(each.lower, each.upper, points) if each.steps is None else np.asarray(each.steps)
        for each in problem.controls
    ]
    return np.array(list(product(*axes)))


def random_problem(seed):
    """Return a small problem with a random objective and constraints, and those formulas' texts.

    Each constraint's limit is a quantile of its value over the settings, so that it excludes some of them.
    """
    rng = np.random.default_rng(seed)
    keys = small_study(rng, seed % 3)
    sides = {f"c{at}": random_number(rng, rng.integers(3)) for at in range(rng.integers(3))}
    probe = orpd.load("ieee14", objectives=sides, **keys)
    flows = probe.evaluate(settings_on_a_grid(probe, 3), flows=True).flows
    constraints = {}
    for name, side in sides.items():
        relation, share = ("<=", 0.6) if rng.random() < 0.6 else (">=", 0.4)
        constraints[name] = f"{side} {relation} {np.nanquantile(getattr(flows, name), share):.4f}"
    objective = f"{random_number(rng, rng.integers(1, 4))} + 0.1*loss"
    problem = orpd.load("ieee14", "f", objectives={"f": objective}, constraints=constraints, **keys)
    return problem, objective, constraints


def brute_force(problem):
    """Return the least objective over every setting of the steps, with the continuous controls on a fine grid."""
    continuous = len(problem.controls) - len(problem.controls.stepped)
    batch = problem.evaluate(settings_on_a_grid(problem, 300 if continuous == 1 else 25))
    return batch.objective[batch.feasible].min(initial=np.inf)


class _ByPattern(dict):
    def __missing__(self, pattern):
        return np.array([value for name, value in self.items() if name.startswith(pattern.rstrip("*"))])


def pypower_names(problem, controls):
    """Return what `eval` needs to compute a formula from PYPOWER's power flow, and whether the usual limits hold."""
    flow = pypower_flow(problem, controls)
    voltages, powers = pypower_excess(problem, flow)
    names = {name: getattr(np, name) for name in FUNCTIONS} | {
        "vm_pu": pd.Series(abs(flow.voltage), range(1, 15)),
        "gen_q_mvar": pd.Series(flow.q_mvar),
        "q_from_mvar": pd.Series(flow.q_from_mvar, range(1, 21)),
        "controls": _ByPattern(controls),
        "initial": _ByPattern(zip(problem.names, problem.initial, strict=True)),
        "loss": flow.loss_mw,
        "tvd": flow.tvd_pu,
        "lindex": flow.l_index,
        "load_buses": LOAD_BUSES,
    }
    return names, voltages.max() <= 1e-6 and powers.max() <= 1e-3


def faults_of_the_default_solve(seed):
    """Return what is wrong with the default solve of one random problem, or None if that has no feasible point."""
    problem, objective, constraints = random_problem(seed)
    if (best := brute_force(problem)) == np.inf:
        return None
    result = orpd.solve(problem)
    names, holds = pypower_names(problem, result.controls)
    faults = [] if result.feasible and holds else ["it is not feasible"]
    for text in constraints.values():
        side, relation, limit = text.rsplit(" ", 2)
        if (eval(side, names) - float(limit)) * (1 if relation == "<=" else -1) > 1e-6:
            faults.append(f"PYPOWER finds {text} broken")
    if abs(eval(objective, names) - result.value) > 1e-6 * max(1, abs(best)):
        faults.append(f"PYPOWER finds {eval(objective, names)}, not {result.value}")
    if result.value > best + 1e-5 * max(1, abs(best)):
        faults.append(f"{result.value} is above brute force's {best}")
    return [f"{each}: {objective}, {constraints}" for each in faults]
