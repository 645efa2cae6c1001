"""What an FMU file offers, read without running any of its code. Refusals are ValueErrors."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

MAX_UNPACKED_BYTES = 2**30
MAX_DESCRIPTION_BYTES = 64 * 2**20
MAX_FILES = 20_000

_DESCRIPTION = "modelDescription.xml"


@dataclass(frozen=True)
class FmuVariable:
    """One of the model's variables."""

    name: str
    reference: int
    type: str
    """As FMI's functions name it: Real, Float64, Boolean, Int32 and so on."""
    length: int | None
    """How many values an array has, row by row."""
    causality: str
    tunable: bool
    has_start: bool
    unit: str
    description: str
    range: tuple[float, float]

    @property
    def is_numeric(self) -> bool:
        """Whether a tag can hold it."""
        return self.type not in ("String", "Binary", "Clock")

    @property
    def is_whole(self) -> bool:
        """Whether it is an integer or an enumeration."""
        return "Int" in self.type


@dataclass(frozen=True)
class Archive:
    """An FMU that has a binary for this computer."""

    path: Path
    version: int
    token: str
    identifier: str
    variables: dict[str, FmuVariable]
    exchange: tuple[int, int] | None
    """For model exchange, how many states and event indicators it declares."""
    varies_its_step: bool
    one_way: str
    """Why it cannot go back to a snapshot, or "" if it can."""
    start_time: float
    tolerance: float | None
    needed: tuple[str, ...]
    """The files that a run needs: the description, this platform's binaries and the resources."""

    def unpack(self, folder: Path) -> None:
        """Extract the needed files. `zipfile` keeps them in the folder, at their stated size."""
        with _opened(self.path) as file:
            file.extractall(folder, self.needed)
        # Some FMUs start a solver that they carry, and a zip file keeps no permissions.
        for unpacked in folder.rglob("*"):
            unpacked.chmod(0o700)


def read_archive(path: Path, model_exchange: bool = False) -> Archive:
    """Read and check an FMU. An unchanged file is read once.

    It is taken for co-simulation if it offers that, unless `model_exchange` is asked for.
    """
    try:
        import fmpy  # noqa: F401
    except ImportError:
        raise ValueError('an FMU needs FMPy; install it with: pip install "scanrig[fmu]"') from None
    try:
        status = path.stat()
    except OSError as error:
        raise ValueError(
            f"cannot read {path}: {error.strerror}; the path counts from the project's folder"
        ) from None
    if not path.is_file():
        raise ValueError(f"{path} is no file; name the .fmu file itself")
    return _read(path, model_exchange, (status.st_mtime_ns, status.st_size))


@lru_cache(4)
def _read(path: Path, model_exchange: bool, _revision: tuple[int, int]) -> Archive:
    import fmpy

    with _opened(path) as file:
        _check_contents(path, file.infolist())
        names = [name for name in file.namelist() if not name.endswith("/")]
    try:
        # Exporters break the schema in harmless ways, so only what is used here has to be right.
        model = fmpy.read_model_description(str(path), validate=False)
        version = int(model.fmiVersion[0])
        variables = dict(_variables(model, version))
        experiment = model.defaultExperiment
        start_time = float((experiment and experiment.startTime) or 0)
        tolerance = float((experiment and experiment.tolerance) or 0) or None
    except Exception as error:
        raise ValueError(
            f"{path.name}: cannot understand its {_DESCRIPTION} ({error!s:.200}); export it again"
        ) from None
    wanted = "export it for co-simulation or model exchange, as FMI 2 or 3"
    if version == 1:
        raise ValueError(f"{path.name} is FMI 1; {wanted}")
    if not (model.coSimulation or model.modelExchange):
        raise ValueError(f"{path.name} offers scheduled execution only; {wanted}")
    if model_exchange and not model.modelExchange:
        raise ValueError(f'{path.name} offers co-simulation only; remove "model_exchange"')
    model_exchange = model_exchange or not model.coSimulation
    interface = model.modelExchange if model_exchange else model.coSimulation
    identifier = interface.modelIdentifier or ""
    if not re.fullmatch(r"\w[\w.-]*", identifier) or not model.guid:
        raise ValueError(f"{path.name} lacks a proper model identifier or token; export it again")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    binary = f"binaries/{platform}/{identifier}{fmpy.sharedLibraryExtension}"
    if binary not in names:
        raise ValueError(_no_binary(path, names, binary))
    folders = (f"binaries/{platform}/", "resources/")
    return Archive(
        path,
        version,
        model.guid,
        identifier,
        variables,
        (model.numberOfContinuousStates, model.numberOfEventIndicators) if model_exchange else None,
        model_exchange or interface.canHandleVariableCommunicationStepSize,
        _why_one_way(model, interface),
        start_time,
        tolerance,
        (_DESCRIPTION, *(name for name in names if name.startswith(folders))),
    )


