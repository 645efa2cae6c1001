"""A template's tables under a unit's name, in a simulation."""

import pickle

import numpy as np
import pytest

import scanrig
from scanrig import InputError, Simulation
from scanrig.core.schema.scope import Scope
from scanrig.project.examples import examples
from scanrig.project.mimics.binding import check_mimics, mimics_of
from scanrig.project.pages import check_pages
from scanrig.simulation.checks import check_simulation

VESSEL = """
format = 1
name = "vessel"
tasks.control.period = "1s"
devices.skid.url = "modbus://127.0.0.1:5020"

[tags]
level = { input = "skid", register = "30001", type = "float32" }
pump = { output = "skid", register = "40001", type = "float32", range = [0, 100], safe = 0 }
vent = { output = "skid", register = "40003", type = "float32", safe = 7 }
air = { initial = 2.0, writable = true }

[blocks.venting]
type = "formula"
outputs = { out = "vent" }
params = { expr = "10 * air" }

[sequences.fill]
hold_when = "alarm.no_air or air > 9"
parameters = { target = { default = 40 } }
steps = [
  { name = "pumping", set = { pump = "target + 10 * air" }, until = "level >= target" },
  { name = "resting", set = { pump = 45 }, wait = "1h" },
]

[interlocks.full]
when = "level > 90"
force = { pump = 0 }

[alarms.no_air]
when = "air < 1"

[plant]
type = "transfer_function"
inputs = { input = "pump" }
outputs = { output = "level" }
noise = { level = 0.01 }
params = { gain = 1, lags = ["10s"] }

[scenario]
events = [{ at = 0, act = "fill.start" }]
"""


def lab(folder, more="", *, template=VESSEL, file="vessel.toml", units=("R1", "R2")):
    (folder / file).parent.mkdir(exist_ok=True)
    (folder / file).write_text(template, "utf-8")
    lines = ["format = 1", 'name = "lab"']
    for number, unit in enumerate(units, 1):
        lines += [f'units.{unit}.template = "{file}"']
        lines += [f"units.{unit}.set.devices.skid.unit_id = {number}"]
    (folder / "lab.toml").write_text("\n".join([*lines, more]), "utf-8")
    return folder / "lab.toml"


def refusal(path, *settings):
    with pytest.raises(InputError) as refused:
        check_simulation(scanrig.load(path, settings=settings))
    return str(refused.value).replace(f"{path.parent}/", "")


@pytest.mark.parametrize("name", examples())
def test_every_example_runs_as_a_unit_just_as_it_does_alone(name, tmp_path):
    spec = scanrig.load(name).spec
    keys = (spec.plant_key(it).replace(".loaded.", ".set.") for it in spec.plants)
    quiet = {f"{key}.noise": {} for key in keys}
    path = tmp_path / "hall.toml"
    path.write_text(f'format = 1\nname = "hall"\nunits.A.template = "{name}"', "utf-8")
    alone = scanrig.load(name, settings=quiet)
    hall = scanrig.load(path, settings={f"units.A.set.{key}": it for key, it in quiet.items()})
    check_mimics(hall)
    assert not check_pages(hall.layout)
    assert list(mimics_of(hall)) == [f"A.{it}" for it in mimics_of(alone)]
    with Simulation(alone) as one, Simulation(hall) as other:
        one.step(20)
        other.step(20)
        for tag in [*alone.spec.tags, *alone.spec.sensors]:
            assert np.array_equal(one.trace[tag], other.trace[f"A.{tag}"], equal_nan=True), tag


def test_each_unit_has_its_own_sequence_plant_and_settings_in_one_task(tmp_path):
    project = scanrig.load(lab(tmp_path, "units.R2.set.plant.params.gain = 0.5"))
    assert list(project.spec.tasks) == ["control"]
    sim = Simulation(project)
    sim.run_until('R1.fill.step == "resting"', "1min")
    sim.run("2min")
    assert sim["R1.plant.output"] == pytest.approx(45, abs=0.01)
    assert sim["R2.plant.output"] == pytest.approx(30, abs=0.01)
    assert (sim["R1.pump"], sim["R2.pump"], sim["R2.vent"]) == (45, 60, 20)
    sim.set("R2.venting.expr", "air + 1")
    sim.step()
    assert (sim["R1.vent"], sim["R2.vent"]) == (20, 3)


