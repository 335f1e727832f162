"""The stored definition of a campaign: its problems, methods and seeds, and how one of those has changed."""

import re
from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel, Field

from orpd_hybrid.campaign.base_case import BaseCase
from orpd_hybrid.campaign.digests.fingerprint import optimiser_fingerprint
from orpd_hybrid.campaign.digests.formula_digests import changed_formulas, formula_digests
from orpd_hybrid.campaign.digests.optimiser_digests import CODE, optimiser_digests
from orpd_hybrid.core.fingerprint import STUDY_KEY, changed_inputs, second_digests, states_fingerprint
from orpd_hybrid.core.states import Condition
from orpd_hybrid.errors import abridge
from orpd_hybrid.methods.population.search import default_penalty
from orpd_hybrid.methods.spec import Method
from orpd_hybrid.problem import Problem, budget_of
from orpd_hybrid.study.values import ObjectiveName
from orpd_hybrid.verify.profile import Envelope, Profile

FORMAT = 1
_FIRST_DIGEST = re.compile(r"(?<=^own optimiser) [0-9a-f]{16}")


class KnownValues(BaseModel):
    """The best known value and the proven lower bound of a problem of the standard set. Only reports read them."""

    best: float
    best_source: str
    bound: float
    bound_source: str


class ProblemRecord(BaseModel):
    """What a campaign stores about one problem, both for the report and to detect a changed problem on resuming."""

    study: str
    objective: ObjectiveName
    discrete: bool
    evaluations: int
    fingerprint: str
    default_penalty: float
    controls: list[str]
    units: list[str]
    lower: list[float]
    upper: list[float]
    envelope: Envelope
    before: Profile | None  # the voltages and Q outputs at the network's own settings, before optimisation
    notices: list[str]
    # Each phrase names a wrong result of an earlier release that has been corrected, and that concerns this problem.
    # Stored runs that lack a correction cannot be resumed. See System.corrections.
    corrections: list[str] = []
    # Hashes of the problem's input data, by name, which show what has changed on resuming. A folder from an earlier
    # release has none.
    inputs: dict[str, str] = {}
    formulas: dict[str, dict[str, str]] = {}  # hashes of the user's own objectives and constraints
    # Whether the user stated the number of evaluations per run, which the hybrid method then spends in full. It is None
    # in a folder from an earlier release.
    has_stated_budget: bool | None = None
    base: BaseCase | None = None  # It is None in a folder from an earlier release.
    known: KnownValues | None = None  # This is set only for a problem that was run as a part of the standard set.

    @classmethod
    def of(cls, problem: Problem, evaluations: int | None, known: KnownValues | None = None) -> "ProblemRecord":
        system = problem.system
        return cls(
            study=problem.name,
            objective=problem.objective,
            discrete=problem.discrete,
            evaluations=int(evaluations or problem.evaluations),
            fingerprint=states_fingerprint(problem.states),
            default_penalty=default_penalty(problem),
            controls=problem.names,
            units=[control.unit for control in problem.controls],
            lower=problem.lower.tolist(),
            upper=problem.upper.tolist(),
            envelope=Envelope.of(system),
            before=Profile.of(system, problem.as_it_stands),
            notices=list(system.notices),
            corrections=_corrections(problem),
            inputs=second_digests(problem.states),
            formulas=formula_digests(problem.states),
            has_stated_budget=evaluations is not None or budget_of(problem).is_stated,
            base=BaseCase.of(problem),
            known=known,
        )

    @property
    def title(self) -> str:
        return f"{self.study}, {self.objective}"

    @property
    def key(self) -> tuple[str, str]:
        """The names by which a campaign tells its problems apart."""
        return self.study, self.objective

    def changes(self, new: "ProblemRecord") -> Iterator[str]:
        """Describe how `new` ("here") differs from this stored problem ("there")."""
        if self.discrete != new.discrete:
            there, here = ("discrete" if each.discrete else "continuous" for each in (self, new))
            yield f"controls of {self.study}: {there} there, {here} here"
        if self.evaluations != new.evaluations:
            yield f"evaluations on {self.study}: {self.evaluations} there, {new.evaluations} here"
        yield from self._changed_content(new)

    def changes_for_the_hybrid(self, new: "ProblemRecord") -> Iterator[str]:
        """Describe an equal budget that is stated on only one side. The hybrid method spends a stated one in full."""
        if self.evaluations == new.evaluations and self.has_stated_budget not in (None, new.has_stated_budget):
            there, here = ("stated" if each.has_stated_budget else "the default" for each in (self, new))
            yield f"the hybrid's budget on {self.study}: {there} there, {here} here"

    def _changed_content(self, new: "ProblemRecord") -> Iterator[str]:
        """Describe how the network, controls, limits or formulas of `new` differ from these stored ones."""
        corrected = [each for each in new.corrections if each not in self.corrections]
        changed = changed_inputs(self.inputs, new.inputs)
        edits = [f"in {self.study}, {each}" for each in changed_formulas(self.formulas, new.formulas)]
        yield from edits
        # The fingerprint, a hash of the problem, covers the user's formulas too, so an edited formula explains a change
        # in it.
        is_explained = bool(edits) or self.fingerprint == new.fingerprint
        if not (corrected or changed) and is_explained and self._has_the_ranges_of(new):
            return
        # A key such as max_changes alters the problem without altering its grid, limits or controls.
        changed = changed or self._changed_keys(new)
        change = f"the network, controls or limits of {self.study} have changed"
        if changed:
            change += f": {abridge(changed)}"
        if corrected:
            change += f", {'and' if changed else 'because'} a wrong result was corrected: {', and '.join(corrected)}"
        yield change
        if len(self.controls) != len(new.controls):
            counts = f"{len(self.controls)} there, {len(new.controls)} here"
            yield f"number of controls of {self.study}, which --all-controls changes too: {counts}"

    def _changed_keys(self, new: "ProblemRecord") -> list[str]:
        names = self.inputs | new.inputs if self.inputs and new.inputs else {}
        return [name for name in names if name.startswith(STUDY_KEY) and self.inputs.get(name) != new.inputs.get(name)]

    def _has_the_ranges_of(self, new: "ProblemRecord") -> bool:
        """Return whether `new` has the same control ranges as this stored problem.

        The problem's hash (`fingerprint`) misses a range that differs in only one operating state, and a folder from an
        earlier release has no other hash that would catch it.
        """
        if len(self.lower) != len(new.lower):
            return False
        return np.allclose([self.lower, self.upper], [new.lower, new.upper], rtol=1e-9, atol=1e-9)


