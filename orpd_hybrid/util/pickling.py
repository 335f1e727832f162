"""Pickles a user's code for other processes, which may be on machines that do not have the user's files."""

import sys
import sysconfig
from functools import partial

import cloudpickle

_LIBRARY_HOMES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def is_installed(module_name: str) -> bool:
    """Return whether the module belongs to Python, an installed library or this package, rather than to the user."""
    if module_name == "__main__":
        return False
    path = getattr(sys.modules.get(module_name), "__file__", None) or ""
    ours = module_name.partition(".")[0] in ("orpd_hybrid", "orpd_models", *sys.stdlib_module_names)
    return ours or is_library_path(path)


def is_library_path(path: str) -> bool:
    return path.startswith(_LIBRARY_HOMES) or "site-packages" in path


def pickled_with_code(content: object, code: object) -> bytes:
    """Pickle `content`. If the callable `code` is from a user's module, that module's code is included by value."""
    code = code.func if isinstance(code, partial) else code
    name = getattr(code, "__module__", None) or "__main__"
    registered = cloudpickle.list_registry_pickle_by_value()
    if name == "__main__" or name not in sys.modules or name in registered or is_installed(name):
        return cloudpickle.dumps(content)
    cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return cloudpickle.dumps(content)
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[name])
