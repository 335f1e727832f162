"""Defines the arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from orpd_hybrid.core.objectives import OBJECTIVES

SINGLE_OBJECTIVES = f"{', '.join(OBJECTIVES)}, the study's own objectives"
OBJECTIVE_NAMES = f'{SINGLE_OBJECTIVES}, or a sum such as "cost + 40*loss"'

Study = Annotated[
    str, Argument(metavar="STUDY", help="A built-in study (see `orpd cases`), a study file or a network.")
]
Objective = Annotated[
    str | None, Option(metavar="NAME", help=f"One of {OBJECTIVE_NAMES}. Default: the study's, else loss.")
]
Continuous = Annotated[bool, Option("--continuous", help="Let taps and shunts take any value in their ranges.")]
AllControls = Annotated[
    bool, Option("--all-controls", help="Also use the taps, storage and inverters that a net leaves fixed by default.")
]
Dispatch = Annotated[
    bool | None,
    Option(
        "--dispatch/--no-dispatch",
        help="Make active power a control. Default: for cost and emission.",
        show_default=False,
    ),
]
PvPq = Annotated[
    bool | None,
    Option(
        "--pv-pq/--no-pv-pq",
        help="Switch a generator from PV to PQ at its Q limit. Default: the study's.",
        show_default=False,
    ),
]
Fixed = Annotated[
    list[str] | None,
    Option(metavar="NAMES", help='Controls to leave as they are, such as "T*,QC*". Adds to the study\'s.'),
]
MaxChanges = Annotated[
    str | None,
    Option(metavar="N", help='Change at most N controls, or with "fewest" as few as hold every limit.'),
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Evaluations = Annotated[int | None, Option(metavar="N", help="The search's exact budget. Default: the study's.")]
TimeLimit = Annotated[float | None, Option(metavar="S", help="Stop after S seconds with the best so far.")]
Out = Annotated[Path | None, Option(metavar="RESULT.json", help="Also write the result to this file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document instead of tables.")]
Verbose = Annotated[bool, Option("--verbose", help="Print everything. The default answer fits one screen.")]
Repair = Annotated[bool, Option("--repair", help="Repair Q violations by switching generators from PV to PQ.")]
Polish = Annotated[bool, Option("--polish", help="End each search with Ipopt.")]
Bound = Annotated[bool, Option("--bound", help="Also prove a lower bound.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a page with tables and figures.")]


def split(lists: list[str] | None) -> list[str] | None:
    """Return the comma-separated words of an option that may be repeated, or None if it was not given."""
    return None if lists is None else [word.strip() for words in lists for word in words.split(",")]


def study_keys(
    all_controls: bool, dispatch: bool | None, pv_pq: bool | None, fixed: list[str] | None, max_changes: str | None
) -> dict[str, Any]:
    """Convert the flags that change a study to keywords of `orpd.load`. An omitted flag keeps the study's value."""
    keys: dict[str, Any] = {"all_controls": all_controls or None, "dispatch": dispatch, "pv_pq": pv_pq}
    keys["fixed"] = split(fixed)
    is_number = max_changes is not None and max_changes.isascii() and max_changes.isdecimal()
    keys["max_changes"] = int(str(max_changes)[:18]) if is_number else max_changes
    return {key: value for key, value in keys.items() if value is not None}
