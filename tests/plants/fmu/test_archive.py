import sys
import tempfile
from pathlib import Path

import pytest

from scanrig import InputError
from scanrig_plants.fmu import archive
from tests.plants.fmu.building import binary_name, simulation, write_project

DESCRIPTION = "modelDescription.xml"


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (("CoSimulation", "Other"), "cannot understand|scheduled execution only"),
        (("</ModelVariables>", ""), "cannot understand its modelDescription.xml"),
        (('fmiVersion="', 'fmiVersion="9'), "cannot understand its modelDescription.xml"),
        (('Identifier="tank"', 'Identifier="../tank"'), "lacks a proper model identifier"),
        (("{tank}", "{another}"), "could not start"),
    ],
)
def test_a_wrong_description_is_refused(tmp_path, version, edit, reason):
    with pytest.raises(InputError, match=reason):
        simulation(write_project(tmp_path, version, edit))


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({}, "this zip file is no FMU"),
        ({f"tank/{DESCRIPTION}": ""}, "zip the folder's contents"),
    ],
)
def test_a_zip_file_without_a_description_is_refused(tmp_path, files, reason):
    with pytest.raises(InputError, match=reason):
        simulation(write_project(tmp_path, files={DESCRIPTION: None, **files}))


def test_a_binary_for_another_platform_is_named(tmp_path):
    files = {binary_name(2): None, "binaries/win32/tank.dll": "MZ", "sources/tank.c": ""}
    with pytest.raises(InputError, match=r"binaries for win32.*fmpy compile tank\.fmu"):
        simulation(write_project(tmp_path, 2, files=files))


@pytest.mark.parametrize("version", [2, 3])
def test_a_binary_that_does_not_load_leaves_nothing_behind(tmp_path, version, monkeypatch):
    project, before = (
        write_project(tmp_path, version, files={binary_name(version): "x"}),
        Path.cwd(),
    )
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(InputError, match="could not start"):
        simulation(project)
    assert (Path.cwd(), list(tmp_path.glob("scanrig-*"))) == (before, [])


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda raw: raw[:-900], lambda raw: raw[:9000] + b"damage" + raw[9006:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    project, file = write_project(tmp_path), tmp_path / "tank.fmu"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(InputError, match="no FMU, or it is damaged"):
        simulation(project)


@pytest.mark.parametrize(("file", "reason"), [("gone.fmu", "project's folder"), (".", "no file")])
def test_a_path_that_names_no_file_is_refused(tmp_path, file, reason):
    with pytest.raises(InputError, match=rf"plant\.params\.file: .*{reason}"):
        simulation(write_project(tmp_path), {"plant.params.file": file})


def test_no_file_is_unpacked_outside_the_models_folder(tmp_path, monkeypatch):
    project = write_project(tmp_path, files={"resources/../../escaped": "x"})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    run = simulation(project)
    assert not (tmp_path / "escaped").exists()
    assert run.run()["level"][-1] == pytest.approx(8, abs=0.01)


@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ("MAX_FILES", "holds more than"),
        ("MAX_UNPACKED_BYTES", "unpacks to more"),
        ("MAX_DESCRIPTION_BYTES", "is larger than"),
    ],
)
def test_an_archive_past_a_limit_is_refused(tmp_path, monkeypatch, limit, reason):
    monkeypatch.setattr(archive, limit, 1)
    with pytest.raises(InputError, match=reason):
        simulation(write_project(tmp_path))


def test_without_fmpy_the_message_says_what_to_install(tmp_path, monkeypatch):
    project = write_project(tmp_path)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(InputError, match=r'pip install "scanrig\[fmu\]"'):
        simulation(project)
