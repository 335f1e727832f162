"""Packs a run's convergence curve into a short text, for a campaign's journal and its memory.

The text is Base64 of a zlib stream. That holds the evaluations as 32-bit integers and then the values as 32-bit floats.
Each is stored as the difference of its bits from those of the one before, and the bytes are grouped by significance, so
that they compress well. Folders hold this format, so it never changes.
"""

import base64
import zlib

import numpy as np

from orpd_hybrid.methods.outcome import Curve

# A curve with more improvements than this keeps only the first, and the last of each span of 1% more evaluations.
MAX_POINTS = 2500
_SPAN_RATIO = 1.01


def packed(curve: Curve) -> str:
    """Return the curve as text. Its values are rounded up, so that it never reaches a target too early."""
    with np.errstate(over="ignore"):
        values = curve.values.astype(np.float32)
    values = np.where(values < curve.values, np.nextafter(values, np.float32(np.inf)), values)
    curve = _thinned(Curve.of(curve.evaluations, values))
    if not len(curve.values):
        return ""
    words = np.stack([curve.evaluations.astype("<u4"), curve.values.astype("<f4").view("<u4")])
    steps = np.diff(words, prepend=np.zeros((2, 1), "<u4")).astype("<u4")
    return base64.b64encode(zlib.compress(steps.view(np.uint8).reshape(-1, 4).T.tobytes())).decode()


def _thinned(curve: Curve) -> Curve:
    if len(curve.values) <= MAX_POINTS:
        return curve
    spans = np.floor(np.log(curve.evaluations) / np.log(_SPAN_RATIO))
    is_kept = np.append(spans[:-1] != spans[1:], True)
    is_kept[0] = True
    return Curve(curve.evaluations[is_kept], curve.values[is_kept])


def unpacked(text: str) -> Curve:
    """Return the curve that `packed` made this text of. Raise ValueError if the text is damaged."""
    if not text:
        return Curve.of([], [])
    try:
        content = zlib.decompress(base64.b64decode(text, validate=True))
    except zlib.error as error:
        raise ValueError(str(error)) from None
    steps = np.frombuffer(content, np.uint8).reshape(4, -1).T.copy().view("<u4").reshape(2, -1)
    evaluations, bits = steps.cumsum(axis=1, dtype=np.uint32)
    return Curve.of(evaluations, bits.view(np.float32))
