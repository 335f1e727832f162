"""Lists what an operator has to do, and when, to follow a dispatch through a sequence of states."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from orpd_hybrid.core.controls import Control, Kind
from orpd_hybrid.explain.change import MOVED_PU, Change
from orpd_hybrid.explain.durations import short_times
from orpd_hybrid.explain.words import counted
from orpd_hybrid.util.tables import Table, trimmed

_DECIMALS = 4
_MAX_ROWS = 1000
_WHERE = "--schedule writes every setting of every state to a file."


class Action(NamedTuple):
    """One change of one control's setting, at the start of a state."""

    state: int
    control: Control
    before: float
    after: float


class Actions:
    """The changes of setting that a dispatch needs, in order of time, starting from the network's own settings."""

    def __init__(self, change: Change) -> None:
        self._change = change
        found = sorted(self._find(), key=lambda each: each.state)
        is_discrete = change.problem.discrete
        self.switchings = [each for each in found if is_discrete and each.control.steps is not None]
        self.set_points = [each for each in found if not is_discrete or each.control.steps is None]

    def _find(self) -> Iterator[Action]:
        change = self._change
        rows = change.problem.system.controls.spread(change.x[change.problem.states.columns])
        for control, settings in zip(change.members, rows.T.tolist(), strict=True):
            if control.kind != Kind.PLACE:  # A device is built in its place, and nobody switches it there.
                yield from _changes_of(control, change.start[control.name], settings)

    @property
    def summary(self) -> str:
        """Sentences that count the switching operations and the changes of set point."""
        parts = []
        if self._change.holds_steps:
            parts.append(_count_line(self.switchings, "switching action", "device"))
        if self.set_points or not parts:
            parts.append(_count_line(self.set_points, "set point change", "control"))
        if len(self.set_points) > _MAX_ROWS:
            parts.append(f"The set points are too many to list: {_WHERE}")
        if any(each.state == 0 for each in self.switchings or self.set_points):
            parts.append("The actions start from the network's own settings.")
        return " ".join(parts)

    @property
    def tables(self) -> list[Table]:
        found = [self._table("switchings", "Taps and shunts to switch", self.switchings)]
        if len(self.set_points) <= _MAX_ROWS:
            found.append(self._table("set-points", "Set points to change", self.set_points))
        return [table for table in found if table.rows]

    def _table(self, name: str, caption: str, actions: Sequence[Action]) -> Table:
        """Tabulate the actions. Controls that make the same move at the same time, as parallel taps do, share a row."""
        times, date = short_times([each.name for each in self._change.problem.states.items])
        by_move: dict[tuple[str, ...], list[Control]] = {}
        for state, control, before, after in actions:
            settings = (trimmed([each], _DECIMALS)[0] for each in (before, after))
            by_move.setdefault((times[state], control.kind.noun, *settings, control.unit), []).append(control)
        shown = list(by_move.items())[:_MAX_ROWS]
        rows = [[time, self._elements(controls), *move] for (time, *move), controls in shown]
        rest = len(by_move) - len(shown)
        note = f"... and {rest} more: {_WHERE}" if rest else ""
        caption = f"{caption} on {date}." if date else f"{caption}."
        return Table(name, caption, ["Time", "Element", "Control", "From", "To", "Unit"], rows, "lllrrl", note)

    def _elements(self, controls: Sequence[Control]) -> str:
        """List the controls by their elements' names, with the controls' own names on a second line."""
        names = self._change.names
        if not any(names.short(each.name) for each in controls):
            return ", ".join(map(names.label, controls))
        named = ", ".join(names.short(each.name) or each.name for each in controls)
        return f"{named}\n{', '.join(each.name for each in controls)}"


def _changes_of(control: Control, start: float, settings: Sequence[float]) -> Iterator[Action]:
    """Yield an action whenever the setting differs visibly from the one that the last action left.

    Small changes from state to state thus add up to an action.
    """
    present = start
    for state, setting in enumerate(settings):
        is_visible = round(setting, _DECIMALS) != round(present, _DECIMALS)
        if is_visible and abs((setting - present) * control.gain) > MOVED_PU:
            yield Action(state, control, present, setting)
            present = setting


def _count_line(actions: Sequence[Action], action_noun: str, control_noun: str) -> str:
    if not actions:
        return f"No {action_noun} is needed."
    controls = {each.control.name for each in actions}
    count = counted(len(actions), action_noun, f"{action_noun}s")
    return f"{count} on {counted(len(controls), control_noun, f'{control_noun}s')}."
