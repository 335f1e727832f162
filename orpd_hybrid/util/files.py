"""Reads users' text files in any common encoding, and writes files atomically."""

import codecs
import os
import secrets
import shutil
import stat
from functools import partial
from pathlib import Path

from orpd_hybrid.errors import InputError

BOM = "\ufeff"
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def require_file(path: Path) -> None:
    """Raise InputError unless the path names an existing regular file."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path}: this is not a file. Give the path of a file.")
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.")


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Return the file's content. Raise InputError if the file is unreadable or larger than `most_bytes`."""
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
    """Return the file's text with Unix line endings, decoded from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return plain_text(read_bytes(path, most_bytes), str(path))[0]


def plain_text(data: bytes, place: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the decoded text with Unix line endings, and a warning that is empty unless the encoding was guessed."""
    text, used = decode(data, place, encoding)
    is_certain = encoding is not None or used.lower().startswith(("utf", "ascii"))
    warning = "" if is_certain else f"The file is not UTF-8, and is read as {used}."
    return text.lstrip(BOM).replace("\r\n", "\n").replace("\r", "\n"), warning


def decode(data: bytes, place: str, encoding: str | None = None, errors: str = "replace") -> tuple[str, str]:
    """Return the decoded text, with its line endings unchanged, and the name of the encoding that was used.

    `errors` is passed to `bytes.decode` only if the encoding is detected. If `encoding` is given, any invalid byte
    raises InputError.
    """
    import chardet

    # chardet detects no encoding for text that begins like a binary file (a heading "BMO" looks like a bitmap's
    # signature), so UTF-8 is the fallback.
    detect = partial(chardet.detect, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)
    used = encoding or detect(data)["encoding"] or "utf-8"
    try:
        text = data.decode(used, "strict" if encoding else errors)
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding '{used}'. Name one such as utf-8, cp1250, cp1251 or gbk.") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{place}: byte {error.start} is not valid {used}. Save it as UTF-8.") from None
    except ValueError:  # A codec that is not meant for files, such as punycode, raises a plain ValueError.
        raise InputError(f"{place}: it cannot be read as '{used}'. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{place}: this is not a text file. Save it as UTF-8 text.")
    return text, used


def encode_like(data: bytes, text: str, encoding: str) -> bytes:
    """Encode an edited text like the file content `data`, which `decode` read with errors="surrogateescape"."""
    if data.startswith(codecs.BOM_UTF16_BE):  # Python's "utf-16" codec would write this machine's byte order.
        return (BOM + text).encode("utf-16-be")
    return text.encode(encoding, "surrogateescape")


def require_writable(path: Path) -> None:
    """Raise InputError if the file cannot be written. Call this before the work that produces the file's content."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a folder or a device. Give the name of a file to write.")
        probe = _temporary_sibling(path)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write the file so that after a crash it holds either its old content or the new, never a part of either."""
    require_writable(path)
    temporary = _temporary_sibling(path)
    try:
        with temporary.open("xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, temporary)  # Keep the permissions of the file that is replaced.
        temporary.replace(path.resolve())
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


def _temporary_sibling(path: Path) -> Path:
    """Return a random temporary file name in the same folder as `path`, so that renaming the file is atomic."""
    return path.resolve().with_name(f".orpd-{secrets.token_hex(6)}.tmp")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be written ({error.strerror}). Choose a folder that exists and has room.")