def test_no_fault_or_stop_in_one_unit_moves_a_bit_of_another(tmp_path):
    project = scanrig.load(lab(tmp_path))
    calm, troubled = Simulation(project), Simulation(project)
    troubled.run(5)
    troubled.fault("noise", tag="R1.level", value=3)
    troubled.disturb("R1.gain", 3.0)
    troubled.run(10)
    troubled.fault("R1.link_loss")
    troubled.run(10)
    assert troubled["R1.interlock.full"]
    troubled.command("stop", unit="R1")
    troubled.run(10)
    calm.run(35)
    for name in ("R2.level", "R2.pump", "R2.vent", "R2.fill.step_time", "R2.interlock.full"):
        assert np.array_equal(calm.trace[name], troubled.trace[name])
    assert not np.array_equal(calm.trace["R1.level"], calm.trace["R2.level"])


def test_a_stopped_unit_is_safe_until_it_is_itself_started(tmp_path):
    stop = '{ at = 3, commands = [{ do = "stop" }] }'
    path = lab(
        tmp_path, f'units.R1.set.scenario.events = [{{ at = 0, act = "fill.start" }}, {stop}]'
    )
    sim = Simulation(scanrig.load(path))
    sim.run(6)
    assert [sim[it] for it in ("R1.pump", "R1.vent", "R2.pump", "R2.vent")] == [0, 7, 60, 20]
    assert sim["R1.fill.step_time"] < 3 < sim["R2.fill.step_time"]
    sim.command("stop")
    with pytest.raises(InputError, match="all of control is stopped, so R1 cannot run"):
        sim.command("start", unit="R1")
    sim.command("start")
    sim.step()
    assert (sim["R1.vent"], sim["R2.vent"]) == (7, 20)
    with pytest.raises(InputError, match='no unit "R3"'):
        sim.command("stop", unit="R3")
    with pytest.raises(InputError, match='no unit ""'):
        sim.command("stop", unit="")
    sim.command("start", unit="R1")
    sim.step(2)
    assert (sim["R1.pump"], sim["R1.vent"]) == (60, 20)


def test_a_bound_tag_is_the_parents_in_blocks_sequences_and_alarms(tmp_path):
    more = 'units.R1.bind.air = "house_air"\ntags.house_air = { initial = 3.0, writable = true }'
    sim = Simulation(scanrig.load(lab(tmp_path, more)))
    sim.step(2)
    assert (sim["R1.vent"], sim["R1.pump"], sim["R2.vent"]) == (30, 70, 20)
    sim.set("house_air", 0.5)
    sim.step(3)
    assert (sim["R1.alarm.no_air"], sim["R2.alarm.no_air"]) == (True, False)
    sim.run_until('R1.fill.state == "held" and R2.fill.state == "running"', 2)


def test_units_share_a_bound_device_but_no_register_of_it(tmp_path):
    (tmp_path / "vessel.toml").write_text(VESSEL, "utf-8")
    path = tmp_path / "lab.toml"
    path.write_text(
        'format = 1\nname = "lab"\ndevices.io.url = "modbus://127.0.0.1:5020"\n'
        'units.R1 = { template = "vessel.toml", bind = { skid = "io" } }\n'
        'units.R2 = { template = "vessel.toml", bind = { skid = "io" } }\n',
        "utf-8",
    )
    assert 'as unit R2: tags.pump.register: overlaps "R1.pump"' in refusal(path)
    moved = {"level": "30011", "pump": "40011", "vent": "40013"}
    settings = {f"units.R2.set.tags.{tag}.register": it for tag, it in moved.items()}
    assert list(scanrig.load(path, settings=settings).spec.devices) == ["io"]


def test_two_units_at_one_node_of_a_server_are_refused(tmp_path):
    template = VESSEL.replace("modbus://127.0.0.1:5020", "opc.tcp://127.0.0.1:4840")
    template = template.replace('register = "', 'node = "nsu=urn:skid;i=')
    path = lab(tmp_path, template=template)
    assert '"R1.pump" and "R2.pump" are at one register or address' in refusal(path)


