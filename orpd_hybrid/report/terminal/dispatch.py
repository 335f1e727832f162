"""Makes the sections that the answers of `solve`, `refine` and `check` share."""

from collections.abc import Iterator, Sequence
from functools import partial

from orpd_hybrid.core.violation import UNSUPPLIED_LOAD, Violation
from orpd_hybrid.explain import states, tables
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.choices.steps import short_list
from orpd_hybrid.explain.names import Names
from orpd_hybrid.explain.words import counted, gain_line, violations_clause
from orpd_hybrid.report.terminal.screen import Form, Rank, Section, if_room
from orpd_hybrid.report.terminal.shortening import narrowed, table_section

_MAX_STEPS = 12
_MAX_STATE_ROWS = 8
_CONTINGENCIES_NAMED = (25, 8, 2)  # how many contingencies a sentence names, in ever shorter forms


def leading_lines(change: Change, is_within_rounding: bool = False) -> list[str]:
    """Return the verdict and the gain, with which an answer begins."""
    if not change.after.converged:
        return ["Infeasible: the power flow does not converge."]
    if change.after.feasible:
        caveats = ", and ".join(caveats_of(change))
        verdict = f"Feasible, but {caveats}." if caveats else "Feasible: every limit holds."
        return [verdict, gain_line(change), _curtailment_line(change)]
    if is_within_rounding:
        caveats = "".join(f", and {each}" for each in caveats_of(change))
        verdict = f"Feasible only within rounding: as printed, {violations_clause(change)}{caveats}."
    else:
        verdict = f"Infeasible: {violations_clause(change)}."
    return [verdict if change.is_one_point else f"{verdict} No gain is claimed."]


def _curtailment_line(change: Change) -> str:
    """Give the curtailed power, which may be what the gain was bought with."""
    curtailed_mw = round(sum(change.after.curtailment_mw.values()), 4)
    if not curtailed_mw:
        return ""
    mean = " on average" if change.has_several_states else ""
    return f"{curtailed_mw:.4f} MW of generation is curtailed{mean}, which is not counted as loss."


def caveats_of(change: Change) -> Iterator[str]:
    """Yield a short clause for each thing that "feasible" does not cover."""
    kinds = [each.kind for each in change.after.violations if not each.enforced]
    if count := sum(kind != UNSUPPLIED_LOAD for kind in kinds):
        yield f"{counted(count, 'limit that is not enforced is', 'limits that are not enforced are')} violated"
    if UNSUPPLIED_LOAD in kinds:
        yield "some load is not supplied"
    not_judged = [each.kind for each in change.problem.states.base.not_judged]
    if count := not_judged.count("outage"):
        yield f"{counted(count, 'contingency was', 'contingencies were')} not judged"
    if count := not_judged.count("controller"):
        yield f"{counted(count, 'controller was', 'controllers were')} not run"


def choice_section(change: Change) -> Section:
    """List the changes and the new devices of a study with sites or `max_changes`."""
    whole = short_list(change, None)
    count = len(whole.steps)
    forms = [
        Form(short_list(change, shown).as_text(), f"{count - shown} of {count} changes" if shown < count else "")
        for shown in range(min(count, _MAX_STEPS), min(count, 1) - 1, -1)
    ]
    return Section(whole.as_text(), forms)


def violations_section(
    violations: Sequence[Violation], names: Names | None, new: Sequence[Violation] = (), heading: str = ""
) -> Section:
    """Show every violation with `--verbose`, and otherwise the count and the worst of each kind."""
    above = f"{heading}\n" if heading and violations else ""
    grouped = tables.violations_by_kind_table(violations, names, new)
    narrow = narrowed(grouped, ["Excess", "Name"])
    left_out = "some columns" if narrow.header != grouped.header else ""
    if len(grouped.rows) < len(violations):
        left_out = "the list of all violations"
    full = tables.violations_table(violations, names, None, new).as_text()
    return Section(above + full, [Form(above + narrow.as_text(), left_out)])


def state_sections(change: Change) -> Iterator[Section]:
    """Yield the tables of the operating states, and of the controls over them."""
    if change.has_several_states:
        of_states = partial(states.states_table, change)
        yield table_section(of_states, "states", Rank.OVERVIEW, _MAX_STATE_ROWS, ["Weight", "Highest voltage"])
        of_controls = partial(states.schedule_table, change)
        yield table_section(of_controls, "controls' ranges", Rank.OVERVIEW, _MAX_STATE_ROWS, ["Unit", "Name"])


def contingency_sections(change: Change) -> Iterator[Section]:
    """Yield what was judged after contingencies and what was not, and the table of those that are insecure."""
    yield table_section(
        partial(states.insecure_table, change), "insecure contingencies", Rank.SUPPORT, _MAX_STATE_ROWS, ["Name"]
    )
    full = "\n".join(states.security_lines(change, None))
    texts = ["\n".join(states.security_lines(change, most)) for most in _CONTINGENCIES_NAMED]
    yield Section(full, [Form(text, "" if text == full else "some contingencies") for text in texts], Rank.SUPPORT)


def metrics_section(change: Change) -> Section:
    return if_room(tables.metrics_table(change).as_text(), "the power flow's figures", Rank.OVERVIEW)
