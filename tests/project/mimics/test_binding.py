import shutil
from pathlib import Path

import pytest

from scanrig.core.errors import InputError
from scanrig.project.examples import FOLDER, examples
from scanrig.project.loading import load
from scanrig.project.mimics.binding import check_mimics, left_out, mimics_of
from tests.processes import scanrig_here

PLANT = Path(__file__).with_name("plant")


@pytest.fixture
def project(tmp_path):
    return shutil.copytree(PLANT, tmp_path / "plant") / "plant.toml"


def tags_shown(mimic):
    return {it["tag"] for it in mimic.bindings if "tag" in it}


@pytest.mark.parametrize("name", examples())
def test_every_example_has_a_mimic_that_shows_each_of_its_outputs(name):
    project = load(name)
    mimics = mimics_of(project).values()
    assert len(mimics) == (len(project.spec.units) or 1)
    assert not [it for it in mimics if it.problems or it.implied]
    assert not [*left_out(project)]
    shown = set().union(*map(tags_shown, mimics))
    assert {name for name, tag in project.spec.tags.items() if tag.output} < shown


def test_the_overlay_that_lengthens_the_tubes_vectors_moves_its_readings():
    project = load("tubular-lambda", [FOLDER / "tubular-lambda/distributed.toml"])
    assert {it.get("index") for it in mimics_of(project)["reactor"].bindings} == {None, 10, 30}


def test_a_project_with_no_mimics_gets_the_reactor_by_its_selector_or_else_its_plant(tmp_path):
    head, _, rest = examples()["bioreactor"].read_text("utf-8").partition("[mimics.")
    (path := tmp_path / "old.toml").write_text(head + rest[rest.index("[plant]") :], "utf-8")
    mimic = mimics_of(load(path))["process"]
    assert tags_shown(mimic) == {"core_temp", "jacket_filtered", "valve", "cold_valve", "hot_valve"}
    assert {"block": "selector", "setting": "hot_temp"}.items() < next(
        it.items() for it in mimic.bindings if "setting" in it
    )
    by_plant = path.read_text("utf-8").replace('"medium_selector"', '"mine:Selector"')
    (tmp_path / "mine.py").write_text(
        "from scanrig_controllers.cascade.medium_selector import MediumSelector\n"
        "class Selector(MediumSelector): pass\n"
    )
    path.write_text(by_plant, "utf-8")
    assert "jacket_temp" in tags_shown(mimics_of(load(path))["process"])
    assert mimics_of(load(path, [{"mimics": {}}])) == {}


@pytest.mark.parametrize(
    ("binding", "message"),
    [
        ("levle", 'mimics.tank.bind.sign: no tag "levle"; did you mean "level"?'),
        ("profile[10]", "has the elements 0 to 9, not 10"),
        ("level[0]", "is no vector"),
        ("filling.pk", "filling has no setting"),
        ({"tag": "filling", "show": "level"}, "only a tag can be shown as a level"),
        ({"tag": "profile", "show": "level"}, "name one element"),
        ({"tag": "excess", "show": "level"}, "needs a scale"),
        ({"when": "pmp and level > 1"}, 'did you mean "pump"?'),
        ({"when": 'stage == "fillng"'}, 'did you mean "filling"?'),
        ({"when": "level + 1 > 2"}, "compare a tag with a value"),
        ({"when": "level >"}, "cannot read"),
        ({"when": "not " * 120 + "("}, "cannot read"),
        ({"when": "level > {[1]: 2}"}, "cannot read"),
        ({"show": "level"}, "names no tag"),
    ],
    ids=lambda it: str(it)[:20],
)
def test_a_binding_that_cannot_work_is_named(binding, message):
    with pytest.raises(InputError) as refusal:
        check_mimics(
            load(PLANT / "plant.toml", [{"mimics": {"tank": {"bind": {"sign": binding}}}}])
        )
    assert message in str(refusal.value)


def test_check_names_the_file_and_the_element_but_the_project_still_loads(project):
    drawing = project.with_name("inkscape.svg")
    text = drawing.read_text("utf-8")
    drawing.write_text(text.replace('"profile"', '"profil"').replace('"use1"', '"use2"'), "utf-8")
    with pytest.raises(InputError) as refusal:
        check_mimics(load(project))
    assert 'inkscape.svg: <rect id="plot">: no tag "profil"' in str(refusal.value)
    assert 'has no element with the id "use1"; did you mean "use2"?' in str(refusal.value)
    drawing.unlink()
    assert "cannot read it" in mimics_of(load(project))["tank"].problems[0].message
    scanrig_here("check", project, status=2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_drawing_reads_alike_however_it_was_saved(project, encoding):
    drawing, clean = project.with_name("inkscape.svg"), mimics_of(load(project))["tank"]
    text = drawing.read_text("utf-8").replace("UTF-8", encoding).replace("\n", "\r\n")
    drawing.write_bytes(text.encode(encoding))
    assert mimics_of(load(project))["tank"] == clean


def test_every_name_goes_through_the_prefix():
    bind = {"Xk3-2": "full", "Xk3-3": {"when": "not brimming"}}
    diagram = {"prefix": "interlock", "bind": bind, "tags": {"brimming": "full"}}
    mimic = mimics_of(load(PLANT / "plant.toml", [{"mimics": {"diagram": diagram}}]))["diagram"]
    assert mimic.bindings[0]["tag"] == "interlock.full"
    assert mimic.bindings[1]["when"] == ["not", {"tag": "interlock.full"}]


def test_init_copies_a_shared_drawing_once_and_symbols_never_overwrites(tmp_path):
    for name in ("plug-flow-zd", "plug-flow-zgd"):
        scanrig_here("init", name, tmp_path)
    copy = tmp_path / "mimics/plug-flow-reactor.svg"
    copy.write_text(copy.read_text("utf-8").replace("Product", "Mine"), "utf-8")
    [mimic] = mimics_of(load(tmp_path / "plug-flow-zd.toml")).values()
    assert "Mine" in str(mimic.drawing.root.plain())
    scanrig_here("init", "plug-flow-outlet-only", tmp_path, status=2)
    scanrig_here("symbols", copy, status=2)
    assert "Mine" in copy.read_text("utf-8")
    scanrig_here("symbols", tmp_path / "symbols.svg")
    assert "Dosing pump" in (tmp_path / "symbols.svg").read_text("utf-8")
