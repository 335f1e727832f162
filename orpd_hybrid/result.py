"""The result that `solve` returns, and its JSON form."""

import json
import os
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from orpd_hybrid.core.binding import BindingLimit
from orpd_hybrid.core.operation.outage import LostSupply, OutageKey
from orpd_hybrid.core.operation.security import Security
from orpd_hybrid.core.replay import Replay
from orpd_hybrid.core.states import Condition
from orpd_hybrid.core.violation import UNSUPPLIED_LOAD, NotJudged, Violation
from orpd_hybrid.errors import abridge
from orpd_hybrid.explain.change import Change
from orpd_hybrid.nlp.versions import versions
from orpd_hybrid.problem import Problem, working_copy
from orpd_hybrid.tables.writing import write_table
from orpd_hybrid.util.arrays import Floats
from orpd_hybrid.util.files import write_atomically
from orpd_hybrid.verify.switching import off_set_point_notice
from orpd_hybrid.verify.verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
ABOUT_ZERO = 1e-6


@dataclass(frozen=True)
class Stage:
    """One stage of a solve, such as the relaxation or the rounding."""

    name: str
    """What the stage does."""
    value: float | None
    """The best objective value when the stage ended or, for the relaxation, its continuous optimum."""
    feasible: bool
    """Whether the point with that value is feasible."""
    seconds: float
    """How long the stage took."""
    evaluations: int = 0
    """The number of candidates that a search evaluated."""
    ipopt_solves: int = 0
    """The number of times that Ipopt was run."""
    note: str = ""
    """A remark on how the stage went. It may be empty."""