def test_the_parent_and_overlays_reach_into_units_by_their_full_names(tmp_path):
    more = """
    [interlocks.both]
    when = "R1.level + R2.level > 50"
    force = { R2.pump = 0 }
    [blocks.R1.venting]
    params.expr = "air"
    """
    path = lab(tmp_path, more)
    settings = ["sequences.R2.fill.steps[0].set.R2.pump=80", "units.R1.set.scenario.events[0].at=2"]
    project = scanrig.load(path, [{"tags": {"R2": {"air": {"initial": 4.0}}}}], settings)
    sim = Simulation(project)
    sim.step()
    assert [sim[it] for it in ("R1.vent", "R2.vent", "R1.pump", "R2.pump")] == [2, 40, 0, 80]
    sim.run_until("interlock.both and R2.pump == 0", "1min")
    slower = project.changed({"units": {"R2": {"set": {"tasks": {"control": {"period": "2s"}}}}}})
    assert {name: it.task for name, it in slower.spec.blocks.items()} == {
        "R1.venting": "control",
        "R2.venting": "R2.control",
    }


def test_units_nest_and_a_stop_covers_those_within(tmp_path):
    lab(tmp_path)
    hall = tmp_path / "hall.toml"
    hall.write_text('format = 1\nname = "hall"\nunits.L1.template = "lab.toml"', "utf-8")
    sim = Simulation(scanrig.load(hall))
    sim.run_until('L1.R2.fill.step == "resting" and L1.R2.plant.output > 39', "1min")
    sim.command("stop", unit="L1")
    sim.step()
    assert sim["L1.R1.vent"] == 7
    said = refusal(hall, "units.L1.set.units.R2.set.alarms.no_air.when=aire < 1")
    assert said.startswith("vessel.toml with units.R2.set, as unit L1.R2: alarms.no_air.when: no")


def test_a_users_block_lies_beside_its_template_and_is_kept_with_the_project(tmp_path):
    template = VESSEL.replace('"formula"', '"venting:Fixed"').replace('{ expr = "10 * air" }', "{}")
    path = lab(tmp_path, template=template, file="kinds/vessel.toml")
    (tmp_path / "venting.py").write_text("raise SystemExit", "utf-8")
    (tmp_path / "kinds/opening.py").write_text("OPENING = 33.0", "utf-8")
    (tmp_path / "kinds/venting.py").write_text(
        "from opening import OPENING\nfrom scanrig import Block, output_port\n"
        "class Fixed(Block):\n    out: float = output_port('Opening')\n"
        "    def step(self, now, dt):\n        self.out = OPENING\n",
        "utf-8",
    )
    packed = pickle.dumps(scanrig.load(path))
    (tmp_path / "kinds/opening.py").write_text("OPENING = 44.0", "utf-8")
    for project, opening in ((pickle.loads(packed), 33), (scanrig.load(path), 44)):
        sim = Simulation(project)
        sim.step()
        assert sim["R2.vent"] == opening


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("level > 90", "levle > 90", 'R1: interlocks.full.when: no tag "R1.levle"; did you mean'),
        ("safe = 7", "sfae = 7", 'R1 and R2: tags.vent.sfae: no key "sfae"'),
        ("gain = 1", "gian = 1", 'R1: plant.params.gian: no key "gian"'),
        ('"fill.start"', '"fill.strat"', "R1 and R2: scenario.events[0]: no action"),
        ("level >= target", "lvl >= 1", 'R1 and R2: sequences.fill.steps[0].until: no tag "lvl"'),
        ("[alarms.", "[alarm.", 'R1: alarm: no key "alarm"; did you mean "alarms"?'),
        ("format = 1", "format = 2", "R1: format: this scanrig reads format 1, not 2"),
        ("[scenario]", "[scenario]\nseed = -1", "R1 and R2: scenario.seed: should be greater"),
        ("[scenario]", '[scenario]\nduration = "soon"', "R1: scenario.duration: "),
        (
            "[scenario]",
            "[runtime]\nwatchdg = 1\n[scenario]",
            'R1: runtime.watchdg: no key "watchdg"',
        ),
        ("[scenario]", '[plot]\npanels = [["pmup"]]\n[scenario]', "R1: plot.panels[0]: no"),
    ],
)
def test_an_error_in_a_template_names_its_file_and_the_unit(tmp_path, old, new, said):
    path = lab(tmp_path, template=VESSEL.replace(old, new))
    assert refusal(path).startswith(f"vessel.toml, as unit{'s' * said.startswith('R1 and')} {said}")


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ('units.R3.template = "vesel.toml"', 'units.R3.template: no file or example "vesel.toml"'),
        ('units.R3.template = "lab.toml"', "cannot be its own template: lab.toml → lab.toml"),
        (
            'units.R3.template = "vessel.toml"\nunits.R3.set.devices.skid.unit_id = 1',
            "one register",
        ),
        ('units.plant.template = "vessel.toml"', 'units.plant: "plant" begins the names of built'),
        ('units."a b".template = "vessel.toml"', "a name starts with a letter"),
        ("units.R3 = 1", "units.R3: expected a table"),
        ('blocks.R1.type = "pid"', "units.R1: blocks.R1 has the same name"),
        ('tags."R9.x" = {}', "tags.R9.x: a name starts with a letter"),
        ('units.R1.bind.aire = "x"', 'units.R1.bind.aire: vessel.toml has no tag or device "aire"'),
        ('units.R1.bind.air = "x"', 'lab.toml: units.R1.bind.air: no tag "x"'),
        ('units.R1.bind.air = "x"\ntags.x.initial = true', 'is a number, but "x" is a bool'),
        ("units.R1.set.tags.air.inital = 1", "vessel.toml with units.R1.set, as unit R1: tags.air"),
        (
            "units.R1.set.runtime.resume_within = 5\nunits.R2.set.runtime.resume_within = 9",
            "lab.toml: runtime.resume_within: is 5 for R1 and 9 for R2, but a project has only one",
        ),
    ],
)
def test_a_mistake_in_the_parent_is_told_with_its_key(tmp_path, more, said):
    assert said in refusal(lab(tmp_path, more))


