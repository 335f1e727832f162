"""Adds a study's own objectives and constraints to the System of an operating state, in every network format."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from orpd_hybrid.core.formulas.source import Source
from orpd_hybrid.core.formulas.traced import Formulas
from orpd_hybrid.core.formulas.tracing import Sample, Tracer, names_read, with_formulas
from orpd_hybrid.core.readings import Quantities
from orpd_hybrid.core.system import System
from orpd_hybrid.errors import InputError, refuse_if_any
from orpd_hybrid.flow.evaluator import Evaluator
from orpd_hybrid.study.schema import Study


def with_own_formulas(system: System, study: Study, place: str) -> System:
    """Trace the study's [objectives] and [constraints] on the system. Raise one InputError that lists every fault."""
    if not (study.objectives or study.constraints):
        return system
    tracer = Tracer(system, sample_of(system), study.objectives)
    findings = []
    objectives = {}
    constraints = []
    cause: BaseException | None = None
    for name in study.objectives:
        try:
            objectives[name] = tracer.objective(name)
        except InputError as error:
            findings.append(str(error))
            cause = error.__cause__
    for name, source in study.constraints.items():
        try:
            constraints.append(tracer.constraint(name, source))
        except InputError as error:
            findings.append(str(error))
            cause = error.__cause__
    try:
        refuse_if_any(place, findings)
    except InputError as error:
        raise error from cause  # An exception in the user's function keeps its traceback.
    return replace(with_formulas(system, objectives, constraints), notices=(*system.notices, *tracer.notices))


def sample_of(system: System) -> Sample:
    """Return the power flow at the network's own settings, or its starting voltages if that power flow diverges."""
    grid = replace(system.grid, formulas=Formulas())
    controls = system.controls
    flows = Evaluator(grid, controls, system.limits).run(controls.initial[None], l_index=True, voltages=True)
    converged = flows.converged[0]
    solved = Quantities.at(grid, controls, controls.initial, flows.voltage[0] if converged else grid.voltage)
    solved.loss_mw = flows.loss_mw[0] if converged else abs(solved.p_flow.sum()) * grid.base_mva
    solved.l_index = flows.l_index[0] if converged else np.float64(0.5)
    return Sample(system, solved)


def with_names_read(study: Study, system: System) -> Study:
    """Return the study with a record of the quantities, such as "cost", that each objective function reads.

    Those names decide whether active power is dispatched, so they are needed before the final System is built.
    """
    sample = sample_of(system)
    objectives = {
        name: each if each.is_text else Source(each.function, names_read(each, system, study.objectives, sample))
        for name, each in study.objectives.items()
    }
    return study.model_copy(update={"objectives": objectives})


def with_frozen_functions(study: Study, base: System) -> Study:
    """Return the study with copies of the functions that were traced on `base`, the System of the network itself.

    Each operating state traces the functions again when it is first needed. The copies make them mean the same then,
    even if the caller has since changed a variable that they use.
    """
    called = [box.source for formula in base.grid.formulas.every_formula for box in formula.black_boxes]

    def frozen(sources: Mapping[str, Source]) -> dict[str, Source]:
        return {name: each if each.is_text or each in called else each.frozen() for name, each in sources.items()}

    return study.model_copy(update={"objectives": frozen(study.objectives), "constraints": frozen(study.constraints)})
