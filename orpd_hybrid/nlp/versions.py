"""What a result depends on: the versions of Python, Ipopt and the libraries, and the build of this package."""

import platform
from functools import cache
from importlib import metadata

from orpd_hybrid.nlp.binding import has_ipopt, require_ipopt
from orpd_hybrid.util.build import build_digest

_PACKAGES = (
    "orpd-hybrid",
    "pandapower",
    "pyomo",
    "clarabel",
    "cyipopt-wheels",
    "cyipopt",
    "casadi",
    "daqp",
    "numba",
    "numpy",
    "scipy",
    "niapy",
    "pymoo",
    "cma",
)


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    if has_ipopt():
        found["ipopt"] = ".".join(map(str, require_ipopt().IPOPT_VERSION))
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    found["orpd-hybrid-build"] = build_digest()
    return found
