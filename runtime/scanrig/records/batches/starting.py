"""What a batch would start with: its parameters, and all that it inherits from before."""

from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from importlib.metadata import version
from typing import Any, TypedDict

import numpy as np

from scanrig.core.errors import InputError, unknown
from scanrig.core.layout import Layout
from scanrig.core.names import is_in, join, member_of, overlap, signal
from scanrig.core.schema.project import ProjectSpec
from scanrig.messaging.mirror import Mirror
from scanrig.project.fingerprint import fingerprint
from scanrig.project.recipes import Recipe

MOST_CHARTS = 16


class PlannedParameter(TypedDict):
    """One parameter of the sequence. A value is None while there is none."""

    name: str
    argument: dict[str, Any]
    """Its `kind`, `description`, `unit`, `range`, `choices` and `default`."""
    recipe: Any
    """The recipe's value, or else the default."""
    in_recipe: bool
    value: Any
    """What the batch runs with."""


class Inherited(TypedDict):
    """Something that is not as the project file has it, and that a start leaves so."""

    name: str
    now: Any
    usual: Any


class BatchPlan(TypedDict):
    """All that the start form shows, and that the record then begins with."""

    unit: str
    sequence: str
    recipe: str
    description: str
    parameters: list[PlannedParameter]
    carried_over: list[Inherited]
    zeroed: list[str]
    """The totals."""
    refusal: str | None
    """Why it cannot start just now."""


def plan_batch(mirror: Mirror, recipe: Recipe, changes: Mapping[str, Any]) -> BatchPlan:
    """`changes` are the parameters that are to differ from the recipe. Raises `InputError`."""
    declared = mirror.layout.spec.sequences[recipe.sequence].parameters
    if stray := next((word for word in changes if word not in declared), None):
        raise InputError(f"{recipe.sequence} has {unknown('parameter', stray, declared)}")
    parameters = []
    for word, parameter in declared.items():
        argument = parameter.argument
        default = None if argument.default is None else argument.accept(argument.default)
        usual = recipe.parameters.get(word, default)
        try:
            value = argument.accept(changes[word]) if word in changes else usual
        except ValueError as error:
            raise InputError(f"{word}: {error}") from None
        parameters.append(
            PlannedParameter(
                name=word,
                argument=argument.as_json(),
                recipe=usual,
                in_recipe=word in recipe.parameters,
                value=value,
            )
        )
    return BatchPlan(
        unit=recipe.unit,
        sequence=recipe.sequence,
        recipe=recipe.spec.name,
        description=recipe.spec.description,
        parameters=parameters,
        carried_over=list(_carried_over(mirror, recipe)),
        zeroed=totals_of(mirror.layout, recipe.unit),
        refusal=_refusal(mirror, recipe),
    )


def concerns(project: ProjectSpec, unit: str, name: str) -> bool:
    """Whether something belongs in the record of a unit's batch: all but the other units'."""
    if not unit or is_in(f"{name}.", unit) or not member_of(f"{name}.", project.units):
        return True
    bound = project.units[unit].bind.values() if unit in project.units else ()
    return any(name == it or is_in(name, it) for it in bound) or is_in(unit, name)


def totals_of(layout: Layout, unit: str) -> list[str]:
    """The tags that a unit's batch starts from zero."""
    return [tag for name, it in layout.blocks.items() if is_in(name, unit) for tag in it.totals]


def describe_project(mirror: Mirror, unit: str) -> dict[str, Any]:
    """All that a report needs of the project, so that the record can stand without it."""
    spec = mirror.layout.spec
    tags = {
        name: {
            "description": tag.description,
            "unit": tag.unit,
            "normal": tag.normal,
            "normal_band": tag.normal_band and tag.normal_band.model_dump(),
        }
        for name, tag in spec.tags.items()
        if concerns(spec, unit, name) and not tag.length
    }
    return fingerprint(mirror.project) | {
        "scanrig": version("scanrig"),
        "tags": tags,
        "totals": totals_of(mirror.layout, unit),
        "charts": _charts(mirror.layout, unit),
    }


