"""The versions of Python, Ipopt and the libraries that a result depends on."""

import platform
from functools import cache
from importlib import metadata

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
)


@cache
def versions() -> dict[str, str]:
    import cyipopt

    found = {"python": platform.python_version(), "ipopt": ".".join(map(str, cyipopt.IPOPT_VERSION))}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found
