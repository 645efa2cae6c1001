"""A user's driver, as docs/custom-driver.md writes it."""

import json
import pickle
import re
import shlex
import socket
import sys
from importlib.metadata import EntryPoint

import jsonschema
import pytest

import scanrig.drivers
from scanrig import InputError, Simulation, check_driver, load
from scanrig.drivers.registry import installed_drivers, is_shipped
from scanrig.project.catalog import installed
from scanrig.project.json_schema import project_schema
from scanrig.project.warnings import warnings_about
from tests.processes import running, scanrig_here
from tests.programs import free_port, wait_until
from tests.testing.test_tutorial import DOCS, listings, python

PAGE = "custom-driver.md"
FREE_PORTS = ("--modbus-port", 0, "--opcua-port", 0)


@pytest.fixture
def bath(tmp_path):
    """The tutorial's project, with its device on loopback."""
    for listing in listings(PAGE, "python|toml"):
        if name := re.match(r"# (\w+\.\w+)", listing):
            with (tmp_path / name[1]).open("a", encoding="utf-8") as file:
                file.write(listing.replace("192.168.1.50:4001", "127.0.0.1:0"))
    return tmp_path / "bath.toml"


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def edit_driver(bath, old, new):
    edit(bath.with_suffix(".py"), old, new)


def test_the_commands_of_the_tutorial_run(bath, monkeypatch):
    monkeypatch.chdir(bath.parent)
    for line in "".join(listings(PAGE, "console")).splitlines():
        _, program, *arguments = shlex.split(line)
        if program == "scanrig":
            assert "warning" not in scanrig_here(*arguments).stderr
        else:
            assert "1 passed" in python("-m", program, *arguments, cwd=bath.parent)
    head, *_, last = (bath.parent / "bath.csv").read_text("utf-8-sig").splitlines()
    row = dict(zip(head.split(","), last.split(","), strict=True))
    assert float(row["temp"]) == pytest.approx(37, abs=0.01)


def test_the_tutorial_names_all_that_is_exported():
    text = (DOCS / PAGE).read_text("utf-8").rpartition("| Names |")[2]
    assert set(scanrig.drivers.__all__) <= set(re.findall(r"`(\w+)`", text))


def test_serve_plays_it_beside_both_buses_and_probe_shows_its_bytes(bath):
    with running("serve", bath, *FREE_PORTS) as server:
        server.wait_for("40001")
        assert "modbus://" in server.output and "opc.tcp://" in server.output
        url = re.search(r"bath://\S+", server.output)[0]
        shown = scanrig_here("probe", bath, f"--set=devices.bath.url={url}").stdout
        assert server.end() == 0
    lines = [" ".join(line.split()) for line in shown.splitlines()]
    assert {"temp T1 20 20 °C good", r"sent GET T1\n", r"received 20.0\n"} <= set(lines)


def test_with_no_server_a_bus_carries_it_even_if_they_share_a_keys_name(bath):
    edit_driver(bath, "def server(", "def unused(")
    edit_driver(bath, "channel: str", 'channel: str = Field(alias="register")')
    edit_driver(bath, "import asyncio", "import asyncio\nfrom pydantic import Field")
    edit(bath, "channel =", "register =")
    with Simulation(bath, via="modbus") as sim:
        assert sim.run("2min")["temp"][-1] > 30
    with pytest.raises(InputError, match=r"has no server to play it; use --via modbus"):
        Simulation(bath, via="own")


def test_its_project_unpickles_without_its_code(bath):
    project = load(bath)
    assert not is_shipped(project.spec.devices["bath"])
    (bath.parent / "sent").write_bytes(pickle.dumps(project))
    bath.with_suffix(".py").unlink()
    script = (
        "import pickle, sys; project = pickle.load(open('sent', 'rb'));"
        "print(project.spec.tags['temp'].driver_keys, [it for it in sys.modules if 'bath' in it])"
    )
    assert python("-c", script, cwd=bath.parent).strip() == "{'channel': 'T1'} []"


def test_an_entry_point_takes_its_scheme_and_those_that_add_to_it(bath, monkeypatch):
    monkeypatch.syspath_prepend(bath.parent)
    bath.with_suffix(".py").rename(bath.with_name("packaged_bath.py"))
    point = EntryPoint("bath", "packaged_bath:Bath", "scanrig.drivers")
    for points in (installed_drivers(), installed("driver")):
        monkeypatch.setitem(points, "bath", point)
    edit(bath, 'driver = "bath:Bath"', "")
    edit(bath, "bath://", "bath+tcp://")
    project = load(bath)
    assert "writes" in check_driver(project, "bath")
    assert not is_shipped(project.spec.devices["bath"])
    assert "channel" in project_schema()["$defs"]["TagSpec"]["properties"]
    sys.modules.pop("packaged_bath", None)


