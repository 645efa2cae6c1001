"""A controller that is dead, stopped or refused does not pass, and the report says why."""

import asyncio
import socket
import time
from contextlib import closing
from urllib.parse import urlsplit

import pytest
from asyncua import Client, ua

from scanrig import InputError, load
from scanrig.simulation.served.free_run import FreeRun
from scanrig.simulation.served.placing import private_places, public_places
from scanrig.simulation.served.silence import silence_limits
from scanrig.testing.external import ExternalBench
from scanrig.testing.files import read
from scanrig.testing.judging import judge
from scanrig.testing.trial import Trial
from tests.processes import scanrig
from tests.programs import free_port, wait_until
from tests.testing.buttons import plc, polling, write

ONLINE = 'expect.online.always = "device.io.online"\n'


def against(controller, folder, body, limit=1, **habits):
    """The verdicts, the observation, and what was said meanwhile."""
    port, said = free_port(), []
    keys = [f"devices.io.url=modbus://127.0.0.1:{port}", f"devices.io.max_silence={limit}"]
    trial = Trial(read(write(folder, body), (), keys))
    bench = ExternalBench(None, "127.0.0.1", 1.0, False, said.append)
    with controller(port, **habits), closing(bench):
        seen = bench.observe(trial)
    return judge(trial, seen), seen, said


def test_a_plc_that_dies_fails_the_run_and_goes_offline(tmp_path):
    found, _, _ = against(plc, tmp_path, f'{ONLINE}scenario.duration = "1h"', dies_after=5)
    assert found["(run)"].message.startswith("the controller has been silent on io for 1s")
    assert found["online"].message.startswith("device.io.online is false at ")
    assert "device.io.online = false" in found["online"].message


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, 5),
        ({"tasks.control.period": 5}, 15),
        ({"devices.io.poll": 10}, 30),
        ({"tasks.control.period": 5, "devices.io.max_silence": 2}, 2),
        ({"devices.io.max_silence": 0}, 0),
    ],
)
def test_a_controller_as_slow_as_the_project_is_not_silent_between_scans(tmp_path, settings, limit):
    write(tmp_path, "")
    assert silence_limits(load(tmp_path / "motor.toml", settings=settings).spec) == {"io": limit}


def test_a_pulse_that_no_request_falls_into_fails_the_run(tmp_path):
    body = """
    scenario = { duration = 0.6, events = [{ at = 0.4, pulse.start = 0.1 }] }
    set.devices.io.write = "on_change"
    expect.stays_off.never = "motor"
    """
    found, _, _ = against(plc, tmp_path, body, pause=0.9, limit=30)
    assert "io had no request during the pulse of start" in found["(run)"].message


def test_a_stall_of_the_plants_own_process_is_not_held_against_the_plc(tmp_path):
    body = f"""{ONLINE}scenario.duration = 1.5
    scenario.events = [{{ at = 0, set.wanted = true }}, {{ at = 0.3, pulse.start = 1 }}]
    expect.starts = {{ when = "start", then = "motor", within = 1 }}
    """

    def stall_after_the_first_sample(line):
        if line.startswith("operator"):
            asyncio.get_running_loop().call_soon(time.sleep, 2.5)

    port = free_port()
    keys = [f"devices.io.url=modbus://127.0.0.1:{port}", "devices.io.max_silence=2"]
    trial = Trial(read(write(tmp_path, body), (), keys))
    bench = ExternalBench(None, "127.0.0.1", 1.0, False, stall_after_the_first_sample)
    with plc(port), closing(bench):
        seen = bench.observe(trial)
    statuses = {name: it.status for name, it in judge(trial, seen).items()}
    assert statuses == {"online": "passed", "starts": "passed", "(operator)": "skipped"}
    assert any("the plant could not keep up" in note for note in seen.notes)


def test_one_write_does_not_pass_a_run_that_is_shorter_than_the_limit(tmp_path):
    found, seen, _ = against(plc, tmp_path, f"{ONLINE}scenario.duration = 0.2", dies_after=1)
    assert [it.status for it in found.values()] == ["failed", "failed"]
    assert seen.contacts[0][:5] == ("io", 3, 1, 0, 0)
    assert seen.contacts[0].longest_gap >= 1


def test_a_plc_that_only_reads_is_silent_unless_it_is_said_to_write_on_change(tmp_path):
    body = f"{ONLINE}scenario.duration = 1.5\n"
    found, _, _ = against(plc, tmp_path, body, writes="once")
    assert "still asks io, but has written nothing for 1s" in found["(run)"].message
    found, _, _ = against(plc, tmp_path, f'{body}set.devices.io.write = "on_change"', writes="once")
    assert [it.status for it in found.values()] == ["passed"]


