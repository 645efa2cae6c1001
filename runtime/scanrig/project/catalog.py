"""Find block and plant types, and drivers: installed ones by entry point, a user's own by file."""

import importlib
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from scanrig.core.block import Block
from scanrig.core.errors import InputError, unknown
from scanrig.core.plant import Plant
from scanrig.drivers.driver import Driver
from scanrig.project.user_code import UserCode, place_of

Found = TypeVar("Found")


SHIPPED = ("scanrig", "scanrig_controllers", "scanrig_plants")
"""The packages that are scanrig's own. Any other type is a user's code, installed or not."""


class NotShipped(BaseException):
    """A catalog that is held to the shipped types was asked for a user's.

    It is no fault of the project, so it must pass the `except Exception` that report those.
    """


@cache
def installed(kind: str) -> dict[str, EntryPoint]:
    """The entry points of the group `scanrig.KINDs`, by name."""
    return {point.name: point for point in entry_points(group=f"scanrig.{kind}s")}


class FolderCatalog:
    """The types that a project in one folder can name."""

    def __init__(
        self, folder: Path, kept: Mapping[str, bytes] | None = None, *, shipped_only: bool = False
    ) -> None:
        """`kept` is the source of files in the folder as they were read earlier, by name."""
        self.folder = folder
        self.code = UserCode(folder, kept)
        self.shipped_only = shipped_only
        self._modules: dict[str, ModuleType] = {}
        self._others: dict[str, FolderCatalog] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return FolderCatalog, (self.folder, self.code.files)

    def within(self, folder: str) -> "FolderCatalog":
        """The types that a table with this `folder` can name. Their source is kept with these."""
        if folder and folder not in self._others:
            other = FolderCatalog(self.folder / folder, shipped_only=self.shipped_only)
            other.code, self._others[folder] = self.code.within(folder), other
        return self._others[folder] if folder else self

    def block(self, name: str) -> type[Block]:
        """The class of a block type."""
        return self._find("block", name, Block)

    def plant(self, name: str) -> type[Plant]:
        """The class of a plant type."""
        return self._find("plant", name, Plant)

    def driver(self, name: str) -> type[Driver]:
        """The class of a driver."""
        return self._find("driver", name, Driver)  # type: ignore[type-abstract]

    def _find(self, kind: str, name: str, base: type[Found]) -> type[Found]:
        if ":" in name and (folder := name.rpartition("/")[0]):
            return self.within(folder)._find(kind, name.rpartition("/")[2], base)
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
        is_own = self.code.has(name)
        if self.shipped_only and (is_own or name.partition(".")[0] not in SHIPPED):
            raise NotShipped(name)
        try:
            return self.code.load(name) if is_own else importlib.import_module(name)
        except (Exception, SystemExit) as error:
            if isinstance(error, ModuleNotFoundError) and error.name == name:
                raise InputError(f"no module {name}; put {name}.py beside the project") from None
            what = f"{type(error).__name__}: {error}"
            if isinstance(error, SystemExit):
                what = 'it calls sys.exit on import; put that under if __name__ == "__main__"'
            raise InputError(f"{place_of(error) or f'cannot import {name}'}: {what}") from None
