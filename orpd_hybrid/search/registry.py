"""The algorithms by name. They are found in this package's modules, so a new one is one new file."""

import inspect
import pkgutil
from functools import cache
from importlib import import_module

from orpd_hybrid import search
from orpd_hybrid.search.base import Algorithm


@cache
def algorithms() -> dict[str, type[Algorithm]]:
    """ICOA first, as the one that the others are measured against."""
    found = {
        name.lower(): kind
        for module in pkgutil.iter_modules(search.__path__, f"{search.__name__}.")
        for name, kind in inspect.getmembers(import_module(module.name), inspect.isclass)
        if issubclass(kind, Algorithm) and not inspect.isabstract(kind)
    }
    return {name: found[name] for name in sorted(found, key=lambda name: (name != "icoa", name))}
