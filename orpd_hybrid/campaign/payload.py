"""Pickles problems and methods for the workers, which share no disk with the caller."""

import hashlib
import pickle
from functools import cached_property
from typing import Any, Generic, TypeVar

from orpd_hybrid.util.pickling import pickled_with_code

T = TypeVar("T")
# A worker caches this many unpickled problems. A larger cache takes more memory, but rebuilds the problems' models less
# often.
_MAX_KEPT = 3
_kept: dict[bytes, Any] = {}  # a worker's LRU cache of problems, with their compiled models


class Payload(Generic[T]):
    """A wrapper for an object that tasks carry to workers.

    The object is pickled only once for all tasks, and not at all if it stays in this process.
    """

    def __init__(self, content: T, code: object = None, keep: bool = False) -> None:
        """Wrap `content`.

        If `code` comes from a user's module, that module is pickled by value. With `keep`, workers cache the unpickled
        content.
        """
        self._content: T | None = content
        self._code = code
        self._keep = keep

    @cached_property
    def packed(self) -> bytes:
        return pickled_with_code(self._content, self._code)

    def __getstate__(self) -> dict[str, Any]:
        return {"packed": self.packed, "_keep": self._keep, "_content": None}

    def open(self) -> T:
        """Return the content, unpickling it if this payload came from another process."""
        if self._content is not None:
            return self._content
        if not self._keep:
            return pickle.loads(self.packed)
        key = hashlib.sha256(self.packed).digest()
        _kept[key] = _kept.pop(key) if key in _kept else pickle.loads(self.packed)
        if len(_kept) > _MAX_KEPT:
            del _kept[next(iter(_kept))]
        return _kept[key]
