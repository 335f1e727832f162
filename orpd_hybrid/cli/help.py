"""Lays out a command's `--help`, with the options in groups and examples at the end."""

from typing import Any

from typer.core import TyperCommand

# Each group lists its options by the names of the commands' parameters.
GROUPS = {
    "The solution": ("column", "encoding", "claim", "against"),
    "The problem": (
        *("objective", "objectives", "continuous", "all_controls"),
        *("dispatch", "pv_pq", "fixed", "max_changes"),
    ),
    "The method and its effort": (
        *("method", "methods", "runs", "points", "seed"),
        *("evaluations", "effort", "time_limit", "bound"),
    ),
    "Population searches": ("repair", "polish", "packs", "coyotes", "penalty", "evaluator"),
    "Parallel work": ("jobs", "scheduler"),
    "Output": (
        *("out", "force", "report", "proposed", "write_network"),
        *("state", "schedule", "json", "verbose", "help"),
    ),
}

EXAMPLES = {
    "solve": (
        "orpd solve ieee30",
        "orpd solve ieee14 --objective tvd --out result.json --report result.html",
    ),
    "check": (
        "orpd check ieee30",
        "orpd check ieee30 kien2021 --column tvd_discrete --claim tvd=0.0905",
    ),
    "refine": ("orpd refine ieee30 kien2021 --column loss_continuous",),
    "pareto": ("orpd pareto ieee30 --objectives loss,tvd --points 5 --continuous",),
    "compare": ("orpd compare ieee30 --methods icoa,coa --runs 10 --out results",),
    "report": ("orpd report results --proposed coa",),
    "bound": ("orpd bound ieee14 --continuous",),
    "init": ("orpd init grid.m --out grid.toml",),
    "cases": ("orpd cases",),
}


class GroupedCommand(TyperCommand):
    """A command whose help has groups and examples. Typer's own groups need Rich, which is slow to import."""

    # Typer's releases differ in where the classes of `ctx` and `formatter` live.
    def format_options(self, ctx: Any, formatter: Any) -> None:
        group_of = {name: title for title, names in GROUPS.items() for name in names}
        records: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", *GROUPS)}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                records["Arguments" if is_argument else group_of[str(parameter.name)]].append(record)
        for title, rows in records.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        examples = EXAMPLES[str(self.name)]
        with formatter.section("Examples" if len(examples) > 1 else "Example"):
            for example in examples:
                formatter.write(f"  {example}\n")
