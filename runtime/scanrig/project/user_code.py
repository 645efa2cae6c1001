"""The Python files beside a project: read once, kept, and imported from what was kept.

A run hands the kept source to each new control process and to its recording, so a file that is
edited meanwhile has no effect until it is reloaded.
"""

import ast
import builtins
import hashlib
import importlib
import linecache
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, find_spec
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from scanrig.core.errors import InputError

MOST_FILES = 1000
"""Python files in one package beside a project."""
_WITHIN = "/./"
"""In a file's path, it parts another folder, in which imports start, from a package in that."""


class UserCode:
    """The modules and packages in a project's folder that it uses, with their source."""

    def __init__(self, folder: Path, kept: Mapping[str, bytes] | None = None) -> None:
        """`kept` holds files that were read earlier. They count, whatever is on the disk now."""
        self.folder = folder
        self._files: dict[str, bytes] = {}
        kept_within: dict[str, dict[str, bytes]] = {}
        for file, source in (kept or {}).items():
            other, _, own = file.rpartition(_WITHIN)
            (kept_within.setdefault(other, {}) if other else self._files)[own] = source
        self._others = {name: UserCode(folder / name, it) for name, it in kept_within.items()}
        self._read_earlier = {_top_name(file) for file in self._files}
        self._imports: dict[str, set[str]] = {}

    @property
    def files(self) -> dict[str, bytes]:
        """The source of each file, by its path from the folder."""
        return self._files | {
            f"{name}{_WITHIN}{file}": source
            for name, other in self._others.items()
            for file, source in other.files.items()
        }

    def within(self, folder: str) -> "UserCode":
        """The code in another folder, such as a template's. Its files count among these."""
        return self._others.setdefault(folder, UserCode(self.folder / folder))

    def hashes(self) -> dict[str, str]:
        """The SHA-256 of each file."""
        return {file: hashlib.sha256(it).hexdigest() for file, it in sorted(self.files.items())}

    def has(self, module: str) -> bool:
        """Whether a project's `MODULE:CLASS` means a module in the folder. Reads it if so."""
        top = module.partition(".")[0]
        if module.isidentifier() and self._exists(f"{module}.py"):
            return self._read(top)
        return self._is_sibling(top, on_disk=True)

    def load(self, module: str) -> ModuleType:
        """Import a module that it `has`."""
        top, dot, rest = module.partition(".")
        needed = self._needed_by(top)
        aliases = {name: self._unique_name(name) for name in needed}
        for name in needed:
            files = {file: it for file, it in self._files.items() if _top_name(file) == name}
            siblings = {sibling: aliases[sibling] for sibling in self._siblings_of(name)}
            _IMPORTER.kept.setdefault(aliases[name], _Kept(self.folder, name, files, siblings))
        if _IMPORTER not in sys.meta_path:
            sys.meta_path.insert(0, _IMPORTER)
        return importlib.import_module(aliases[top] + dot + rest)

    def _exists(self, file: str) -> bool:
        return file in self._files or (self.folder / file).is_file()

    def _is_sibling(self, name: str, *, on_disk: bool) -> bool:
        """An installed module comes first, so that a stray `random.py` breaks nothing."""
        candidates = f"{name}.py", f"{name}/__init__.py"
        exists = self._exists if on_disk else self._files.__contains__
        if not (name.isidentifier() and any(map(exists, candidates))):
            return False
        try:
            origin = (spec := find_spec(name)) and spec.origin
        except ValueError:
            return False
        elsewhere = origin and Path(origin).resolve() != (self.folder / f"{name}.py").resolve()
        return not elsewhere and self._read(name)

    def _read(self, name: str) -> bool:
        if f"{name}.py" in self._files or f"{name}/__init__.py" in self._files:
            return True
        paths = [self.folder / f"{name}.py"]
        if not paths[0].is_file():
            paths = list(islice((self.folder / name).rglob("*.py"), MOST_FILES + 1))
        if len(paths) > MOST_FILES:
            raise InputError(f"{name} has more than {MOST_FILES} Python files; install it instead")
        for path in filter(Path.is_file, paths):
            file = path.relative_to(self.folder).as_posix()
            try:
                self._files[file] = path.read_bytes()
            except OSError as error:
                raise InputError(f"{file}: cannot read it: {error.strerror}") from None
        return True

    def _siblings_of(self, name: str) -> set[str]:
        """Found in the text, so that an import inside a function is kept before it first runs."""
        if name not in self._imports:
            sources = [it for file, it in self._files.items() if _top_name(file) == name]
            imported = {found for source in sources for found in _imported_by(source)}
            on_disk = name not in self._read_earlier
            self._imports[name] = {it for it in imported if self._is_sibling(it, on_disk=on_disk)}
        return self._imports[name]

    def _needed_by(self, name: str) -> set[str]:
        needed, waiting = {name}, [name]
        while waiting:
            new = self._siblings_of(waiting.pop()) - needed
            needed |= new
            waiting += new
        return needed

    def _unique_name(self, name: str) -> str:
        """Named by content, so that an edited file is loaded anew and two projects never clash."""
        needed = self._needed_by(name)
        files = [it for it in self.hashes().items() if _top_name(it[0]) in needed]
        digest = hashlib.sha256(ascii((str(self.folder), files)).encode())
        return f"scanrig_user_{name}_{digest.hexdigest()[:16]}"


class _Kept(NamedTuple):
    """One module or package of the folder, as it was read."""

    folder: Path
    name: str
    files: Mapping[str, bytes]
    siblings: Mapping[str, str]
    """The unique name of each module beside it that it imports."""

    def import_as_sibling(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        """Stands in for `__import__` in its files."""
        top, dot, rest = name.partition(".")
        if level == 0 and top in self.siblings:
            name = self.siblings[top] + dot + rest
        return builtins.__import__(name, globals, locals, fromlist, level)


class _Importer(MetaPathFinder, Loader):
    """Lets Python's own import machinery find kept source under its unique name."""

    def __init__(self) -> None:
        self.kept: dict[str, _Kept] = {}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top, *inner = fullname.split(".")
        if not (kept := self.kept.get(top)):
            return None
        stem = "/".join([kept.name, *inner])
        for file in (f"{stem}.py", f"{stem}/__init__.py"):
            if file in kept.files:
                is_package = file.endswith("/__init__.py")
                return ModuleSpec(fullname, self, loader_state=(kept, file), is_package=is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        kept, file = module.__spec__.loader_state
        path, source = str(kept.folder / file), kept.files[file]
        code = compile(source, path, "exec", dont_inherit=True)
        module.__file__ = path
        # Tracebacks and the parameters' docstrings must not come from a draft on the disk.
        lines = [f"{line}\n" for line in decode_source(source).split("\n")]
        linecache.cache[path] = len(source), None, lines, path
        if kept.siblings:
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": kept.import_as_sibling}
        exec(code, vars(module))


_IMPORTER = _Importer()


def place_of(error: BaseException) -> str:
    """The last line of a user's file on the way to an error, or nothing if there is none."""
    files = {str(it.folder / file): file for it in [*_IMPORTER.kept.values()] for file in it.files}
    lines = [(frame.f_code.co_filename, at) for frame, at in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        lines.append((error.filename or "", error.lineno or 1))
    places = [f"{files[path]}, line {number}" for path, number in lines if path in files]
    return places[-1] if places else ""


def _top_name(file: str) -> str:
    return file.partition("/")[0].removesuffix(".py")


def _imported_by(source: bytes) -> Iterator[str]:
    # A file that does not parse says so when it is imported, with its name and line.
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
