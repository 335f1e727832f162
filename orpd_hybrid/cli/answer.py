"""Produces the output of `solve`, `refine` and `check`: JSON or text, and the files that were asked for."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import orpd_hybrid as orpd
from orpd_hybrid.cli.loading import input_files, load
from orpd_hybrid.cli.output import show_answer
from orpd_hybrid.errors import InputError
from orpd_hybrid.tables.writing import require_table_name
from orpd_hybrid.util.deadline import NEVER, Deadline
from orpd_hybrid.util.files import require_file, require_writable, write_atomically

if TYPE_CHECKING:
    from orpd_hybrid.methods.run import Progress
    from orpd_hybrid.report.terminal.screen import Screen
    from orpd_hybrid.result import Dispatch, Result

Writer = Callable[[Path], list[str] | None]  # A writer may return notices about its file.
Network = Annotated[
    Path | None, Option(metavar="FILE", help="Also write the optimised grid, in its own format or as MATPOWER.")
]

State = Annotated[str | None, Option(metavar="NAME", help="Which of several states --write-network writes.")]
Schedule = Annotated[Path | None, Option(metavar="FILE.csv", help="Also write the controls, a row for each state.")]


@dataclass(frozen=True)
class Outputs:
    """The outputs that a command was asked for. Their paths are checked on creation, before any long work."""

    json: bool = False
    out: Path | None = None
    report: Path | None = None
    network: Path | None = None
    bound: bool = False
    schedule: Path | None = None
    state: str | None = None  # The name of the operating state whose network --write-network writes.
    verbose: bool = False

    @property
    def _paths(self) -> list[Path]:
        return [path for path in (self.out, self.report, self.network, self.schedule) if path]

    def __post_init__(self) -> None:
        if self.state is not None and not self.network:
            raise InputError("--state names the state for --write-network. Give that too, or leave it out.")
        for index, path in enumerate(self._paths):
            require_writable(path)
            require_table_name(path)
            if path.resolve() in [other.resolve() for other in self._paths[:index]]:
                raise InputError(f"{path}: two outputs name this same file. Give each its own.")

    def load(
        self,
        study: str,
        objective: str | None,
        continuous: bool,
        progress: "Progress",
        solution: str | None = None,
        **keys: Any,
    ) -> "orpd.Problem":
        """Load the problem, and refuse early if a requested output cannot be produced for it."""
        self.check_inputs(study, solution)
        problem = load(study, objective, continuous, progress, **keys)
        if self.network:
            problem.system.replay.check_destination(self.network)
            if self.state is None and len(problem.states) > 1:
                raise InputError(f"--write-network writes one of the {len(problem.states)} states. Name it by --state.")
            problem.states.index_of(self.state)
        if self.bound:
            from orpd_hybrid.bounds.relaxation import require_covered

            require_covered(problem)
        return problem

    def check_inputs(self, study: str | None, solution: str | None) -> None:
        """Refuse an input that is missing, or that an output would overwrite."""
        inputs = input_files(study) if study is not None else []
        # A solution with no suffix may be a built-in name rather than a file.
        if solution and (given := Path(solution).expanduser()).suffix:
            require_file(given)
        inputs += [given] if solution else []
        for path in filter(Path.is_file, self._paths):
            if any(each.exists() and path.samefile(each) for each in inputs):
                raise InputError(f"{path}: this command reads this file, and would overwrite it. Give another name.")


def deliver(
    notices: Iterable[str], files: Iterable[tuple[Path | None, Writer]], answer: "Screen | str", verbose: bool
) -> None:
    """Write the files, and print the answer with its notices.

    A file that cannot be written, say on a full disk, is reported at the end and does not stop the other outputs.
    """
    notes = list(notices)
    failures = []
    for path, write in files:
        try:
            if path:
                notes += write(path) or []
        except InputError as error:
            failures.append(str(error))
    show_answer(answer, notes, verbose)
    if failures:
        raise InputError("\n".join(failures))


class Answer:
    """A command's result as JSON and as text, to which an infeasibility diagnosis and a lower bound can be added."""

    def __init__(self, subject: "Dispatch", screen: "Screen") -> None:
        self.subject = subject
        self.document = subject.to_dict()
        self.screen = screen

    def add_diagnosis(self, result: "Result", study: str, deadline: Deadline = NEVER) -> None:
        """If the result is infeasible and Ipopt is available, add an explanation of why no point is feasible."""
        from orpd_hybrid.nlp.binding import has_ipopt

        if not result.feasible and has_ipopt():
            from orpd_hybrid.diagnosis.diagnose import diagnose
            from orpd_hybrid.report.terminal.diagnosis import describe_diagnosis

            diagnosis = diagnose(result, deadline.as_time_limit())
            self.document["diagnosis"] = diagnosis.to_dict()
            self.screen = self.screen.ending_with(describe_diagnosis(diagnosis, study, shown=result))

    def add_proof(self, progress: "Progress", deadline: Deadline = NEVER, takes_a_better: bool = False) -> None:
        """Prove a lower bound on the objective, and add it to the JSON and the text.

        With `takes_a_better`, any better dispatch that is found during the proof replaces the command's result.
        """
        from orpd_hybrid.bounds.proof import prove
        from orpd_hybrid.report.terminal.proof import describe_proof
        from orpd_hybrid.report.terminal.result import describe

        proof = prove(self.subject, getattr(self.subject, "claims", ()), deadline.as_time_limit(), progress)
        if takes_a_better and proof.bound and (best := proof.bound.best_result):
            self.subject = best
            self.document = best.to_dict()
            self.screen = describe(best)
            proof = replace(proof, subject=best)
        self.document = proof.added_to(self.document)
        self.screen = self.screen.ending_with(describe_proof(proof))

    def deliver(self, outputs: Outputs) -> None:
        from orpd_hybrid.result import to_json

        document = to_json(self.document)
        files: list[tuple[Path | None, Writer]] = [
            (outputs.out, partial(write_atomically, content=document)),
            (outputs.network, partial(self._write_network, state=outputs.state)),
            (outputs.schedule, self.subject.write_schedule),
            (outputs.report, self.write_page),
        ]
        deliver(self.document["notices"], files, document if outputs.json else self.screen, outputs.verbose)

    def _write_network(self, path: Path, state: str | None) -> list[str]:
        # Writing the network may issue Python warnings. They are suppressed, because this method returns the same
        # facts as notices.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            notices = self.subject.write_network(path, state)
        from orpd_hybrid.formats.registry import FORMATS

        system = self.subject.problem.system
        if conversion := FORMATS[system.format].conversion(system, path):
            notices.insert(0, f"{path} {conversion}")
        if system.grid.units.plants:
            notices.append(f"{path} cannot hold the expected costs of wind and sun. Keep the study's keys to price it.")
        if not self.subject.feasible:
            notices.append(f"{path} holds the least violating dispatch, which is NOT feasible.")
        return notices

    def write_page(self, path: Path) -> None:
        from orpd_hybrid.report.html.page import write_page

        write_page(path, self.subject, self.document)
