"""Find block and plant types: installed ones by entry point, a user's own by file."""

import hashlib
import importlib
import sys
import traceback
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from scanrig.core.block import Block
from scanrig.core.component import Component
from scanrig.core.errors import InputError, unknown
from scanrig.core.plant import Plant

Found = TypeVar("Found", bound=Component)


@cache
def installed(kind: str) -> dict[str, EntryPoint]:
    """The entry points of the group `scanrig.KINDs`, by name."""
    return {point.name: point for point in entry_points(group=f"scanrig.{kind}s")}


class FolderCatalog:
    """The types that a project in one folder can name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._modules: dict[str, ModuleType] = {}

    def block(self, name: str) -> type[Block]:
        """The class of a block type."""
        return self._find("block", name, Block)

    def plant(self, name: str) -> type[Plant]:
        """The class of a plant type."""
        return self._find("plant", name, Plant)

    def _find(self, kind: str, name: str, base: type[Found]) -> type[Found]:
        if ":" not in name and name not in installed(kind):
            raise InputError(unknown(f"{kind} type", name, installed(kind)))
        module_name, _, class_name = (
            name if ":" in name else installed(kind)[name].value
        ).partition(":")
        if module_name not in self._modules:
            self._modules[module_name] = self._import(module_name)
        classes = {
            key: found
            for key, found in vars(self._modules[module_name]).items()
            if isinstance(found, type) and issubclass(found, base) and found is not base
        }
        if class_name not in classes:
            raise InputError(f"{module_name} has {unknown(f'{kind} class', class_name, classes)}")
        return classes[class_name]

    def _import(self, name: str) -> ModuleType:
        path = self.folder / f"{name}.py"
        try:
            if name.isidentifier() and path.is_file():
                return _run_file(path)
            return importlib.import_module(name)
        except Exception as error:
            if isinstance(error, ModuleNotFoundError) and error.name == name:
                raise InputError(f"no module {name}; put {name}.py beside the project") from None
            lines = [
                f.lineno
                for f in traceback.extract_tb(error.__traceback__)
                if f.filename == str(path)
            ]
            where = f"{path.name}, line {lines[-1]}" if lines else f"cannot import {name}"
            raise InputError(f"{where}: {type(error).__name__}: {error}") from None


def _run_file(path: Path) -> ModuleType:
    """Named by content, so that an edited file is loaded anew and two projects never clash."""
    source = path.read_bytes()
    name = f"scanrig_user_{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
