"""Maps each objective to the linear expression that represents it in the convex relaxation."""

from collections.abc import Iterable

from orpd_hybrid.bounds.conic import Constraints, total
from orpd_hybrid.bounds.model.equations import Equations
from orpd_hybrid.bounds.model.formulas import RelaxedFormulas
from orpd_hybrid.bounds.model.fuel import CostForm, EmissionForm
from orpd_hybrid.bounds.model.lifting import Lifting
from orpd_hybrid.bounds.model.objectives import LIndexForm, LossForm, ObjectiveForm, VoltageDeviationForm
from orpd_hybrid.bounds.ranges import Ranges
from orpd_hybrid.core.objectives.base import Objective
from orpd_hybrid.core.objectives.fuel import Cost, Emission
from orpd_hybrid.core.objectives.l_index import LIndex
from orpd_hybrid.core.objectives.loss import Loss
from orpd_hybrid.core.objectives.own import OwnObjective
from orpd_hybrid.core.objectives.voltage_deviation import VoltageDeviation
from orpd_hybrid.core.objectives.weighted import WeightedSum

# A built-in objective that is missing from this table gets no lower bound.
OBJECTIVE_FORMS: dict[type[Objective], type[ObjectiveForm]] = {
    Loss: LossForm,
    VoltageDeviation: VoltageDeviationForm,
    LIndex: LIndexForm,
    Cost: CostForm,
    Emission: EmissionForm,
}


def has_form(objective: Objective) -> bool:
    """Return whether the convex relaxation can represent this objective as a linear expression.

    A weighted sum needs each part's expression to be proportional to that part. This excludes the L-index, because the
    relaxation represents its square. For a user's own objective, only `form_of` can tell for certain.
    """
    if type(objective) is not WeightedSum:
        return type(objective) in (*OBJECTIVE_FORMS, OwnObjective)
    return all(has_form(part) and not needs_cap(part) for _, part in objective.terms)


def needs_cap(objective: Objective) -> bool:
    return OBJECTIVE_FORMS.get(type(objective), ObjectiveForm).needs_cap


def form_of(
    objective: Objective, lifting: Lifting, equations: Equations, formulas: RelaxedFormulas, cap: float
) -> ObjectiveForm:
    """Return the objective's linear expression. Raise Unrelaxable if a user's formula in the objective has none."""
    if type(objective) is OwnObjective:
        return formulas.objective(objective.name)
    if type(objective) is not WeightedSum:
        return OBJECTIVE_FORMS[type(objective)](lifting, equations, cap)
    return SumForm([(weight, form_of(part, lifting, equations, formulas, cap)) for weight, part in objective.terms])


class SumForm(ObjectiveForm):
    """A weighted sum of objectives, as a linear expression in the convex relaxation's variables."""

    def __init__(self, terms: list[tuple[float, ObjectiveForm]]) -> None:
        self._parts = [part for _, part in terms]
        self.unit = max(weight * part.unit for weight, part in terms)
        self.form = total(part.form * (weight * part.unit / self.unit) for weight, part in terms)
        self.notices = tuple(notice for part in self._parts for notice in part.notices)

    def add_equations(self, rows: Constraints, phasors: Iterable[int]) -> None:
        phasors = list(phasors)
        for part in self._parts:
            part.add_equations(rows, phasors)

    def add_ranges(self, rows: Constraints, ranges: Ranges) -> None:
        for part in self._parts:
            part.add_ranges(rows, ranges)
