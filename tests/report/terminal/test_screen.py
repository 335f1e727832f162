"""Tests of how an answer is shortened to one screen."""

import pytest

from orpd_hybrid.campaign.comparison import Comparison
from orpd_hybrid.core.violation import Violation
from orpd_hybrid.explain.tables import violations_by_kind_table
from orpd_hybrid.report.comparison.terminal import describe_comparison
from orpd_hybrid.report.terminal import shortening
from orpd_hybrid.report.terminal.screen import Rank, Screen, always, height, if_room
from orpd_hybrid.report.terminal.shortening import lines_section, notes_section
from tests.campaign.made_up import campaign_of
from tests.support import ROOT, lines_on_screen


def shown(screen):
    return "\n".join(block.text for block in screen.blocks())


def lines(word, count):
    return "\n".join([word] * count)


@pytest.mark.parametrize(("text", "count"), [("", 1), ("x" * 80, 1), ("x" * 81, 2), ("a\n\nb", 3), ("母" * 41, 2)])
def test_a_long_line_counts_as_it_wraps(text, count):
    assert height(text) == count


def test_the_room_goes_to_the_more_important_section_and_the_other_is_named():
    body = [always("first"), if_room(lines("low", 25), "the lows", Rank.DETAIL)]
    screen = Screen([*body, if_room(lines("high", 25), "the highs", Rank.SUPPORT)], [always("last")])
    assert shown(screen) == f"first\n\n{lines('high', 25)}\n\nLeft out: the lows. Add --verbose to see all.\n\nlast"
    assert screen.in_full == f"first\n\n{lines('low', 25)}\n\n{lines('high', 25)}\n\nlast"


def test_an_answer_of_exactly_one_screen_is_whole():
    assert shown(Screen([if_room(lines("x", 45), "it", Rank.DETAIL)])) == lines("x", 45)
    assert shown(Screen([if_room(lines("x", 46), "it", Rank.DETAIL)])).startswith("Left out: it.")


def test_what_may_not_be_shortened_overflows_rather_than_hides():
    assert shown(Screen([always(lines("x", 60))])) == lines("x", 60)


@pytest.mark.parametrize("count", [15, 60, 5000])
def test_many_notes_shrink_but_a_caution_stays_whole(count):
    caution = "Caution: this is the first sentence. This one matters."
    notices = [caution, *(f"Assumption {at} was made. {'More words follow. ' * 12}" for at in range(count))]
    screen = Screen([always("first")], [always("last")]).with_notes(notes_section(notices))
    text = shown(screen)
    assert lines_on_screen(text) <= 45
    assert f"Note: {caution}\n" in text
    assert f"Assumption {count - 1} was made." in text
    assert ("more notes do not fit" in text) == (count > 15)
    assert "in whole or in part. Add --verbose" in text
    assert all(f"Note: {each}" in screen.in_full for each in notices[:60])


def test_each_phrase_that_keeps_a_note_whole_is_still_written_somewhere():
    paths = [path for path in (ROOT / "orpd_hybrid").rglob("*.py") if "report" not in path.parts[-3:]]
    source = "".join(path.read_text("utf-8") for path in paths)
    assert [phrase for phrase in shortening._QUALIFIERS if phrase not in source] == []


def test_a_list_keeps_its_weighty_lines_and_its_last():
    listed = [*["fine"] * 90, "BAD", "fine", "last"]
    text = shown(Screen(closing=[lines_section(listed, "claims", str.isupper)]))
    assert text.startswith("Left out: 50 of 93 claims.")
    assert text.endswith("fine\nBAD\nlast")


def test_violations_are_counted_by_kind_with_the_worst_of_each():
    mild = Violation("load_voltage", "bus 1", 0.94, 0.95, "p.u.", 0.01)
    worst = Violation("load_voltage", "bus 2", 1.2, 1.1, "p.u.", 0.1)
    ignored = Violation("load_voltage", "bus 3", 0.5, 0.95, "p.u.", 0.45, "Enforce it.")
    table = violations_by_kind_table([mild, worst, ignored], None, [mild])
    assert table.header[:4] == ["Violated limit", "Count", "New", "Worst"]
    assert [[*row[1:5], row[-1]] for row in table.rows] == [
        ["2", "1", "bus 2", "1.2000", ""],
        ["1", "", "bus 3", "0.5000", "not enforced"],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("problems", "methods"), [(1, 30), (2, 2), (25, 9)])
def test_a_comparison_fits_and_says_where_no_run_is_feasible(problems, methods):
    results = {f"method{at}": [5 + at, 5.5 + at, -1, None] for at in range(methods)}
    hopeless = [{label: [-1, -2, -3, -4] for label in results}] if problems > 1 else []
    comparison = Comparison(campaign_of(*[results] * (problems - len(hopeless)), *hopeless))
    screen = describe_comparison(comparison, "report.html").with_notes(notes_section(comparison.notices))
    text = shown(screen)
    assert lines_on_screen(text) <= 45
    assert text.endswith("\nReport: report.html")
    assert "1 of 4 runs failed" in text
    assert (f"No run is feasible on s{problems - 1}, loss." if hopeless else "Not always feasible") in text
    assert screen.in_full.count("Mean gap %") == problems


@pytest.mark.slow
def test_a_comparison_of_several_problems_names_the_methods_that_are_seldom_feasible():
    results = {"mine": [5, -1, -2, -3], "safe": [6, 7, 8, 9], "rival": [6, 7, 8, -1]}
    screen = describe_comparison(Comparison(campaign_of(results, results)), "report.html")
    assert "16 of 24 runs are feasible. Not always feasible: mine (2 of 8), rival (6 of 8)." in shown(screen)
    assert "over its 1 feasible runs" not in screen.in_full
