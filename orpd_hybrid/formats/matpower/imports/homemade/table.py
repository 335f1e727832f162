"""A table of numbers as it was found in a file, before its columns have a meaning."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from orpd_hybrid.errors import InputError
from orpd_hybrid.formats.template_lines import table_lines
from orpd_hybrid.study.schema import Tables
from orpd_hybrid.util.arrays import Floats


@dataclass(eq=False)
class Table:
    path: Path
    name: str  # of its variable or sheet
    values: Floats  # NaN where a cell is blank or holds a word
    records: list[str]  # each row's place in its file
    headings: list[str] = field(default_factory=list)  # one for each column, or none
    words: dict[tuple[int, int], str] = field(default_factory=dict)  # by row and column
    comments: str = ""  # the text above it
    is_typed_in: bool = True  # in cells, where one may be left blank; not so in a script
    fault: str = ""  # why it cannot be used, if it turns out to be wanted

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def label(self) -> str:
        return f"'{self.name}'" if self.name else self.path.name

    def is_whole(self, column: int) -> bool:
        values = self.values[:, column]
        return bool((np.isfinite(values) & (values == np.round(values)) & (values >= 0)).all())


@dataclass(eq=False)
class Contents:
    """All that a file holds."""

    tables: list[Table]
    bases_mva: set[float] = field(default_factory=set)  # every base that it states; NaN for one that it computes
    runs_saadat: bool = False  # it calls the toolbox of Saadat's "Power System Analysis", which fixes the conventions
    notices: list[str] = field(default_factory=list)


class Questions:
    """Collects what only the user can say, so that one refusal shows a whole study."""

    def __init__(self, path: Path, stated: Tables) -> None:
        self._path, self._keys = path, stated.model_dump(exclude_none=True)
        self._comments: dict[str, str] = {}
        self._causes: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._causes)

    def ask(self, cause: str, key: str, likely: Any, comment: str = "") -> None:
        self._causes += [cause] if cause else []
        self._keys[key] = likely
        if comment:
            self._comments[key] = comment

    def refusal(self) -> InputError:
        keys = {**self._keys, **({"lines": Path(self._keys["lines"]).as_posix()} if "lines" in self._keys else {})}
        network = f"network = {json.dumps(self._path.as_posix(), ensure_ascii=False)}"
        return InputError(
            "\n".join(
                [
                    f"{self._path}: {' '.join(self._causes)}",
                    "Check these lines, save them as a study such as grid.toml in the current folder, and give that:",
                    *("", network, "", *table_lines(keys, self._comments)),
                ]
            )
        )
