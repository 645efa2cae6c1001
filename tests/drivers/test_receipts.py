"""What the links say is confirmed, against what the device holds."""

from scanrig.drivers.outbox import Outbox
from scanrig.drivers.receipts import Receipts
from tests.drivers.bench import PATIENT, Loop, actuator, in_a_loop, project_of, until
from tests.peers.faulty_modbus import FaultyDevice


def skid(device, tags, **keys):
    return project_of({"skid": {"url": device.url, "timeout": PATIENT, **keys}}, tags)


def failed(loop, exact=()):
    shortfalls = loop.links.delivery(exact).shortfalls
    return {name: it.reason for name, it in shortfalls.items() if not it.pending}


async def confirmed(loop, **values):
    loop.overrides |= values
    await until(lambda: values.items() <= loop.links.delivery(()).confirmed.items())


@in_a_loop
async def test_a_lost_link_leaves_the_last_confirmed_value_until_it_is_written_anew():
    tags = {"valve": actuator("40001"), "pump": actuator("40003", write="on_change")}
    async with FaultyDevice() as device, Loop(skid(device, tags)) as loop:
        unit = device.units[1]
        await confirmed(loop, valve=100.0, pump=30.0)
        assert not loop.links.delivery(tags).shortfalls
        unit.fault, loop.overrides["valve"] = "reset", 0.0
        await until(lambda: failed(loop).keys() == {"valve", "pump"})
        assert loop.links.delivery(()).confirmed == {"valve": unit.get(0, ">f"), "pump": 30}
        assert unit.get(0, ">f") == 100
        unit.fault, unit.tables["holding"][2:4] = None, (0, 0)
        await until(lambda: not loop.links.delivery(tags).shortfalls)
        assert (unit.get(0, ">f"), unit.get(2, ">f")) == (0, 30)


@in_a_loop
async def test_a_refused_or_clamped_output_is_not_confirmed_and_its_neighbour_is():
    tags = {name: actuator(f"4000{at + 1}", "int16") for at, name in enumerate("abc")}
    async with FaultyDevice() as device, Loop(skid(device, tags)) as loop:
        await confirmed(loop, a=1.0, b=2.0, c=3.0)
        device.units[1].refused = {0}
        await confirmed(loop, c=4.0)
        loop.overrides |= {"a": 5.0, "b": 1e6}
        await until(lambda: failed(loop).keys() == {"a", "b"})
        assert device.units[1].tables["holding"][:3] == [1, 32767, 4]
        assert loop.links.delivery(()).confirmed == {"a": 1, "b": None, "c": 4}
        assert "refuses" in failed(loop)["a"]
        assert "clamped" in failed(loop)["b"]


@in_a_loop
async def test_a_safe_value_gets_no_grace_and_a_write_without_an_answer_fails_before_its_timeout():
    async with FaultyDevice() as device, Loop(skid(device, {"valve": actuator("40001")})) as loop:
        await confirmed(loop, valve=100.0)
        device.units[1].fault, loop.overrides["valve"] = "silence", 0.0
        await loop.pass_scans(1)
        assert "valve" in loop.links.delivery(["valve"]).shortfalls
        await until(lambda: failed(loop))
        assert loop.health("online")
        assert device.units[1].get(0, ">f") == 100
        device.units[1].fault = None
        for connection in device.connections.values():
            connection.transport.abort()


@in_a_loop
async def test_a_valve_that_the_gate_withholds_is_not_confirmed_open():
    tags = {"hot": actuator("00001", "bool"), "cold": actuator("00005", "bool")}
    async with FaultyDevice() as device:
        devices = {"skid": {"url": device.url, "timeout": PATIENT}}
        project = project_of(devices, tags, valve_groups={"media": {"valves": list(tags)}})
        async with Loop(project) as loop:
            await confirmed(loop, hot=True)
            device.units[1].refused = {0}
            loop.overrides = {"hot": False, "cold": True}
            await until(lambda: "another valve" in failed(loop).get("cold", ""))
            assert device.units[1].tables["coil"][:5] == [1, 0, 0, 0, 0]
            assert loop.links.delivery(()).confirmed == {"hot": True, "cold": False}
            device.units[1].refused = set()
            await until(lambda: not loop.links.delivery(tags).shortfalls)
            assert device.units[1].tables["coil"][:5] == [0, 0, 0, 0, 1]


class Line:
    """One output's receipts in virtual time."""

    def __init__(self, **keys):
        project = project_of(
            {"skid": {"url": "modbus://127.0.0.1"}}, {"valve": actuator("40001", **keys)}
        )
        self.outbox = Outbox(project.devices["skid"], project.tags)
        self.receipts, self.now = Receipts(self.outbox, None), 0.0
        self.scan(0.0)
        self.answer(self.send())

    def scan(self, value):
        self.now += 0.1
        self.outbox.put({"valve": value})
        self.receipts.queued(self.now)

    def send(self):
        self.receipts.turn_begins()
        self.receipts.sending(values := self.outbox.due())
        return values

    def answer(self, values):
        self.outbox.confirm(values, {})
        self.receipts.confirm(values, {})
        self.receipts.turn_ends()

    def shortfall(self, *exact):
        return self.receipts.shortfalls(self.now, exact, "", ()).get("valve")


def test_an_output_that_moves_on_a_slow_line_does_not_flicker():
    line, doubted = Line(), []
    for turn in range(100):
        sent = line.send()
        for _ in range(20):
            line.scan(line.now)
            doubted += [turn] if line.shortfall() else []
        line.answer(sent)
    assert set(doubted) <= {0, 1}


def test_an_unanswered_write_may_have_opened_a_valve_that_was_confirmed_shut():
    line = Line()
    assert not line.shortfall("valve")
    line.scan(100.0)
    sent = line.send()
    line.scan(0.0)
    assert line.shortfall("valve").pending
    line.answer(sent)
    assert line.shortfall("valve").pending
    line.answer(line.send())
    assert not line.shortfall("valve")


def test_an_output_that_rests_within_its_deadband_is_confirmed():
    line = Line(write="on_change", deadband=1)
    for _ in range(50):
        line.scan(0.5)
        line.answer(sent := line.send())
        assert not sent
        assert not line.shortfall("valve")


def test_a_write_that_gets_no_reply_stays_unconfirmed_until_it_is_read_back():
    line = Line()
    line.scan(20.0)
    line.send()
    line.receipts.doubt(["valve"], "no reply")
    line.receipts.turn_ends()
    assert line.shortfall().reason == "no reply"
    line.receipts.confirm({"valve": 20.0}, {})
    assert not line.shortfall("valve")
