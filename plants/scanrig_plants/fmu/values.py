"""Values on their way between a project and an FMU's variables. Refusals are ValueErrors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from scanrig import unknown
from scanrig_plants.fmu.archive import Archive, FmuVariable


def start_values(
    archive: Archive, start: Mapping[str, Any]
) -> Iterator[tuple[FmuVariable, list[Any]]]:
    """Each variable that the project gives a start value, with that value checked."""
    settable = [name for name, variable in archive.variables.items() if variable.has_start]
    for name, written in start.items():
        variable = archive.variables.get(name)
        if variable is None:
            raise ValueError(unknown("variable with a start value", name, settable))
        if not variable.has_start:
            raise ValueError(f'"{name}" takes no start value: the model fixes or computes it')
        if variable.causality == "structuralParameter" or variable.type in ("Binary", "Clock"):
            raise ValueError(
                f'"{name}" is structural, binary or a clock; set it before you export the FMU'
            )
        yield variable, _checked(variable, written)


def to_fmu(variable: FmuVariable, value: Any) -> list[Any]:
    """A port's value as the variable's type. Integers are rounded."""
    values: list[Any] = np.ravel(value).tolist() if variable.length else [value]
    if variable.type == "Boolean":
        return [bool(one) for one in values]
    if not variable.is_whole:
        return [float(one) for one in values]
    # ctypes would wrap a number that is too large, without a word.
    bounds = np.iinfo("int32" if variable.type == "Integer" else variable.type.lower())
    whole = [round(one) for one in values]
    if not all(bounds.min <= one <= bounds.max for one in whole):
        raise ValueError(f'"{variable.name}" is an {variable.type}, and cannot hold {value}')
    return whole


def from_fmu(variable: FmuVariable, values: list[Any]) -> Any:
    """A variable's values as a port holds them."""
    if variable.length:
        return np.array(values, dtype=np.float64)
    return bool(values[0]) if variable.type == "Boolean" else float(values[0])


def _checked(variable: FmuVariable, written: Any) -> list[Any]:
    name, (low, high) = variable.name, variable.range
    values = list(_flat(written))
    if len(values) != (variable.length or 1):
        wanted = f"a list of {variable.length}" if variable.length else "a single value"
        raise ValueError(f'"{name}" takes {wanted}, not {len(values)} values')
    for value in values:
        if variable.type == "String":
            wanted, fits = "text in quotes", isinstance(value, str)
        elif variable.type == "Boolean":
            wanted, fits = "true or false", isinstance(value, bool)
        else:
            wanted = "a whole number" if variable.is_whole else "a number"
            fits = type(value) in (int, float) and abs(value) < 1e308
            fits = fits and (not variable.is_whole or value % 1 == 0)
            if fits and not low <= value <= high:
                wanted = f"at least {low:g}" if value < low else f"at most {high:g}"
                fits = False
        if not fits:
            raise ValueError(f'"{name}" takes {wanted}, not {value!r:.40}')
    if variable.type == "String":
        return values
    return to_fmu(variable, values if variable.length else values[0])


def _flat(written: Any) -> Iterator[Any]:
    if isinstance(written, list | tuple):
        for inner in written:
            yield from _flat(inner)
    else:
        yield written