def test_a_plc_that_goes_on_writing_is_silent_once_its_heartbeat_stands_still(tmp_path):
    body = f"""{ONLINE}scenario.duration = 1.5
    set.devices.io.heartbeat = "beat"
    set.tags.beat = {{ output = "io", register = "40002", type = "uint16", safe = 0 }}
    """
    found, _, _ = against(plc, tmp_path, body, beats=3)
    assert found["(run)"].message == "the heartbeat beat has not changed for 1s"
    assert "device.io.online = false" in found["online"].message
    found, _, _ = against(plc, tmp_path, body, beats=60_000)
    assert [it.status for it in found.values()] == ["passed"]


@pytest.mark.parametrize("kind", ["link_loss", "slow_reply"])
def test_a_link_fault_that_lasts_to_the_end_does_not_hide_a_dead_plc(tmp_path, kind):
    body = f"""
    scenario = {{ duration = 0.3, events = [{{ at = 0, fault.kind = "{kind}" }}] }}
    expect.stays_off.never = "motor"
    """
    found, _, _ = against(plc, tmp_path, body, dies_after=1)
    assert [it.status for it in found.values()] == ["failed", "failed"]
    assert found["(run)"].message.startswith("the controller has been silent on io for 1s")
    assert found["(run)"].message.endswith("the link to io was given back as the test ended")
    found, _, _ = against(plc, tmp_path, body, limit=60)
    assert [it.status for it in found.values()] == ["passed"]


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ({"devices.io.pad": True}, "pad: should be a valid integer"),
        ({"devices.io.clamp": 5}, 'did you mean "clamp_percent"'),
    ],
)
def test_a_card_key_that_is_nearly_right_is_explained(tmp_path, setting, reason):
    write(tmp_path, "")
    with pytest.raises(InputError, match=reason):
        load(tmp_path / "motor.toml", settings=setting)


def test_a_second_device_that_is_never_asked_fails_the_run_unless_it_is_not_watched(tmp_path):
    body = f"""{ONLINE}scenario.duration = 0.2
    set.devices.spare.url = "modbus://127.0.0.1:0"
    set.tags.door = {{ input = "spare", register = "10001", type = "bool" }}
    """
    found, _, _ = against(plc, tmp_path, f"{body}set.devices.spare.max_silence = 0.5")
    assert "has not asked spare for anything" in found["(run)"].message
    found, _, _ = against(plc, tmp_path, f"{body}set.devices.spare.max_silence = 0")
    assert list(found) == ["online"]


def test_a_link_that_the_scenario_cuts_is_offline_but_no_silence(tmp_path):
    body = """
    scenario.duration = 2.5
    scenario.events = [{ at = 0.2, fault = { kind = "link_loss", duration = 1.5 } }]
    expect.cut = { never = "device.io.online", from = 0.3, until = 1.6 }
    expect.back = { eventually = "device.io.online", from = 1.7 }
    """
    found, seen, _ = against(plc, tmp_path, body)
    assert [it.status for it in found.values()] == ["passed", "passed"]
    assert seen.contacts[0].refusals == 0
    assert seen.contacts[0].longest_gap < 1.5


def test_what_cannot_be_done_to_the_plc_does_not_look_done(tmp_path):
    body = """
    scenario = { duration = 0.2, events = [{ at = 0.1, set = { wanted = true, start = true } }] }
    expect.asked.eventually = "wanted"
    """
    found, _, said = against(plc, tmp_path, body)
    assert found["asked"].message.endswith("this assumes that the operator set wanted")
    undone = "left to the operator, and not checked: at 0.1 s: set wanted = true"
    assert found["(operator)"][:2] == ("skipped", undone)
    assert "operator, at 0.1 s: set wanted = true" in said


def test_a_fault_of_a_separate_task_does_not_look_done_to_the_plc(tmp_path):
    body = """
    set.tasks.heavy = { period = 1, separate = true }
    set.blocks.logic.task = "control"
    scenario = { duration = 0.2, events = [{ at = 0.1, fault.kind = "task_dead" }] }
    expect.stays_off.never = "motor"
    """
    found, _, _ = against(plc, tmp_path, body)
    assert found["(operator)"].message.endswith("not checked: at 0.1 s: fault task_dead")


