"""Reads a MATLAB function, and finds the files that it uses. Only those files are run, sent to workers and hashed."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from orpd_hybrid.errors import InputError

MAX_BYTES = 50_000_000  # the limit on the size of a function with all the files that it uses
_FUNCTION_SUFFIXES = (".m", ".p", ".oct", ".mex", ".mexa64", ".mexw64", ".mexmaci64", ".mexmaca64")
_BLOCK_COMMENT_MARK = re.compile(r"\s*[%#]([{}])\s*")
_TOKEN = re.compile(
    r"""(?P<skipped>[%\#][^\n]*|\.\.\.[^\n]*\n?|[^\S\n]+)
    |(?P<text>(?<![\w)\]}.'"])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")
    |(?P<field>(?<=[\w)}])\.[A-Za-z]\w*)
    |(?P<name>[A-Za-z_]\w*)
    |(?P<other>\d+\.?\d*\w*|[=~!<>]=|.|\n)""",
    re.VERBOSE | re.ASCII,
)
# A file that uses one of these may call a function whose name it holds as text.
_CALLS_BY_TEXT = {"feval", "str2func", "eval", "evalc", "evalin", "run", "cellfun", "arrayfun", "inline"}
# A file that uses one of these may read the data files that its strings name.
_READERS = {"load", "importdata", "csvread", "dlmread", "textread", "fileread", "xlsread", "readmatrix", "fopen"}
_FILE_COMMAND = re.compile(r"(?:^|[;,])[ \t]*(?:load|addpath|run)[ \t]+([^\s;,%('\"=]+)", re.MULTILINE)

Token = tuple[str, str]  # the name of its group in _TOKEN, and its text


@dataclass
class Code:
    """The text of one .m file."""

    text: str

    @classmethod
    def of(cls, content: bytes) -> "Code":
        """Decode a file. Outside comments and strings it is ASCII, so a wrong guess at the encoding does no harm."""
        try:
            text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("latin-1")
        return cls(re.sub(r"\r\n?", "\n", text))

    @cached_property
    def statements(self) -> list[list[Token]]:
        """The tokens of each statement, without comments."""
        statements: list[list[Token]] = [[]]
        depth = 0
        for match in _TOKEN.finditer("\n".join(self._lines_outside_block_comments())):
            word = match[0]
            depth = max(0, depth + (word in "([{") - (word in ")]}"))
            if word in ("\n", ";", ",") and not depth:
                statements.append([])
            elif match.lastgroup != "skipped":
                statements[-1].append((str(match.lastgroup), word))
        return [each for each in statements if each]

    def _lines_outside_block_comments(self) -> Iterator[str]:
        depth = 0
        for line in self.text.split("\n"):
            if mark := _BLOCK_COMMENT_MARK.fullmatch(line):
                depth = max(0, depth + (1 if mark[1] == "{" else -1))
            elif not depth:
                yield line

    @cached_property
    def parameters(self) -> list[str] | None:
        """The names of the function's parameters, or None if the file is a script or a class."""
        if not self.statements or self.statements[0][0][1] != "function":
            return None
        words = [word for _, word in self.statements[0]]
        if "(" not in words or ")" not in words:
            return []
        inside = " ".join(words[words.index("(") + 1 : words.index(")")])
        return [each.split()[0] for each in inside.split(",") if each.strip()]

    @cached_property
    def calls(self) -> set[str]:
        """The names that the file uses, and that are neither its variables nor its own functions."""
        calls = set()
        own = set()
        variables = set()
        for tokens in self.statements:
            names = [word for kind, word in tokens if kind == "name"]
            targets, others = _split_assignment(tokens)
            if tokens[0][1] == "function":
                own.update((others if targets else names[1:])[:1])
                variables = set(names)
            elif tokens[0][1] in ("global", "persistent"):
                variables.update(names)
            else:
                calls.update(set(others) - variables)
                variables.update(targets)
        return calls - own

    @cached_property
    def texts(self) -> set[str]:
        """The file's strings, and the words after commands such as `load`."""
        strings = {word[1:-1] for tokens in self.statements for kind, word in tokens if kind == "text"}
        return strings | set(_FILE_COMMAND.findall(self.text))

    @cached_property
    def joined_texts(self) -> set[str]:
        """The paths that the file may build from several strings, as in `fullfile(here, '..', 'lib')`."""
        joined: set[str] = set()
        for tokens in self.statements:
            if ("name", "fullfile") in tokens:
                parts = [word[1:-1] for kind, word in tokens if kind == "text"]
                joined.update("/".join(parts[first:]) for first in range(len(parts)))
        return joined

    @cached_property
    def names_in_texts(self) -> set[str]:
        """The names in the file's strings, if it has a means to call them."""
        if not self.calls & _CALLS_BY_TEXT:
            return set()
        is_code = bool(self.calls & {"eval", "evalc", "evalin", "inline"})
        pattern = r"[A-Za-z]\w*" if is_code else r"^@?([A-Za-z]\w*)(?:%\w+|\.m)?$"
        return {name for text in self.texts for name in re.findall(pattern, text)}