def _corrections(problem: Problem) -> list[str]:
    """List the corrections of earlier releases' wrong results that concern this problem, without duplicates.

    They are the phrases in `System.corrections`, of the base network and of each of its operating states.
    """
    states = problem.states
    of_states = (each for state in range(len(states)) for each in states.system(Condition(state)).corrections)
    return list(dict.fromkeys([*states.base.corrections, *of_states]))


class MethodRecord(BaseModel):
    """What a campaign stores about one method, so that a changed method is detected on resuming."""

    label: str
    name: str  # the built-in method's name; empty for a user's optimiser
    settings: str  # the method with all of its options, in the syntax of --methods
    # Hashes of the code and settings of a user's optimiser, which detect an edit on resuming. A folder from an earlier
    # release has none.
    digests: dict[str, str] = {}

    @classmethod
    def of(cls, method: Method) -> "MethodRecord":
        settings = method.name or f"own optimiser {optimiser_fingerprint(method.optimiser)}"
        settings += "".join(f":{key}={value}" for key, value in method.options.items())
        if method.repair:
            settings += "+repair"
        if method.polish:
            settings += "+polish"
        digests = {} if method.name else optimiser_digests(method.optimiser)
        return cls(label=method.label, name=method.name, settings=settings, digests=digests)

    def changes(self, new: "MethodRecord") -> Iterator[str]:
        """Describe how `new` differs from this stored method."""
        there = self.settings
        here = new.settings
        if self.digests and new.digests:
            parts = self.digests | new.digests
            if changed := [name for name in parts if self.digests.get(name) != new.digests.get(name)]:
                yield f"code or options of '{self.label}': {abridge([CODE] if CODE in changed else changed)} changed"
            # Both records have the complete hashes in `digests`, so the single hash in the `settings` text is ignored.
            # That hash also changes for harmless reasons, such as a new docstring or a log kept in a dict.
            there, here = (_FIRST_DIGEST.sub("", each) for each in (there, here))
        if there != here:
            yield f"code or options of '{self.label}': {there} there, {here} here"


class Experiment(BaseModel):
    """The definition of a campaign: its problems, its methods, and the number and first seed of their runs.

    In a folder that has grown, `runs` is the largest number, and a method may have fewer or none on some problem.
    """

    format: int = FORMAT
    problems: list[ProblemRecord] = Field(min_length=1)
    methods: list[MethodRecord] = Field(min_length=1)
    runs: int = Field(gt=0)
    seed: int

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.runs)

    @property
    def size(self) -> int:
        return len(self.problems) * len(self.methods) * self.runs

    @property
    def is_standard(self) -> bool:
        """Whether the problems include the standard set, which joins a campaign only as a whole."""
        return any(problem.known for problem in self.problems)

    def positions_of(self, part: "Experiment") -> tuple[list[int], list[int]]:
        """Return where the problems of `part`, and then its methods, are in this experiment, which has them all."""
        problems = {problem.key: position for position, problem in enumerate(self.problems)}
        methods = {method.label: position for position, method in enumerate(self.methods)}
        return [problems[each.key] for each in part.problems], [methods[each.label] for each in part.methods]