def _refusal(mirror: Mirror, recipe: Recipe) -> str | None:
    """As far as the status shows it. Control has the last word."""
    status, sequence = mirror.present_status(), recipe.sequence
    if (control := status.control_of(sequence)) != "running":
        return f"control is {control}"
    for unit, batch in status.batches.items():
        if overlap(unit, recipe.unit):
            return f"the batch {batch['id']} has not ended"
    state = status.sequences[sequence]["state"] if sequence in status.sequences else ""
    return f"{sequence} is {state}; stop it first" if state in ("running", "held") else None


def _carried_over(mirror: Mirror, recipe: Recipe) -> Iterator[Inherited]:
    layout, status = mirror.layout, mirror.status
    first_step = layout.spec.sequences[recipe.sequence].steps[0]
    set_anew = {*first_step.set, *first_step.follow}

    def counts(name: str) -> bool:
        return concerns(layout.spec, recipe.unit, name)

    for name, tag in layout.spec.tags.items():
        if not counts(name):
            continue
        now, usual = mirror.read(name)[0], tag.first_value()
        if name in status.forces:
            yield Inherited(name=name, now=f"forced to {tag.shown(now)}", usual="not forced")
        elif name in status.own_manual and join(name, "mode") not in set_anew:
            yield Inherited(name=name, now=f"manual at {tag.shown(now)}", usual="auto")
        elif tag.max_age:
            continue  # A script feeds it, so its value is no leftover.
        elif tag.writable and name not in set_anew and not np.array_equal(now, usual):
            yield Inherited(name=name, now=tag.shown(now), usual=tag.shown(usual))
    for block, settings in status.blocks.items():
        if counts(block) and block not in layout.spec.sequences:
            for key, usual in layout.blocks[block].first_settings.items():
                name, now = join(block, key), settings.get(key, usual)
                if now != usual and name not in set_anew:
                    yield Inherited(name=name, now=now, usual=usual)
    for name, sequence in status.sequences.items():
        if counts(name) and name != recipe.sequence and sequence["state"] in ("running", "held"):
            yield Inherited(name=name, now=sequence["state"], usual="idle")
    for name, alarm in status.alarms.items():
        is_hidden = alarm["state"] in ("shelved", "out_of_service")
        if counts(name) and (is_hidden or alarm["active"]):
            now = alarm["state"].replace("_", " ") if is_hidden else "active"
            yield Inherited(name=f"alarm {name}", now=now, usual="normal")
    for name, calibration in status.calibrations.items():
        if counts(name) and calibration["is_due"]:
            yield Inherited(name=f"calibration of {name}", now="due", usual="not due")
    for name in filter(counts, status.interlocks):
        yield Inherited(name=f"interlock {name}", now="tripped", usual="normal")


def _charts(layout: Layout, unit: str) -> list[list[str]]:
    """The overview's trend; then each loop, each tag with a band, and each total. Or the inputs."""
    spec, overview = layout.spec, layout.spec.overview
    page = overview.pages.get(unit) if unit else overview
    charts = [[_on_page(spec, unit, pen) for pen in it] for it in (page and page.trend) or ()]
    own = {name: tag for name, tag in spec.tags.items() if is_in(name, unit)}
    more = [
        [tag for port in block.loop_ports.values() if (tag := block.spec.input_tags.get(port))]
        for name, block in layout.blocks.items()
        if is_in(name, unit) and block.loop_ports.keys() == {"pv", "sp"}
    ]
    more += [[name] for name, tag in own.items() if tag.normal or tag.normal_band]
    more += [[name] for name in totals_of(layout, unit)]
    more += [[name] for name, tag in own.items() if tag.device and not charts]
    for chart in more or [[name] for name in own]:
        if chart and not any(chart[0] in it for it in charts):
            charts.append(chart)

    def can_be_drawn(name: str) -> bool:
        is_stored = not any(fnmatchcase(name, it) for it in spec.history.exclude)
        is_own = name in spec.tags and signal(name).kind is None
        return is_stored and is_own and not spec.tags[name].length

    drawn = [list(filter(can_be_drawn, chart)) for chart in charts]
    return list(filter(None, drawn))[:MOST_CHARTS]


def _on_page(spec: ProjectSpec, unit: str, pen: str) -> str:
    """A unit's page keeps its template's names."""
    return spec.units[unit].bind.get(pen, join(unit, pen)) if unit else pen
