import pickle
from pathlib import Path

import pytest

import scanrig
from scanrig.project.examples import examples
from tests.racks import Rack

TANK = (Path(__file__).parents[1] / "formats" / "project-1.toml").read_text(encoding="utf-8")

# What is mistyped, how, and then the key and the fix that the message must name.
MISTAKES = [
    ("period =", "perod =", "tasks.control.perod", 'did you mean "period"'),
    ("[alarms.", "[alarm.", "alarm", 'did you mean "alarms"'),
    ("kp =", "kpp =", "blocks.temperature.params.kpp", 'did you mean "kp"'),
    ('pv = "temp"', 'pv = "tmp"', "blocks.temperature.inputs.pv", 'did you mean "temp"'),
    ('pv = "temp", ', "", "blocks.temperature.inputs", 'add pv = "TAG"'),
    ('"pid"', '"pdi"', "blocks.temperature.type", 'did you mean "pid"'),
    ('"pid"', '"mine:Pid"', "blocks.temperature.type", "put mine.py beside the project"),
    ('out = "pump"', 'out = "heater"', "blocks.feed.outputs.out", "a tag has one writer"),
    ('out = "pump"', 'out = "level"', "blocks.feed.outputs.out", 'written by device "skid"'),
    ('out = "pump"', 'out = "setpoint"', "blocks.feed.outputs.out", 'remove "writable"'),
    ('"30003"', '"30002"', "tags.level.register", 'overlaps "temp"'),
    ('x = "level"', 'x = "pump"', "blocks.feed.inputs.x", 'add delayed = ["x"]'),
    ('"float32", safe = 0', '"float32"', "tags.pump", "such as safe = 0"),
    ("100], safe = 0", "100], safe = -1", "tags.heater", "outside the range 0 to 100"),
    ('temp = { input = "skid"', 'temp = { input = "skd"', "tags.temp.input", '"skid"'),
    ('"2 * x"', '"2 * levl"', "blocks.feed.params", 'no tag or input "levl"; did you mean'),
    ("level < 5", "levl < 5", "interlocks.dry.when", 'did you mean "level"'),
    ("{ heater = 0 }", "{ setpoint = 20 }", "interlocks.dry.force.setpoint", "outputs only"),
    ('"high"', '"hihg"', "alarms.too_warm.priority", 'did you mean "high"'),
    ('"500s"', '"5m"', "blocks.temperature.params.ti", '"10min"'),
    ("kp = 2.0", "kp = nan", "blocks.temperature.params.kp", "finite"),
    ("format = 1", "format = 2\nnovelty = 1", "format", "upgrade scanrig"),
    ("kp = 2.0", "kp = 2,5", "not valid TOML", "decimals with a point"),
    ('"100ms"', "100ms", "not valid TOML", "duration in quotes"),
    ('"tank"', "“tank”", "not valid TOML", "straight quotes"),
]


@pytest.fixture
def tank(tmp_path):
    path = tmp_path / "tank.toml"
    path.write_text(TANK, encoding="utf-8")
    return path


def refusal(*arguments):
    with pytest.raises(scanrig.InputError) as raised:
        scanrig.load(*arguments)
    return str(raised.value)


@pytest.mark.parametrize(("right", "wrong", "key", "fix"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_is_one_line_with_the_file_the_key_and_the_fix(tank, right, wrong, key, fix):
    assert TANK.count(right) == 1
    tank.write_text(TANK.replace(right, wrong), encoding="utf-8")
    [line] = refusal(tank).splitlines()
    assert line.startswith(f"{tank}: {key}: ")
    assert fix in line


@pytest.mark.parametrize("newline", ["\n", "\r\n"], ids=["lf", "crlf"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_loads_the_same_however_it_was_saved(tank, encoding, newline):
    clean = scanrig.load(tank).spec
    tank.write_bytes(TANK.replace("\n", newline).encode(encoding))
    assert scanrig.load(tank).spec == clean


def test_one_stray_byte_does_not_garble_the_rest_of_a_file(tank):
    tank.write_bytes((TANK + "# ± 0.2 ").encode() + b"\xb0C\n")
    assert scanrig.load(tank).spec.tags["temp"].unit == "°C"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "format: is missing"),
        (b"PK\x03\x04\x00\x00" + bytes(range(256)), "not a text file"),
        (b"a = " + b"[" * 5000 + b"]" * 5000, "nested deeper"),
        (b"#" * (16 * 2**20 + 1), "larger than the limit"),
    ],
    ids=["empty", "binary", "nested", "huge"],
)
def test_a_file_that_is_no_project_is_refused(tank, content, message):
    tank.write_bytes(content)
    assert message in refusal(tank)


def test_a_missing_file_or_example_gets_the_nearest_name(tank):
    assert 'did you mean "bioreactor"' in refusal("bioreaktor")
    assert f'did you mean "{tank}"' in refusal(tank.with_name("tnak.toml"))
    assert "this is a folder" in refusal(tank.parent)


def test_overlays_merge_in_order_and_settings_come_last(tank):
    overlay = tank.with_name("site.toml")
    overlay.write_text('[blocks.temperature.params]\nkp = 3\ntd = "4s"')
    later = {"blocks": {"temperature": {"params": {"td": 5, "bias": 1}}}}
    settings = ["blocks.temperature.params.bias=7", "tags.setpoint.range[1]=45"]
    spec = scanrig.load(tank, [overlay, later], settings).spec
    assert spec.blocks["temperature"].params == {"kp": 3, "ti": "500s", "td": 5, "bias": 7}
    assert spec.tags["setpoint"].range == (20, 45)


def test_a_setting_needs_no_quotes_round_text(tank):
    settings = ["tasks.control.period=2s", "tags.pump.register=40011", "blocks.feed.params.expr=3"]
    spec = scanrig.load(tank, [], settings).spec
    assert (spec.period, spec.tags["pump"].driver_keys["register"]) == (2, "40011")
    assert spec.blocks["feed"].params == {"expr": "3"}


def test_a_mistake_in_an_overlay_or_a_setting_is_laid_at_its_door(tank):
    overlay = tank.with_name("site.toml")
    overlay.write_text("[devices.skid]\nunit = 3")
    assert f"with {overlay}: devices.skid.unit: " in refusal(tank, [overlay])
    assert "with --set: tags.pump.sfae: " in refusal(tank, [], ["tags.pump.sfae=1"])
    assert "KEY=VALUE" in refusal(tank, [], ["name"])
    assert "is a value, not a table" in refusal(tank, [], ["name.first=1"])


def test_a_block_of_the_users_own_loads_from_beside_the_project(tank):
    module = tank.with_name("mine.py")
    module.write_text(
        "from scanrig import Block, input_port, output_port\n"
        "class Triple(Block):\n"
        "    x: float = input_port('In')\n"
        "    out: float = output_port('Out')\n"
        "    def step(self, now, dt):\n"
        "        self.out = 3 * self.x\n"
    )
    settings = {"blocks.feed.type": "mine:Triple", "blocks.feed.params": {}}
    project = pickle.loads(pickle.dumps(scanrig.load(tank, [], settings)))
    assert Rack(project.new_program()).scan(level=7)["pump"] == 21
    module.write_text("import math\nmath.tua")
    assert "mine.py, line 2: AttributeError" in refusal(tank, [], settings)


@pytest.mark.parametrize("name", examples())
def test_every_example_bears_its_files_name_and_says_what_it_is(name):
    spec = scanrig.load(name).spec
    assert (spec.name, bool(spec.description)) == (name, True)
