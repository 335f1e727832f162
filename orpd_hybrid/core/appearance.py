"""How people know a network: its own names and its geodata. No result depends on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from orpd_hybrid.core.elements import ElementId

Places = Mapping[int, tuple[float, float]]  # x and y, by bus number


@dataclass(frozen=True, eq=False)
class Appearance:
    names: Mapping[ElementId, str] = field(default_factory=dict)  # keyed by table and number alone
    fused: Mapping[int, int] = field(default_factory=dict)  # by bus number, the node of a bus that another bus names
    read_places: Callable[[], Places] = dict  # may parse the whole file again, so only a picture calls it