def card_reader(port):
    """It reads and writes whole cards, and connects anew after each refusal."""

    def scan(client):
        client.write_coil(0, False)
        replies = client.read_discrete_inputs(0, count=8), client.write_coils(0, [True] * 8)
        if any(reply.isError() for reply in replies):
            client.close()

    return polling(port, scan)


def test_a_refusal_is_said_once_with_its_fix_and_the_fix_works(tmp_path):
    body = 'scenario.duration = 0.5\nexpect.written.eventually = "tripped"\n'
    found, seen, said = against(card_reader, tmp_path, body)
    fix = "if the controller uses whole cards, give the device pad = 8"
    assert [line for line in said if "refused" in line] == [
        "io refused a read of 10001-10008 with exception 2 (illegal address): "
        f"the discrete table ends at 10003; {fix}",
        "io refused a write of 0x0101010101010101 to 00001-00008 with exception 2 "
        f"(illegal address): the coil table ends at 00002; {fix}",
    ]
    assert found["written"].status == "failed"
    assert seen.contacts[0].refusals >= seen.contacts[0].reconnects > 1
    found, seen, _ = against(card_reader, tmp_path, f"{body}set.devices.io.pad = 8")
    assert found["written"].status == "passed"
    assert seen.contacts[0].refusals == seen.contacts[0].reconnects == 0


def test_an_opc_ua_subscriber_is_heard_and_its_refusals_are_explained(tmp_path):
    write(tmp_path, "")
    plant, said = FreeRun(load(tmp_path / "motor.toml")), []
    plant.served.say, traffic = said.append, plant.served.traffic["io"]

    class Deaf:
        def datachange_notification(self, node, value, data):
            pass

    async def main():
        (place,) = await plant.start(private_places(plant.project, "opcua"))
        running = asyncio.create_task(plant.run())
        try:
            async with Client(place.url, timeout=30) as client:
                subscription = await client.create_subscription(20, Deaf())
                await subscription.subscribe_data_change(client.get_node("ns=2;s=height"))
                before = traffic.requests
                await asyncio.to_thread(wait_until, lambda: traffic.requests > before + 2)
            async with Client(place.url, timeout=30) as client:
                for node in ("motor", "motor", "height", "moter"):
                    with pytest.raises(ua.UaStatusCodeError):
                        await client.get_node(f"ns=2;s={node}").write_value(1.5)
        finally:
            running.cancel()
            await plant.stop()

    asyncio.run(main())
    assert (traffic.refusals, traffic.reconnects, traffic.writes) == (4, 1, 0)
    reasons = ["motor is a Boolean", "height is not an output", "no tag has the node ns=2;s=moter"]
    assert list(traffic.causes) == reasons
    assert len(said) == 3


def test_an_ascii_instrument_counts_its_commands_and_explains_an_unknown_one(tmp_path):
    write(tmp_path, "")
    bath = {
        "devices.bath": {"url": "ascii+tcp://127.0.0.1:0", "profile": "julabo"},
        "tags.warmth": {"input": "bath", "point": "temperature"},
    }
    plant, said = FreeRun(load(tmp_path / "motor.toml", settings=bath)), []
    plant.served.say, traffic = said.append, plant.served.traffic["bath"]

    async def main():
        places = await plant.start(private_places(plant.project, "own"))
        try:
            reader, writer = await asyncio.open_connection(
                "127.0.0.1", urlsplit(places[1].url).port
            )
            for _ in range(2):
                writer.write(b"HELLO\r\n")
                await reader.read(100)
            writer.close()
        finally:
            await plant.stop()

    asyncio.run(main())
    assert (traffic.requests, traffic.refusals, traffic.connections) == (2, 2, 1)
    (line,) = said
    assert line.startswith("bath refused 'HELLO': no tag has such a command; check")


@pytest.mark.parametrize("command", [["serve", "motor.toml"], ["test", ".", "--external"]])
def test_a_busy_port_is_an_error(tmp_path, command):
    write(tmp_path, ONLINE)
    with socket.create_server(("127.0.0.1", 0)) as holder:
        url = f"devices.io.url=modbus://127.0.0.1:{holder.getsockname()[1]}"
        done = scanrig(command[0], tmp_path / command[1], *command[2:], "--set", url, status=1)
    assert "end the program that has it, or give devices.io.url" in done.stdout + done.stderr


def test_port_502_has_no_random_port_to_fall_back_on(tmp_path):
    write(tmp_path, "")
    project = load(tmp_path / "motor.toml", settings={"devices.io.url": "modbus://plc:502"})
    place = public_places(project, "127.0.0.1", None, None)[0]
    assert (place.url, place.fallback) == ("modbus://127.0.0.1:502", None)
