"""What loading finds wrong with `plant_connects` and `inside`."""

import asyncio
import socket
from time import monotonic

import pytest

from scanrig import InputError, load
from scanrig.core.scan import scan
from scanrig.drivers.links import Links
from scanrig.project.warnings import warnings_about
from tests.testing.trials import write

CONNECTS = {
    "devices.io.plant_connects": True,
    "tags.height.register": "40011",
    "tags.wanted": {"writable": True, "inside": "io", "register": "40021", "type": "int16"},
}


@pytest.fixture
def ramp(tmp_path):
    write(tmp_path, "")
    return lambda changes: load(tmp_path / "ramp.toml", settings=CONNECTS | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tags.height.register": "30001"}, "height.register: .*read-only.*io has plant_connects"),
        ({"tags.wanted.register": "30001"}, "wanted.register: .*read-only.*io has plant_connects"),
        (
            {"tags.switch": {"input": "io", "register": "10001", "type": "bool"}},
            "switch.register: .*read-only.*io has plant_connects",
        ),
        ({"tags.height.scale_register": "40030"}, "scale_register: .*io has plant_connects"),
        ({"tags.wanted.register": "40012"}, 'wanted.register: overlaps "height"'),
        ({"tags.word": {"inside": "io"}}, "word.register: is missing"),
        ({"tags.wanted.inside": "oi"}, 'wanted.inside: no device "oi"'),
        ({"tags.height.inside": "io"}, "is for a tag that is no input or output"),
        ({"devices.io.plant_connects": False}, "wanted.inside: .*add plant_connects = true"),
        ({"devices.io.url": "ascii+tcp://127.0.0.1:1"}, "plant_connects: .*not with ascii"),
    ],
)
def test_what_the_plant_could_not_write_or_read_is_refused(ramp, changes, message):
    with pytest.raises(InputError, match=message):
        ramp(changes)


def test_the_register_of_a_tag_inside_the_plc_is_no_idle_key(ramp):
    assert not [it for it in warnings_about(ramp({})) if "wanted" in it.key]


def test_the_plant_may_read_an_output_where_a_real_run_could_not_write_it(ramp):
    project = ramp({"tags.drive.register": "30001"})
    with pytest.raises(InputError, match=r"drive\.register: .*read-only"):
        Links(project.spec, project.folder, monotonic)


def test_a_real_run_leaves_alone_a_device_that_has_only_tags_inside(ramp):
    async def first_readings(links):
        await links.start()
        readings = links.take(0.0)
        await links.stop(None)
        return readings

    with socket.create_server(("127.0.0.1", 0)) as plc, socket.socket() as absent:
        absent.bind(("127.0.0.1", 0))
        plc_url, io_url = (f"modbus://127.0.0.1:{it.getsockname()[1]}" for it in (plc, absent))
        second = {"devices.plc": {"url": plc_url, "plant_connects": True}, "devices.io.url": io_url}
        project = ramp(second | {"tags.wanted.inside": "plc"})
        readings = asyncio.run(first_readings(Links(project.spec, project.folder, monotonic)))
        plc.setblocking(False)
        with pytest.raises(BlockingIOError):
            plc.accept()
    program = project.new_program()
    scan(program, 0.0, (), readings, ())
    image = program.image
    assert [image.values[image.slot(f"alarm.{it}.offline")] for it in ("io", "plc")] == [
        True,
        False,
    ]
