"""What a study makes of a network, whichever objective is then chosen."""

from dataclasses import dataclass

from orpd_hybrid.core.controls import Controls
from orpd_hybrid.core.grid import Grid
from orpd_hybrid.core.limits import Limits
from orpd_hybrid.formats.runpp import Replay


@dataclass(frozen=True, eq=False)
class System:
    grid: Grid  # without the controlled shunts and injections, which the controls add
    controls: Controls
    limits: Limits
    replay: Replay  # the same network in pandapower
    notices: tuple[str, ...]  # what was assumed or left out
    corrections: tuple[str, ...] = ()  # where an earlier release stated this problem wrongly