def _split_assignment(tokens: list[Token]) -> tuple[list[str], list[str]]:
    """Return the names that a statement assigns to, and the other names in it."""
    if tokens[0][1] in ("if", "elseif", "while", "switch", "case"):  # A statement may follow the condition directly.
        return [], [word for kind, word in tokens if kind == "name"]
    is_loop = tokens[0][1] in ("for", "parfor")
    targets: list[str] = []
    others: list[str] = []
    depth = 0
    for at, (kind, word) in enumerate(tokens):
        if word == "=" and (not depth or is_loop):
            return targets, others + [word for kind, word in tokens[at:] if kind == "name"]
        depth += (word in "({") - (word in ")}")
        if kind == "name":
            (others if depth and not is_loop else targets).append(word)
    return [], targets + others


@dataclass
class _Collection:
    """The files found so far, and the folders in which to look for more."""

    home: Path
    folders: list[Path]
    files: dict[str, bytes] = field(default_factory=dict)
    codes: list[Code] = field(default_factory=list)

    def add(self, name: str, path: Path) -> None:
        if name in self.files:
            return
        if path.stat().st_size + sum(map(len, self.files.values())) > MAX_BYTES:
            raise InputError(f"{path}: with this file, the optimiser is larger than {MAX_BYTES // 10**6} MB.")
        self.files[name] = path.read_bytes()
        if name.endswith(".m"):
            self.codes.append(Code.of(self.files[name]))
            self.files[name] = self.codes[-1].text.encode()

    def add_what_is_used_by(self, code: Code) -> None:
        self._add_folders(code)
        for folder in self.folders:
            for path in sorted(folder.iterdir()):
                # A name that is put together, as in ['move' num2str(k)], stands for move1.m, move2.m and so on.
                is_named = {path.stem, path.stem.rstrip("0123456789")} & code.names_in_texts
                if path.suffix in _FUNCTION_SUFFIXES and (path.stem in code.calls or is_named):
                    self.add(path.name, path)
                elif path.name[0] in "+@" and path.name[1:] in code.calls:
                    for member in sorted(filter(Path.is_file, path.rglob("*"))):
                        self.add(member.relative_to(folder).as_posix(), member)
        for name in sorted(_relative(code.texts)) if code.calls & _READERS else ():
            for data in (name, f"{name}.mat"):
                paths = [folder / data for folder in self.folders if os.path.isfile(folder / data)]
                if paths and ".." not in data.split("/"):
                    self.add(data, paths[0])

    def _add_folders(self, code: Code) -> None:
        if "addpath" not in code.calls:
            return
        texts = sorted(code.texts | code.joined_texts)
        named = [self.home / text.replace("\\", "/") for text in texts if text.strip("/\\")]
        roots = [each for each in named if os.path.isdir(each)] or [self.home]
        for root in roots:
            below = _subfolders(root) if "genpath" in code.calls else [root]
            self.folders += [each for each in below if each not in self.folders]


def _relative(texts: set[str]) -> set[str]:
    return {text.replace("\\", "/").removeprefix("./") for text in texts if text and not os.path.isabs(text)}


def _subfolders(root: Path) -> Iterator[Path]:
    for folder, below, _ in os.walk(root):
        below[:] = sorted(name for name in below if name[0] not in ".+@")
        yield Path(folder)


def files_used_by(path: Path) -> dict[str, bytes]:
    """Return the content of an .m file, followed by that of the functions and the data that it uses.

    The keys are the names under which the files work when all are put into one folder. All .m files are in UTF-8.
    """
    listed = (each for name in ("MATLABPATH", "OCTAVE_PATH") for each in os.environ.get(name, "").split(os.pathsep))
    folders = [path.parent / "private", path.parent, *map(Path, filter(None, listed))]
    found = _Collection(path.parent, [each for each in folders if each.is_dir()])
    try:
        found.add(path.name, path)
        for code in found.codes:  # The list grows during the loop.
            found.add_what_is_used_by(code)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check the path.") from None
    return found.files
