"""What every installed block and plant must do. The instances come from the shipped examples."""

import json
import typing
from functools import cache
from pathlib import Path

import pytest
from pydantic import BaseModel, ValidationError

import scanrig
from scanrig.core.commands import Run
from scanrig.core.state import encode
from scanrig.project.catalog import FolderCatalog, installed
from scanrig.project.documents import read_toml
from scanrig.project.examples import examples
from scanrig.simulation.steppers import open_stepper
from tests.plants.fmu.building import lasting_project

TYPES = [(kind, name) for kind in ("block", "plant") for name in sorted(installed(kind))]
SCANS = 20


def projects():
    """Each example, each of their overlays that brings in a type, the general blocks and parts."""
    yield "general-blocks", [Path(__file__).with_name("general-blocks.toml")]
    yield "parts", [Path(__file__).with_name("parts.toml")]
    for name, path in examples().items():
        yield name, [path]
        for overlay in sorted(path.with_suffix("").glob("*.toml")):
            tables = read_toml(overlay)
            wirings = [tables.get("plant", {}), *tables.get("blocks", {}).values()]
            if "project" not in tables and any("type" in wiring for wiring in wirings):
                yield f"{name}/{overlay.stem}", [path, overlay]


# No example has an FMU, which is a binary. One is built on first use.
PROJECTS = dict(projects()) | {"fmu": []}

every_type = pytest.mark.parametrize(("kind", "name"), TYPES)
every_project = pytest.mark.parametrize("project", PROJECTS)


def class_of(kind, name):
    return getattr(FolderCatalog(Path()), kind)(name)


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        for field in annotation.model_fields.values():
            yield from models_in(field.annotation)
    for inner in typing.get_args(annotation):
        yield from models_in(inner)


@cache
def loaded(project):
    path, *overlays = PROJECTS[project] or lasting_project()[:1]
    return scanrig.load(path, overlays)


def stepped(stepper, scans):
    for _ in range(scans):
        stepper.step()
    return stepper


def started(project, scans=SCANS):
    return stepped(open_stepper(loaded(project), 1, None), scans)


def stored(stepper):
    """Its snapshot as text. NaN, infinity and anything that JSON cannot hold raise here."""
    return json.dumps(stepper.snapshot(), allow_nan=False, sort_keys=True)


def failures(stepper):
    runners = stepper.program.runners.values()
    return [r.failure.message for r in runners if r.failure.raised_at is not None]


@every_type
def test_the_type_its_members_and_its_parameters_are_documented(kind, name):
    cls = class_of(kind, name)
    assert cls.__doc__
    assert [key for key, member in cls.members.items() if not member.description] == []
    for model in models_in(cls.params_model):
        assert [key for key, field in model.model_fields.items() if not field.description] == []


@every_type
def test_an_unknown_parameter_is_refused(kind, name):
    with pytest.raises(ValidationError, match=r"no_such_parameter\n +Extra inputs"):
        class_of(kind, name).params_model.model_validate({"no_such_parameter": 1})


@every_type
def test_no_two_things_that_can_be_set_share_a_name(kind, name):
    cls = class_of(kind, name)
    settable = {key for key, member in cls.members.items() if member.settable}
    parameters = {field.alias or key for key, field in cls.params_model.model_fields.items()}
    assert not settable & parameters
    assert kind == "plant" or "mode" not in settable | parameters


@every_type
def test_the_type_has_an_instance_in_this_suite(kind, name):
    specs = [loaded(project).spec for project in PROJECTS if PROJECTS[project] or name == "fmu"]
    used = [(spec.plants if kind == "plant" else spec.blocks).values() for spec in specs]
    assert name in {wiring.type for wirings in used for wiring in wirings}


@every_project
def test_a_run_goes_on_bit_for_bit_from_a_snapshot_taken_on_the_way(project):
    first, second = started(project), started(project, 0)
    second.restore(json.loads(stored(first)))
    assert stored(stepped(second, SCANS)) == stored(stepped(first, SCANS))
    assert failures(first) == []


@every_project
def test_the_same_seed_gives_the_same_run(project):
    assert stored(started(project, 5)) == stored(started(project, 5))


@every_project
def test_blocks_come_through_a_stop_with_a_finite_state(project):
    stepper = started(project, 5)
    stepper.command(Run(do="stop"))
    outputs = stepped(stepper, 5).program.outputs.snapshot()
    assert {name: row[:2] for name, row in outputs.items()} == {
        name: [encode(value), None] for name, value in loaded(project).spec.safe_outputs().items()
    }
    stepper.command(Run(do="start"))
    assert failures(stepped(stepper, 5)) == []
    assert all(runner.block.is_finite() for runner in stepper.program.runners.values())
