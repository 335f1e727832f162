"""`orpd cases`."""

from orpd_hybrid.cli.output import show
from orpd_hybrid.util.text import table


def cases() -> None:
    """List the built-in studies."""
    from orpd_hybrid.formats.load import read_system
    from orpd_hybrid.study.file import built_in_studies, read_study

    rows, paths = [], built_in_studies()
    for name, path in paths.items():
        study = read_study(path)
        system = read_system(study, str(path))
        rows.append([name, str(len(system.grid)), str(len(system.controls)), str(study.evaluations), study.description])
    show(table(["Study", "Buses", "Controls", "Evaluations", "Description"], rows, "lrrrl"))
    show(f"\nTheir files and sources are in {path.parent}")
