"""`orpd.solve_model`, which runs Ipopt on a Pyomo model that the user has built or changed."""

import pyomo.core as pyo

from orpd_hybrid.nlp.program import Program


def solve_model(model: pyo.ConcreteModel, **ipopt_options: float | str | bool) -> bool:
    """Solve a Pyomo model with Ipopt, from its variables' current values. pandapower does not check the solution.

    Args:
        model: The model, such as one from `build_model`. Its variables are updated only if Ipopt converges. The
            operations that it may use are listed in docs/model.md.
        **ipopt_options: Ipopt's options, such as `max_iter=100`.

    Returns:
        Whether Ipopt converged.
    """
    program = Program(model)
    solution = program.solve(program.current_values(), options=ipopt_options)
    if solution.converged:
        program.store(solution)
    return solution.converged
