"""Identifies the installed build, so that two commits with one version number can be told apart.

Other machines of a cluster call `build_digest` by this module's name (workers/cluster.py), so keep both names.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("orpd_hybrid", "orpd_models", "orpd_cases")
# The code, the built-in data and the reports' templates. A wheel has every such file of a clone.
_SUFFIXES = (".py", ".m", ".toml", ".csv", ".html", ".css", ".js")
_DIGITS = 12


@cache
def build_digest() -> str:
    """Return a digest of the installed code and built-in data. It is the same for a clone and for its wheel."""
    specs = [spec for name in PACKAGES if (spec := find_spec(name))]
    return digest_of_packages({spec.name: Path(spec.origin).parent for spec in specs if spec.origin})


def digest_of_packages(folders: Mapping[str, Path]) -> str:
    """Hash the names and contents of the files in these packages, given as folders by import name."""
    digest = hashlib.sha256()
    for package, folder in sorted(folders.items()):
        for name in sorted(_file_names(folder)):
            # git may check a file out with Windows line ends.
            content = (folder / name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(f"{package}/{name} {len(content)}\n".encode() + content)
    return digest.hexdigest()[:_DIGITS]


def _file_names(folder: Path) -> Iterator[str]:
    """Yield the relative path of each file that counts. Caches and hidden files, such as an editor's, do not."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [each for each in folders if not each.startswith((".", "__pycache__"))]
        within = Path(parent).relative_to(folder)
        for file in files:
            if file.endswith(_SUFFIXES) and not file.startswith("."):
                yield (within / file).as_posix()