def _why_one_way(model: Any, interface: Any) -> str:
    # With -d=fmuExperimental, version 1.26 claims that it can. But it stores nothing of its events,
    # and under model exchange it breaks the instance that is asked.
    risky = interface is model.modelExchange or model.numberOfEventIndicators
    if risky and (model.generationTool or "").startswith("OpenModelica"):
        return "OpenModelica's export does not store all of it"
    if interface.canGetAndSetFMUstate and interface.canSerializeFMUstate:
        return ""
    return "export it with canGetAndSetFMUstate and canSerializeFMUstate"


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as file:
            yield file
    except OSError as error:
        raise ValueError(f"cannot unpack {path}: {error.strerror or error}") from None
    except ValueError:
        raise
    # Each of the decompressors has errors of its own.
    except Exception as error:
        raise ValueError(
            f"{path.name} is no FMU, or it is damaged ({error!s:.100}); export it again"
        ) from None


def _check_contents(path: Path, entries: list[zipfile.ZipInfo]) -> None:
    sizes = {entry.filename: entry.file_size for entry in entries}
    if len(entries) > MAX_FILES:
        raise ValueError(f"{path.name} holds more than the limit of {MAX_FILES:,} files")
    if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
        raise ValueError(f"{path.name} unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB")
    if _DESCRIPTION not in sizes:
        nested = any(name.endswith(f"/{_DESCRIPTION}") for name in sizes)
        fix = "zip the folder's contents, not the folder" if nested else "this zip file is no FMU"
        raise ValueError(f"{path.name} has no {_DESCRIPTION} at its top; {fix}")
    if sizes[_DESCRIPTION] > MAX_DESCRIPTION_BYTES:
        limit = MAX_DESCRIPTION_BYTES >> 20
        raise ValueError(f"{path.name}: its {_DESCRIPTION} is larger than {limit} MiB")


def _no_binary(path: Path, names: list[str], binary: str) -> str:
    parts = [PurePosixPath(name).parts for name in names]
    others = sorted({p[1] for p in parts if len(p) > 2 and p[0] == "binaries"})
    has = f"it has binaries for {', '.join(others):.200}" if others else "it has no binaries"
    fix = "export it for this platform"
    if any(name.startswith("sources/") for name in names):
        fix += f", or build its sources with: fmpy compile {path.name}"
    return f"{path.name} lacks {binary}, which this computer needs; {has}; {fix}"


def _variables(model: Any, version: int) -> Iterator[tuple[str, FmuVariable]]:
    for found in model.modelVariables:
        declared = found.declaredType
        unit, low, high = (
            getattr(found, key) or getattr(declared, key, None) for key in ("unit", "min", "max")
        )
        enumeration = "Integer" if version == 2 else "Int64"
        for name in (found.name, *(alias.name for alias in getattr(found, "aliases", ()))):
            variable = FmuVariable(
                str(name),
                found.valueReference,
                enumeration if found.type == "Enumeration" else found.type,
                prod(found.shape) if found.shape else None,
                found.causality,
                found.causality == "parameter" and found.variability == "tunable",
                found.start is not None and found.variability != "constant",
                unit or "",
                found.description or name,
                (float(low or "-inf"), float(high or "inf")),
            )
            yield variable.name, variable