@dataclass(frozen=True)
class BestOfCount:
    """The best dispatch that was found with at most `count` changes and devices, as pandapower judges it."""

    count: int
    """The most changes and devices that were allowed."""
    value: float | None
    """The objective's value, or None if the power flow does not converge."""
    feasible: bool
    """Whether every enforced limit holds."""
    controls: dict[str, float]
    """Each control's value, by name."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dispatch:
    """A setting of all the controls.

    `value`, `metrics`, `violations` and `feasible` come from pandapower's power flow at exactly these controls.
    """

    problem: Problem
    """The problem that this is a dispatch of."""
    controls: dict[str, float]
    """Each control's value in its own unit, by name."""
    reference: float | None
    """Ipopt's optimum with continuous controls, or None if there is none. It is local, and not a proven bound."""
    notices: tuple[str, ...]
    """Sentences on what was assumed, left fixed or left out."""
    _verdict: Verdict
    _security: Security | None = None

    @property
    def value(self) -> float | None:
        """The objective's value, or None if the power flow does not converge."""
        return self._verdict.value(self.problem.objective_function)

    @property
    def feasible(self) -> bool:
        """Whether pandapower's power flow converges and every enforced limit holds, in every state and contingency."""
        return self._verdict.feasible

    @property
    def metrics(self) -> dict[str, float | None]:
        """The value of every objective that the study has the data for, such as `loss_mw`, `tvd_pu` and `l_index`."""
        return dict(self._verdict.metrics)

    @property
    def violations(self) -> list[Violation]:
        """The violated limits, including those that the study does not enforce."""
        return list(self._verdict.violations)

    @property
    def curtailment_mw(self) -> dict[str, float]:
        """How far each dispatched sgen, wind or solar unit is below its highest output, by the name of its control.

        Over several states, this is the weighted mean.
        """
        return dict(self._verdict.curtailment_mw)

    @property
    def not_judged(self) -> list[NotJudged]:
        """The outages and the network's controllers that were not checked, so that `feasible` says nothing of them."""
        return list(self.problem.states.base.not_judged)

    @property
    def _left_out(self) -> str:
        """A clause for the repr that says what "feasible" does not cover. It is empty if there is nothing to say."""
        kinds = [each.kind for each in self.violations if not each.enforced]
        parts = []
        if broken := sum(kind != UNSUPPLIED_LOAD for kind in kinds):
            parts.append(f"past {broken} limit(s) not enforced")
        if UNSUPPLIED_LOAD in kinds:
            parts.append("load is cut off")
        if self.not_judged:
            parts.append(f"{len(self.not_judged)} outage(s) or controller(s) not judged")
        return f", but {', and '.join(parts)}" if self.feasible and parts else ""

    @property
    def gap_percent(self) -> float | None:
        """100 (value - reference) / abs(reference), or None if either is missing or the reference is about 0."""
        return gap_percent(self.value, self.reference)

    @property
    def _x(self) -> Floats:
        return np.array([self.controls[name] for name in self.problem.states.names])

    @property
    def _change(self) -> Change:
        return replace(Change.from_the_network(self.problem, self.controls, self._verdict), security=self._security)

    @property
    def controls_frame(self) -> "pd.DataFrame":
        """Each control with its name, its range, and its setting before and after."""
        from orpd_hybrid.explain.frames import controls_frame

        return controls_frame(self._change)

    @property
    def buses_frame(self) -> "pd.DataFrame":
        """Each energised bus with its name, its voltage limits, and pandapower's voltage before and after."""
        from orpd_hybrid.explain.frames import buses_frame

        return buses_frame(self._change)

    @property
    def generators_frame(self) -> "pd.DataFrame":
        """Each bus with a source, the slack included, with its name, its Q limits, and pandapower's P and Q."""
        from orpd_hybrid.explain.frames import generators_frame

        return generators_frame(self._change)

    @property
    def branches_frame(self) -> "pd.DataFrame":
        """Each branch with its name, its buses, and pandapower's flows at both ends and its loading.

        With several states, each reading of this property runs a power flow for each state.
        """
        from orpd_hybrid.explain.frames import branches_frame

        return branches_frame(self._change)

    @property
    def violations_frame(self) -> "pd.DataFrame":
        """Each violated limit with its kind, its element, its value and whether it is enforced."""
        from orpd_hybrid.explain.frames import violations_frame

        return violations_frame(self._change)

    @property
    def states_frame(self) -> "pd.DataFrame":
        """A row for each state and each of its outages, with the weight, the metrics and whether it is feasible."""
        from orpd_hybrid.explain.frames import states_frame

        return states_frame(self._change)

    @property
    def schedule_frame(self) -> "pd.DataFrame":
        """A row for each state and a column for each control. With corrective controls, each outage has a row too.

        The last columns are the set points with which a pandapower net's tap and shunt controllers keep those settings.
        """
        from orpd_hybrid.explain.frames import schedule_frame

        return schedule_frame(self._change)

    def write_schedule(self, path: str | os.PathLike[str]) -> None:
        """Write `schedule_frame` at full precision, in a form that `check` reads.

        Args:
            path: The file to write. It is a workbook if its name ends in .xlsx, and otherwise CSV.
        """
        from orpd_hybrid.explain.frames import schedule_rows

        write_table(Path(path), schedule_rows(self._change))

    def _repr_html_(self) -> str:
        from orpd_hybrid.explain.notebook import notebook_html

        return notebook_html(self._change, self.to_dict())

    def apply(self, net: Any, state: object = None) -> None:
        """Put these settings and their power flow into a pandapower net. Warn if the dispatch is not feasible.

        Args:
            net: The net that the problem was loaded from.
            state: The name of an operating state, if there are several. Its loads and outputs go into the net too.
        """
        replay, x = self._in_state(state)
        self._warn_unless_feasible("the net")
        replay.apply(net, x)

    def write_network(self, path: str | os.PathLike[str], state: object = None) -> list[str]:
        """Write the network with these settings, in the format that it came in. Warn if the dispatch is not feasible.

        Args:
            path: The file to write. The formats that are written as a MATPOWER case are listed in docs/grids.md.
            state: The name of the operating state to write, if there are several.

        Returns:
            Notices about the file, such as on limits that the study replaced. Each is also issued as a warning.
        """
        replay, x = self._in_state(state)
        self._warn_unless_feasible(os.fspath(path))
        notices = replay.write(Path(path), x)
        intact = self._verdict.intact
        generators = intact[self.problem.states.index_of(state)].generators if intact else self._verdict.generators
        notices += off_set_point_notice([generators] if generators else [])
        for notice in notices:
            warnings.warn(notice, stacklevel=2)
        return notices

    def _in_state(self, state: object) -> tuple[Replay, Floats]:
        # The solver's private copy of the problem is used, so that the power flows start from the same voltages as when
        # the dispatch was checked.
        states = working_copy(self.problem).states
        at = states.index_of(state)
        return states.system(Condition(at)).replay, self._x[states.columns[at]]

    def _warn_unless_feasible(self, destination: str) -> None:
        """Warn if the dispatch is infeasible.

        Call this before changing anything, because the caller may have turned warnings into errors.
        """
        if not self.feasible:
            broken = [each.in_words for each in self.violations if each.enforced]
            cause = (
                f"it violates {abridge(broken, 3)}" if self._verdict.converged else "its power flow does not converge"
            )
            warnings.warn(f"The dispatch that goes into {destination} is not feasible: {cause}.", stacklevel=3)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the result's JSON (docs/guide.md)."""
        generators = self._verdict.generators
        return {
            "format": FORMAT,
            "study": self.problem.name,
            "objective": self.problem.objective,
            "discrete": self.problem.discrete,
            "value": self.value,
            "feasible": self.feasible,
            "reference": self.reference,
            "gap_percent": self.gap_percent,
            "metrics": self.metrics,
            "slack_p_mw": self._verdict.slack_p_mw,
            **({"curtailment_mw": self.curtailment_mw} if self.curtailment_mw else {}),
            "controls": dict(self.controls),
            **(generators.to_dict() if generators else {}),
            "violations": [violation.to_dict() for violation in self.violations],
            "not_judged": [each.to_dict() for each in self.not_judged],
            "notices": list(self.notices),
            **(self._about_states() if self.problem.states.stated else {}),
        }

    def _about_states(self) -> dict[str, Any]:
        states = self.problem.states
        x = self._x
        objective = self.problem.objective_function
        conditions = [
            {
                "name": each.state,
                "weight": each.weight,
                "outages": list(each.outages),
                "value": objective.among(each.metrics),
                "feasible": each.feasible,
                "metrics": dict(each.metrics),
                **({"curtailment_mw": dict(each.curtailment_mw)} if each.curtailment_mw else {}),
                **({"lost": _lost_entry(each.lost_supply)} if each.lost_supply else {}),
                "controls": states.base.controls.named(x[states.columns_of(condition)]),
                **each.generators.to_dict(),
                "violations": [violation.to_dict() for violation in each.violations],
            }
            for condition, each in zip(states.conditions, self._verdict.conditions, strict=True)
        ]
        violations = [each.to_dict() | {"state": each.state, "outages": list(each.outages)} for each in self.violations]
        return {"violations": violations, "states": conditions, "skipped_outages": list(states.skipped)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict()` as JSON.

        Args:
            path: The file to write.
        """
        write_atomically(Path(path), to_json(self.to_dict()))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Dispatch):
    """The dispatch that a method found."""

    method: str
    """The label of the method that ran."""
    seed: int
    """The seed of the random numbers."""
    stages: tuple[Stage, ...]
    """The stages of the solve, in order."""
    seconds: float
    """How long the solve took, without loading the problem."""
    binding_limits: tuple[BindingLimit, ...] | None = None
    """The limits that bind at the dispatch, or None unless it is a feasible optimum of Ipopt's."""
    by_count: tuple[BestOfCount, ...] = ()
    """With sites or `max_changes`, the best dispatch for each count from 1 up to the limit. It is empty for a
    population search, which tries only the limit itself.
    """
    sufficient: BestOfCount | None = None
    """If the allowed changes and devices cannot hold every limit, the best dispatch with the fewest changes that were
    found to do so. It is None if none were found, or if the result is feasible.
    """

    @property
    def _change(self) -> Change:
        return replace(super()._change, binding=self.binding_limits, headings=("Base case", "Result"))

    @property
    def binding_limits_frame(self) -> "pd.DataFrame":
        """A row for each of `binding_limits`. If the study has states or outages, the last columns name them."""
        from orpd_hybrid.explain.frames import binding_limits_frame

        return binding_limits_frame(self._change)

    @property
    def by_count_frame(self) -> "pd.DataFrame":
        """A row for each of `by_count`, with its value, its gain, whether it is feasible, and what is chosen.

        The gain is the fall from the count before. It is NaN unless both dispatches are known and feasible.
        """
        from orpd_hybrid.explain.frames import by_count_frame

        return by_count_frame(self._change, {"by_count": list(map(asdict, self.by_count))})

    @property
    def insecure_outages(self) -> list[OutageKey]:
        """The outages that Ipopt could not secure, and that this dispatch therefore does not survive."""
        return list(dict.fromkeys(each.condition.outage for each in (self._security or Security()).insecure))

    @property
    def evaluations(self) -> int:
        """The number of candidates that the searches evaluated, over all the stages."""
        return sum(stage.evaluations for stage in self.stages)

    def to_dict(self) -> dict[str, Any]:
        binding = self.binding_limits
        return {
            **super().to_dict(),
            **({} if binding is None else {"binding_limits": [each.to_dict() for each in binding]}),
            **(self._about_security() if self.problem.states.stated else {}),
            **({"by_count": list(map(asdict, self.by_count))} if self.problem.states.has_choice else {}),
            **({"sufficient": asdict(self.sufficient)} if self.sufficient else {}),
            "method": self.method,
            "seed": self.seed,
            "stages": [asdict(stage) for stage in self.stages],
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "versions": dict(versions()),
        }

    def _about_security(self) -> dict[str, Any]:
        security = self._security or Security()
        without = security.value_without
        found = {"insecure_outages": self.insecure_outages}
        details = {
            "binding_outages": list(dict.fromkeys(each.outage for each in security.binding)),
            "value_without_outages": without,
            "cost": None if without is None or self.value is None else round(self.value - without, 10) + 0.0,
            "insecure": [each.to_dict() for each in security.insecure],
        }
        return found | ({"security": details} if self.problem.states.outage_conditions else {})

    def __repr__(self) -> str:
        verdict = "feasible" if self.feasible else "NOT feasible"
        verdict += self._left_out
        return f"<Result {self.problem.name}, {self.method}: {self.problem.objective} {self.value}, {verdict}>"


def _lost_entry(lost: LostSupply) -> dict[str, Any]:
    return lost._asdict() | {"buses": list(lost.buses)}


def proven_gap_percent(value: float | None, bound: float | None) -> float | None:
    """Return 100 (value - bound) / |value|, which is the most that any dispatch could still save, in percent."""
    gap = gap_percent(bound, value)
    return None if gap is None else -gap + 0.0


def gap_percent(value: float | None, reference: float | None) -> float | None:
    if value is None or reference is None or abs(reference) < ABOUT_ZERO:
        return None
    return 100 * (value - reference) / abs(reference)


def to_json(document: Any) -> str:
    """Return the document as strict JSON, in which every number that is not finite becomes null."""
    finite = json.loads(json.dumps(document), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2, allow_nan=False) + "\n"
