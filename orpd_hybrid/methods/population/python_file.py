"""An optimiser that is named as FILE.py:NAME."""

import ast
import importlib
import re
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from orpd_hybrid.errors import InputError, VerificationError, suggest
from orpd_hybrid.methods.population.seeding import seeded_globally
from orpd_hybrid.util.pickling import is_library_path

MAX_BYTES = 50_000_000  # the limit on the size of a file with all the modules beside it that it imports
# The file is imported under this name, so that its own name can neither clash with a library's nor enter a digest.
_MODULE = "orpd_optimiser"
_LONGEST_MODULE_NAME = 100
_NEVER_REPLACED = {"orpd_hybrid", "orpd_models", "orpd_cases", *sys.stdlib_module_names}
# Code that has one of these words may import a module whose name it holds as text.
_IMPORTS_BY_TEXT = re.compile(rb"\b(?:import_module|__import__)\b")


@dataclass(frozen=True, eq=False)
class PythonFile:
    """A function or class in a user's file. This holds the source code, so a worker needs no shared disk."""

    path: str
    name: str
    # This has the path and the content of the file and of each module beside it that it imports, by module name.
    modules: Mapping[str, tuple[str, bytes]] = field(repr=False)
    keywords: Mapping[str, Any] = field(default_factory=dict)  # the options with which it is called

    @classmethod
    def read(cls, path: str, name: str, keywords: Mapping[str, Any] | None = None) -> "PythonFile":
        file = Path(path).expanduser().absolute()
        texts = [each for each in (keywords or {}).values() if isinstance(each, str)]
        try:
            return cls(str(file), name, _modules_used_by(file, texts), keywords or {})
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check the path.") from None

    def with_keywords(self, keywords: Mapping[str, Any]) -> "PythonFile":
        """Return the optimiser with these options. If it imports by text, an option may name one more module."""
        return self.read(self.path, self.name, keywords) if self._imports_by_text else replace(self, keywords=keywords)

    @property
    def _imports_by_text(self) -> bool:
        return any(_IMPORTS_BY_TEXT.search(source) for _, source in self.modules.values())

    @property
    def untraceable_modules(self) -> dict[str, bytes]:
        """The sources of the modules that the code may use without naming them, because it imports by text."""
        others = {name: source for name, (_, source) in self.modules.items() if name != _MODULE}
        return others if self._imports_by_text else {}

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that can be written in a method's text. The digest of the code covers all of them."""
        plain = (int, float, str, type(None))
        return {key: value for key, value in sorted(self.keywords.items()) if isinstance(value, plain)}

    @contextmanager
    def imported(self) -> Iterator[Any]:
        """Import the file afresh, so that no run sees another's variables, and yield the optimiser.

        Within the block, the file's siblings can be imported, what is printed goes to standard error, and an error in
        the user's code becomes an InputError with its file and line.
        """
        with _importable(self.modules, str(Path(self.path).parent)), redirect_stdout(sys.stderr):
            try:
                with seeded_globally(0):
                    module = importlib.import_module(_MODULE)
                yield self._member_of(module)
            except VerificationError:
                raise
            except (Exception, SystemExit) as error:
                if not (place := self._place_of(error)):
                    raise
                cause = error.msg if isinstance(error, SyntaxError) else error
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                raise InputError(f"{place}: {kind}{cause}") from error

    def _member_of(self, module: ModuleType) -> Any:
        if self.name and hasattr(module, self.name):
            return getattr(module, self.name)
        own = [name for name, each in vars(module).items() if getattr(each, "__module__", None) in self.modules]
        file_name = Path(self.path).name
        choices = suggest(self.name, own) if own else "It defines no function or class."
        if self.name:
            raise InputError(f"{file_name} has no '{self.name}'. {choices}")
        raise InputError(f"Name the optimiser in {file_name}, as {file_name}:NAME. {choices}")

    def _place_of(self, error: BaseException) -> str:
        """Name the innermost line of the user's files that led to the error, or return nothing if none did."""
        lines = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            lines.append((error.filename or "", error.lineno))
        paths = {path for path, _ in self.modules.values()}
        return next((f"{Path(path).name}, line {line}" for path, line in reversed(lines) if path in paths), "")


