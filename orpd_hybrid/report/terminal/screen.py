"""Fits a command's answer to one screen.

An answer is a list of sections, each with a full text and some shorter forms. The default answer starts from every
section's shortest form, and then lets the sections grow in order of importance while the screen has room. What
qualifies a verdict is part of a shortest form, so it is always shown.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple

from rich.cells import cell_len

from orpd_hybrid.util.text import printable

SCREEN_LINES = 45
SCREEN_COLUMNS = 80


class Rank(IntEnum):
    """The order in which sections get room on the screen. Within one rank, the earlier section goes first."""

    ANSWER = auto()  # what the command was asked for
    NOTES = auto()
    REMEDY = auto()  # what to do next, or what to tell an author
    SUPPORT = auto()  # what explains the answer
    OVERVIEW = auto()
    DETAIL = auto()


class Form(NamedTuple):
    """One way to show a section. `left_out` names what it lacks, such as "12 binding limits"."""

    text: str
    left_out: str = ""


@dataclass(frozen=True)
class Section:
    """A part of an answer. `--verbose` shows `full`, and the default answer shows one of `forms`."""

    full: str
    forms: Sequence[Form]  # from the longest to the shortest
    rank: Rank = Rank.ANSWER
    is_attached: bool = False  # whether it follows the section before it without a blank line
    is_note: bool = False  # whether it goes to standard error


class Block(NamedTuple):
    """Lines to print, with the blank line before them if they have one."""

    text: str
    is_note: bool


def always(*lines: str, is_attached: bool = False) -> Section:
    """Return a section that is never shortened. Empty lines are skipped."""
    text = "\n".join(filter(None, lines))
    return Section(text, [Form(text)], is_attached=is_attached)


def if_room(text: str, what: str, rank: Rank, is_attached: bool = False) -> Section:
    """Return a section that is shown whole or not at all. `what` names it when it is left out."""
    return Section(text, [Form(text), Form("", what if text else "")], rank, is_attached)


def only_verbose(text: str, what: str) -> Section:
    return Section(text, [Form("", what if text else "")])


def height(text: str) -> int:
    """Count the lines that the text takes on the screen, where a long line wraps."""
    return sum(max(math.ceil(cell_len(line) / SCREEN_COLUMNS), 1) for line in printable(text).split("\n"))


@dataclass(frozen=True)
class Screen:
    """A command's answer. The notes, and the line on what was left out, stand between `body` and `closing`."""

    body: Sequence[Section] = ()
    closing: Sequence[Section] = ()

    def ending_with(self, sections: Iterable[Section]) -> "Screen":
        return replace(self, closing=[*self.closing, *sections])

    def with_notes(self, notes: Section) -> "Screen":
        return replace(self, body=[*self.body, notes])

    @property
    def in_full(self) -> str:
        """The text that `--verbose` prints."""
        return "\n".join(block.text for block in self.blocks(verbose=True))

    def blocks(self, verbose: bool = False) -> list[Block]:
        """Return what to print, in order. It exceeds the screen only if the sections' shortest forms do."""
        sections = [*self.body, *self.closing]
        if verbose:
            return list(self._laid_out([Form(each.full) for each in sections]))
        chosen = [each.forms[-1] for each in sections]
        for at in sorted(range(len(sections)), key=lambda at: sections[at].rank):
            trials = ([*chosen[:at], form, *chosen[at + 1 :]] for form in sections[at].forms[:-1])
            chosen = next(filter(self._fits, trials), chosen)
        return list(self._laid_out(chosen))

    def _fits(self, forms: Sequence[Form]) -> bool:
        # Counting the line breaks is quick, and rules out a text of thousands of lines.
        if sum(form.text.count("\n") for form in forms) > SCREEN_LINES:
            return False
        return sum(height(block.text) for block in self._laid_out(forms)) <= SCREEN_LINES

    def _laid_out(self, forms: Sequence[Form]) -> Iterator[Block]:
        shown = list(zip([*self.body, *self.closing], (form.text for form in forms), strict=True))
        if left_out := dict.fromkeys(form.left_out for form in forms if form.left_out):
            line = f"Left out: {'; '.join(left_out)}. Add --verbose to see all."
            shown.insert(len(self.body), (always(line), line))
        is_first = True
        needs_gap = False
        for section, text in shown:
            # An empty section passes its blank line on to the section that is attached to it.
            needs_gap = needs_gap or not section.is_attached
            if text:
                yield Block(f"\n{text}" if needs_gap and not is_first else text, section.is_note)
                is_first = False
                needs_gap = False