def test_a_profile_fills_in_common_keys_and_the_drivers_own(bath):
    profile = """
    @classmethod
    def complete(cls, name, device, tags, folder):
        device.setdefault("timeout", "7s")
        for key, tag in tags.items():
            if tag.get("point") == "bath":
                for it in {"channel": "T1", "scale": 0.01}.items():
                    tag.setdefault(*it)
            elif "point" in tag:
                yield Problem(f"tags.{key}.point", "no such point")

    writer = None"""
    edit_driver(bath, "    writer = None", profile)
    edit_driver(bath, "channel: str", 'point: str = ""\n        channel: str')
    edit(bath, 'channel = "T1"', 'point = "bath"')
    project = load(bath)
    assert (project.spec.tags["temp"].scale, project.spec.devices["bath"].timeout) == (0.01, 7)
    assert project.document["tags"]["temp"]["channel"] == "T1"
    assert "reads" in check_driver(project, "bath")
    with pytest.raises(InputError, match=r"tags\.temp\.point: no such point"):
        load(bath, settings=["tags.temp.point=lid"])


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        (
            ".toml",
            'channel = "T1"',
            'chanel = "T1"',
            'temp.chanel: no key "chanel"; did you mean "channel"',
        ),
        (".toml", 'channel = "T1", ', "", "tags.temp.channel: is missing"),
        (".toml", 'channel = "T1"', "channel = 1", "tags.temp.channel: expected text"),
        (".toml", "safe = 0", "saef = 0", 'did you mean "safe"'),
        (".toml", "url =", "ulr =", 'did you mean "url"'),
        (".toml", 'driver = "bath:Bath"', "", 'devices.bath.url: no URL scheme "bath"'),
        (".toml", "bath:Bath", "bath:Bat", 'devices.bath.driver: bath has no driver class "Bat"'),
        (
            ".toml",
            "wanted = {",
            'lid = { input = "bath", channel = "L", type = "bool" }\nwanted = {',
            "tags.lid: the bath has only",
        ),
        (".toml", "[tags]", "unit_id = 300\n[tags]", "devices.bath.unit_id: should be less"),
        (".py", "def close(", "def shut(", "Bath has to define close"),
        (".py", "tag.kind", "tag.knid", "devices.bath: Bath failed: AttributeError"),
    ],
)
def test_a_mistake_is_one_line_with_its_key(bath, suffix, old, new, message):
    edit(bath.with_suffix(suffix), old, new)
    with pytest.raises(InputError) as raised:
        load(bath)
    [line] = str(raised.value).splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("old", "new", "clause"),
    [
        ("float(reply), GOOD", "float(reply) + 1, GOOD", "reads"),
        ("0.0, bad(reply)", "0.0, GOOD", "bad_values"),
        ("channel} {value}", "channel} {value / 2}", "writes"),
        ("refused[name] = reply", "pass", "refusals"),
        ('raise LinkError(f"no answer to {request}") from None', 'return "1"', "offline"),
        ('        await self.ask("PING")\n', "", "lost_link"),
    ],
)
def test_the_contract_catches_a_fault_at_its_clause(bath, old, new, clause):
    edit_driver(bath, old, new)
    with pytest.raises(AssertionError, match=f"bath:Bath breaks {clause}: "):
        check_driver(bath, "bath")


def test_keys_of_the_other_protocol_load_with_a_warning():
    assert not warnings_about(load("bioreactor"))
    idle = ["devices.reactor.user=me", "devices.reactor.server_certificate=plc.der"]
    shown = scanrig_here("check", "bioreactor", *(f"--set={it}" for it in idle))
    assert "is valid" in shown.stdout
    assert "devices.reactor.user: the modbus driver has no such key" in shown.stderr
    assert "devices.reactor.server_certificate" in shown.stderr
    moved = load("bioreactor", settings=["devices.reactor.url=opc.tcp://127.0.0.1"])
    assert "tags.core_temp.register" in dict(warnings_about(moved))


def test_the_json_schema_takes_a_users_keys_only_beside_a_driver(bath):
    schema = jsonschema.Draft202012Validator(json.loads(json.dumps(project_schema())))
    document = load(bath).document
    schema.validate(document)
    assert not schema.is_valid(document | {"devices": {"bath": {"url": "modbus://127.0.0.1"}}})


def test_a_run_takes_an_edited_driver_on_reload_and_is_safe_when_control_dies(bath):
    port = free_port()
    edit(bath, "127.0.0.1:0", f"127.0.0.1:{port}")

    def heat():
        with socket.create_connection(("127.0.0.1", port)) as line:
            line.sendall(b"GET HEAT\n")
            return float(line.recv(100))

    with running("serve", bath, *FREE_PORTS) as server:
        server.wait_for("Serving")
        with running("run", bath) as run:
            wait_until(lambda: heat() > 0)
            edit_driver(bath, "channel} {value}", "channel} {value and 12.5}")
            scanrig_here("reload", bath)
            wait_until(lambda: heat() == 12.5)
            bath.with_suffix(".py").write_text("a draft (", "utf-8")
            [control] = [
                it for it in run.children() if "realtime.control" in " ".join(it.cmdline())
            ]
            control.kill()
            wait_until(lambda: heat() == 0)
            wait_until(lambda: heat() == 12.5)
            assert run.end() == 0
            # The played bath shows a write only at the plant's next tick.
            wait_until(lambda: heat() == 0)
