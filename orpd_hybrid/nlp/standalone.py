"""`orpd.solve_model`: Ipopt on a Pyomo model that the user has built or changed."""

import pyomo.core as pyo

from orpd_hybrid.nlp.program import Program


def solve_model(model: pyo.ConcreteModel, **ipopt_options: float | str | bool) -> bool:
    """Solve from the variables' current values. Only if Ipopt converges are they updated, and True returned."""
    program = Program(model)
    solution = program.solve(program.current_values(), options=ipopt_options)
    if solution.converged:
        program.store(solution)
    return solution.converged
