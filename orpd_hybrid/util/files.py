"""Reading users' text files, and writing files atomically."""

import codecs
import os
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path

from orpd_hybrid.errors import InputError

# Byte-order marks. UTF-32's come first, because the little-endian one starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
BOM = "\ufeff"
_CODE_PAGES = ("cp1250", "cp1251", "gbk", "cp932", "cp949")


def require_file(path: Path) -> None:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path}: this is not a file. Give the path of a file.")
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.")


def read_bytes(path: Path, most_bytes: int) -> bytes:
    require_file(path)
    try:
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(
                f"{path}: {size / 1e6:.1f} MB is past the limit of {most_bytes / 1e6:g} MB for this kind of file. "
                "Check that it is the right file."
            )
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from None


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or a Western Windows code page."""
    return plain_text(read_bytes(path, most_bytes), str(path))[0]


def plain_text(data: bytes, place: str, encoding: str | None = None) -> tuple[str, str]:
    """The text with plain newlines, and a warning that is empty unless the encoding had to be guessed."""
    text, used = decode(data, place, encoding)
    warning = _other_readings(data, used) if encoding is None and not used.startswith("utf") else ""
    return text.lstrip(BOM).replace("\r\n", "\n").replace("\r", "\n"), warning


def _other_readings(data: bytes, used: str) -> str:
    """Show a sample as each likely code page decodes it. Detection is unreliable, so the user has to judge."""
    at = next(at for at, byte in enumerate(data) if byte > 127)
    start = max(data.rfind(b"\n", 0, at) + 1, at - 20)
    sample = data[start : at + 40].splitlines()[0] if b"\r" not in data[start:at] else data[at : at + 40]
    readings: dict[str, str] = {}
    for encoding in (used, *_CODE_PAGES):
        with suppress(UnicodeError):  # an incremental decoder lets the sample end within a character
            reading = codecs.getincrementaldecoder(encoding)().decode(sample)
            readings.setdefault("".join(each if each.isprintable() else " " for each in reading).strip(), encoding)
    ours, *others = (f"'{reading}' in {encoding}" for reading, encoding in readings.items())
    rest = f" It would be {', '.join(others)}." if others else ""
    return f"The file is not UTF-8, and its encoding is a guess: it reads {ours}.{rest}"


def decode(data: bytes, place: str, encoding: str | None = None) -> tuple[str, str]:
    """The text, with its byte-order mark and line endings, and the encoding that turns it back into these bytes."""
    try:
        text, encoding = _decode(data) if encoding is None else (data.decode(encoding), encoding)
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding '{encoding}'. Name one such as utf-8, {', '.join(_CODE_PAGES)}.") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{place}: byte {error.start} is not valid {encoding or error.encoding}. Save it as UTF-8."
        ) from None
    except ValueError:  # from codecs that are not for files
        raise InputError(f"{place}: it cannot be read as '{encoding}'. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{place}: this is not a text file. Save it as UTF-8 text.")
    return text, encoding


def _decode(data: bytes) -> tuple[str, str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding), encoding
    head = data[:200]
    if head.count(0) > len(head) // 4:  # UTF-16 with no mark: every other byte of ASCII text is zero
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        return data.decode(encoding), encoding
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1"), "latin-1"


def require_writable(path: Path) -> None:
    """Refuse an output that cannot be written, before the work that would fill it."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a folder or a device. Give the name of a file to write.")
        probe = _temporary_sibling(path)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """After a crash the file holds its old content or the new, never a part of either."""
    require_writable(path)
    draft = _temporary_sibling(path)
    try:
        with draft.open("xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)  # a private file stays private
        draft.replace(path.resolve())
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def _temporary_sibling(path: Path) -> Path:
    return path.resolve().with_name(f".orpd-{secrets.token_hex(6)}.tmp")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be written ({error.strerror}). Choose a folder that exists and has room.")