def test_no_value_of_the_wrong_shape_in_a_template_gives_a_traceback(tmp_path):
    path = lab(
        tmp_path,
        template=VESSEL + '[plot]\npanels = [["pump"]]\n[overview]\ntitle = "x"',
        units=["R2"],
    )

    def keys(table, prefix):
        for key, value in table.items() if isinstance(table, dict) else enumerate(table):
            yield f"{prefix}{key}"
            if isinstance(value, dict | list):
                yield from keys(value, f"{prefix}{key}.")

    refused = 0
    for key in keys(scanrig.load(tmp_path / "vessel.toml").document, "units.R2.set."):
        for wrong in (3, [[{}]]):
            try:
                scanrig.load(path, settings={key: wrong})
            except InputError:
                refused += 1
    assert refused > 100


def test_templates_that_multiply_are_refused_at_the_limits(tmp_path):
    def chain(levels, units):
        for level in range(levels):
            inner = f"level{level - 1}.toml" if level else "vessel.toml"
            lines = [f'units.U{at}.template = "{inner}"' for at in range(units)]
            text = "\n".join(["format = 1", 'name = "level"', *lines])
            (tmp_path / f"level{level}.toml").write_text(text, "utf-8")
        return tmp_path / f"level{levels - 1}.toml"

    lab(tmp_path)
    assert "more than the limit of 500 units" in refusal(chain(3, 100))
    assert "nested deeper than the limit of 4" in refusal(chain(5, 1))
    scanrig.load(chain(4, 1))


def test_only_the_names_in_a_formula_are_rewritten():
    scope = Scope("R1", bound={"air": "house_air"}, tags=("pi",))
    text = "max (a, 1e3) > air*2.e-1 and s not in (\"a b\", 'c') or v[0] < time + pi"
    text += " # a\nor alarm.air.bad"
    assert scope.formula(text) == (
        "max (R1.a, 1e3) > house_air*2.e-1 and R1.s not in (\"a b\", 'c') or R1.v[0] < time + R1.pi"
        " # a\nor alarm.house_air.bad"
    )
    assert scope.formula("alarm.system.storage") == "alarm.system.storage"