def _modules_used_by(file: Path, texts: Sequence[str]) -> dict[str, tuple[str, bytes]]:
    """Read the file, and the modules and packages in its folder that it imports, directly or through one another.

    `texts` are the optimiser's options, which may name a module.
    """
    modules: dict[str, tuple[str, bytes]] = {}
    waiting = [(_MODULE, file)]
    size = 0
    while waiting:
        name, path = waiting.pop()
        if name in modules:
            continue
        is_folder = name != _MODULE and path.is_dir()
        size += 0 if is_folder else path.stat().st_size
        if size > MAX_BYTES:
            raise InputError(f"{path}: with this file, the optimiser is larger than {MAX_BYTES // 10**6} MB.")
        modules[name] = (str(path / "__init__.py"), b"") if is_folder else (str(path), path.read_bytes())
        package = name if path.name == "__init__.py" else name.rpartition(".")[0]
        for imported in _imports(modules[name][1], package, texts):
            waiting += _siblings(file.parent, imported)
    return modules


def _imports(source: bytes, package: str, texts: Sequence[str]) -> Iterator[str]:
    """Yield every name that the source may import as a module, in a function too."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # The error is reported if the module is ever imported.
        return
    if _IMPORTS_BY_TEXT.search(source):
        constants = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
        names = [each for each in (*texts, *constants) if isinstance(each, str) and len(each) <= _LONGEST_MODULE_NAME]
        yield from (each for each in names if all(map(str.isidentifier, each.split("."))))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package.rsplit(".", node.level - 1)[0] if node.level else ""
            yield from (".".join(filter(None, [base, node.module, each.name])) for each in node.names)


def _siblings(folder: Path, name: str) -> Iterator[tuple[str, Path]]:
    """Yield the name and the path of each module in the folder that `import name` runs."""
    parts = name.split(".")
    for count in range(1, 1 if parts[0] in _NEVER_REPLACED else len(parts) + 1):
        stem = folder.joinpath(*parts[:count])
        files = [each for each in (stem / "__init__.py", stem.parent / f"{stem.name}.py") if each.is_file()]
        # A folder without __init__.py is a package only if it has the module that is asked for.
        is_namespace = count < len(parts) and (stem / f"{parts[count]}.py").is_file()
        if not (files or is_namespace):
            return
        yield ".".join(parts[:count]), files[0] if files else stem


class _Importer:
    """A finder and loader, in importlib's sense, of modules whose source is in memory."""

    def __init__(self, modules: Mapping[str, tuple[str, bytes]]) -> None:
        self._modules = modules

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        file = Path(self._modules[name][0])
        loader: Any = self
        spec = ModuleSpec(name, loader, origin=str(file))
        spec.has_location = True
        if file.name == "__init__.py":
            spec.submodule_search_locations = [str(file.parent)]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path, source = self._modules[module.__name__]
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))

    def get_source(self, name: str) -> str:
        return decode_source(self._modules[name][1])


def _homes(module: object) -> set[Path]:
    """Return the entries of `sys.path` in which a top-level module was found, unless it is an installed library."""
    spec = getattr(module, "__spec__", None)
    places = [] if spec is None else spec.submodule_search_locations or [spec.origin]
    return {Path(each).parent.resolve() for each in places if each and not is_library_path(each)}


@contextmanager
def _importable(modules: Mapping[str, tuple[str, bytes]], folder: str) -> Iterator[None]:
    """Let these modules be imported within the block, in place of any others of the same names.

    Two optimisers from different folders can then each have a `helpers` of their own. For the same reason, a module is
    forgotten afterwards if it came from a folder that was put on `sys.path` within the block.
    """
    packages = {name.partition(".")[0] for name in modules}

    def take_out() -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in packages}

    importer = _Importer(modules)
    others = take_out()
    search_path = list(sys.path)
    known = set(sys.modules)
    sys.meta_path.insert(0, importer)
    sys.path.append(folder)  # This serves compiled modules, and imports by a computed name.
    try:
        yield
    finally:
        added = {Path(each).resolve() for each in sys.path if each == folder or each not in search_path}
        new = [name for name in sys.modules.keys() - known if "." not in name and name not in _NEVER_REPLACED]
        packages.update(name for name in new if added & _homes(sys.modules[name]))
        sys.path[:] = search_path
        sys.meta_path.remove(importer)
        take_out()
        sys.modules.update(others)
