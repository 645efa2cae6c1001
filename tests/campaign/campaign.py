"""Does a plan to a real run: the faults, and an operator who commands, watches and recovers."""

import asyncio
import json
import signal
from contextlib import suppress
from itertools import count
from pathlib import Path
from time import monotonic

from tests.campaign.device import Device
from tests.campaign.gateway import Gateway, NoAnswer, signalled
from tests.campaign.journal import OUTPUTS, Claim, Fault, Journal, Order
from tests.campaign.plan import LINK_FAULTS
from tests.processes import COMMAND

PATIENCE = 60.0
"""Seconds after its last fault within which a run must be under control again."""

_TEMPERATURE = 37
_STATUS_INTERVAL = 0.15
_LAST_WRITE = 0.1
# So many writes after a recovery show what control has come back with.
_WRITES_WATCHED = 3
# Starting a process for each command would use up the processors.
_COMMANDS_PER_PROCESS = 10
_MAY_NOT_SURVIVE = "may not survive"


def run_campaign(folder, episodes, command=COMMAND):
    """The journal of these episodes. `command` starts the scanrig that is to be tried."""
    return asyncio.run(_Campaign(folder, command).run(episodes))


class _Campaign:
    def __init__(self, folder, command):
        self.journal = Journal(monotonic())
        self.skid, self.probe = Device(self.journal.writes, 0), Device([], _TEMPERATURE)
        self.gateway = Gateway(command, folder / "skid.toml", self.journal)
        self.template = Path(__file__).with_name("skid.toml").read_text("utf-8")
        self.status, self.status_asked = {}, 0.0
        self.loop_output = None
        """What the loop was left at, unless a stop may have wound it down since."""
        self._numbers, self._commands = count(2), count(1)

    async def run(self, episodes):
        async with self.skid, self.probe:
            await self._write_first_project()
            keeping = asyncio.create_task(self.gateway.keep_running())
            watching = asyncio.create_task(self._watch())
            try:
                await self._recover()
                for episode in episodes:
                    await self._play(episode)
                    await self._recover()
            finally:
                watching.cancel()
                await self.gateway.end(keeping)
            self.gateway.forget_ram()
            await self._replay()
        return self.journal

    async def _write_first_project(self):
        self._write_project(1)
        if (await self.gateway.command("check"))[0]:
            # Release 0.1 lacks this key.
            self.template = self.template.replace(', resume = "last"', "")
            self._write_project(1)
        first = {"feed": 1, "vent": 1, "dose": 1, "running": True, "latched": False}
        self.journal.orders += [Order(*it, 0.0, 0.0, "acknowledged") for it in first.items()]

    def _write_project(self, dose):
        text = self.template.replace("SKID", self.skid.url).replace("PROBE", self.probe.url)
        draft = self.gateway.project.with_suffix(".draft")
        draft.write_text(text.replace("DOSE", str(dose)), "utf-8")
        draft.replace(self.gateway.project)

    # The faults

    async def _play(self, episode):
        async with asyncio.TaskGroup() as steps:
            for step in episode:
                await asyncio.sleep(step.after)
                self.gateway.note(f"{step.kind} {step.target} ({step.lasts:.2f} s)")
                steps.create_task(self._inflict(step) if step.is_fault else self._operate(step))

    async def _inflict(self, step):
        fault = Fault(step.kind, step.target, monotonic())
        if step.kind in LINK_FAULTS:
            hit = await self._break_link(step)
        else:
            hit = await getattr(self, f"_{step.kind}")(step)
        fault.ended = monotonic()
        # A fault counts only if its target was there to be hit.
        if hit:
            self.journal.faults.append(fault)

    async def _break_link(self, step):
        device = getattr(self, step.target)
        if device.faulty:
            return False
        await device.fail(step.kind, step.lasts)
        return True

    async def _kill(self, step):
        processes = self.gateway.processes(step.target)
        # No process gets to notice that another has gone.
        signalled(processes if len(processes) > 1 else (), signal.SIGSTOP)
        return signalled(processes, signal.SIGKILL)

    async def _reboot(self, step):
        hit = await self._kill(step)
        self.gateway.forget_ram()
        # The device may yet read a write that left before the cut. No new run starts this fast.
        await asyncio.sleep(_LAST_WRITE)
        return hit

    async def _wedge(self, step):
        """Control hangs for good, and the supervisor that would end it dies."""
        self.gateway.send("control", signal.SIGSTOP)
        return self.gateway.send("supervisor", signal.SIGKILL)

    async def _terminate(self, step):
        return self.gateway.send(step.target, signal.SIGTERM)

    async def _freeze(self, step):
        if frozen := self.gateway.send(step.target, signal.SIGSTOP):
            await asyncio.sleep(step.lasts)
            signalled(frozen, signal.SIGCONT)
        return frozen

    async def _disk(self, step):
        self.gateway.fill_disk(True)
        await asyncio.sleep(step.lasts)
        self.gateway.fill_disk(False)
        return True

    async def _trip(self, step):
        self.skid.show(1)
        await asyncio.sleep(step.lasts)
        self.skid.show(0)
        return True

    async def _reload(self, step):
        order = self._begin("dose", next(self._numbers))
        await asyncio.to_thread(self._write_project, order.value)
        status, output, errors = await self.gateway.command("reload")
        # Even if the reload fails, the next run reads the edited file.
        self._end(order, "unknown" if status else "acknowledged", output + errors)
        return "nothing is running" not in errors

    # The operator

    async def _operate(self, step):
        if step.target == "stop":
            await self._stop()
        elif step.target == "start":
            await self._start()
        else:
            do, value = "set" if step.target == "feed" else "force", next(self._numbers)
            await self._order(step.target, value, do, name=step.target, value=value)

    async def _stop(self):
        self.loop_output = None
        await self._order("running", False, "stop")

    async def _start(self):
        """Control that has lost track of a trip may come back stopped, so a start is a reset."""
        self.loop_output = None
        reset = await self._order("latched", False, "reset", name="door_open")
        if reset.outcome == "acknowledged":
            await self._order("running", True, "start")

    async def _set_loop(self):
        value = next(self._numbers)
        order = self._begin("heater", value)
        steps = {"loop.mode": "manual"}, {"heater": value}, {"loop.mode": "auto"}
        outcomes = set()
        for step in steps:
            [(name, setting)] = step.items()
            outcomes.add((await self._ask("set", name=name, value=setting))[0])
        self._end(order, "acknowledged" if outcomes == {"acknowledged"} else "unknown", "")
        self.loop_output = value if order.outcome == "acknowledged" else None

    async def _order(self, setting, wanted, do, **fields):
        order = self._begin(setting, wanted)
        by_process = next(self._commands) % _COMMANDS_PER_PROCESS == 0
        outcome, said = await (self._type if by_process else self._ask)(do, **fields)
        if do == "stop" and _MAY_NOT_SURVIVE in said:
            # A stop must hold on a full disk too.
            outcome = "acknowledged"
        self._end(order, outcome, said)
        return order

    async def _ask(self, do, **fields):
        try:
            answer = await self.gateway.ask({"ask": "order", "command": {"do": do, **fields}})
        except NoAnswer:
            return "unknown", "no answer"
        if "error" in answer:
            return "refused" if answer["refused"] else "unknown", answer["error"]
        return "acknowledged", json.dumps(answer["result"])

    async def _type(self, do, **fields):
        status, output, errors = await self.gateway.command(do, *fields.values())
        return {0: "acknowledged", 2: "refused"}.get(status, "unknown"), output + errors

    def _begin(self, setting, value):
        self.journal.orders.append(Order(setting, value, monotonic()))
        return self.journal.orders[-1]

    def _end(self, order, outcome, said):
        order.ended, order.outcome = monotonic(), outcome
        self.gateway.note(f"{order.setting} = {order.value}: {outcome}: {said!r}")

    async def _watch(self):
        """Read the status, and note each output that it calls safe."""
        while True:
            asked, outage = monotonic(), self.gateway.outage
            with suppress(NoAnswer, KeyError):
                status = (await self.gateway.ask({"ask": "status"}))["result"]
                self.status, self.status_asked = status, asked
                if outage and outage is self.gateway.outage and status["control"] != "down":
                    outage.ended, self.gateway.outage = monotonic(), None
                if status["control"] == "stopped":
                    self.loop_output = None
                if safe := _called_safe(status):
                    source = f"status ({status['control']})"
                    self.journal.claims.append(Claim(asked, monotonic(), safe, source))
            await asyncio.sleep(_STATUS_INTERVAL)

    # Between two episodes

    async def _recover(self):
        """See what control comes back with, and only then put the plant to work again."""
        back = await self._until_in_control()
        self._look("recovery", "" if back else f"not in control after {PATIENCE:g} s")
        if back and (expected := self.loop_output):
            kept = await _until(lambda: self.skid.unit.held["heater"] == expected, 6.0)
            # A crash loop or a stop may have come meanwhile.
            if self.loop_output:
                found = self.skid.unit.held["heater"]
                self._look("loop", "" if kept else f"the loop is at {found}, not at {expected}")
                self.loop_output = expected if kept else None
        # A start also ends a row of failures, which keeps the pause before a restart short.
        kept = self.loop_output
        reset = await self._order("latched", False, "reset", name="door_open")
        if reset.outcome == "acknowledged":
            was_running = self.status.get("control") == "running"
            await self._order("running", True, "start")
            self.loop_output = kept if was_running and self.loop_output else None
        if not self.loop_output:
            await self._set_loop()
        await _until(lambda: all(self.skid.unit.held[name] for name in OUTPUTS[:-1]), 2.0)

    async def _until_in_control(self):
        """Control scans, both devices are online, and the skid has had some writes since."""
        began, writes = monotonic(), self.journal.writes

        def scanning(since):
            status = self.status
            fresh = self.status_asked > since and status["control"] != "down"
            return fresh and all(device["online"] for device in status["devices"].values())

        while (left := began + PATIENCE - monotonic()) > 0:
            since = monotonic()
            await _until(lambda since=since: scanning(since), left)
            seen, pids = len(writes), self.status.get("pids", {}).get("control")
            if await _until(lambda seen=seen: len(writes) >= seen + _WRITES_WATCHED, 1.0):
                since = monotonic()
                fresh = await _until(lambda since=since: scanning(since), 1.0)
                if fresh and self.status["pids"]["control"] == pids:
                    return True
        return False

    async def _replay(self):
        status, output, errors = await self.gateway.command("replay", "--json")
        found = json.loads(output or "{}")
        self.journal.replayed_scans = found.get("scans", 0)
        exact = not status and found["exact"] and found["scans"]
        self._look("replay", "" if exact else f"not exact: {found.get('mismatch') or errors}")

    def _look(self, check, wrong):
        self.journal.looks.append((check, monotonic(), wrong))


def _called_safe(status):
    """The outputs that a status shows at their safe values, with no doubt attached."""
    if status["control"] == "running":
        shown = [it for it in OUTPUTS if it in status["holds"] and not status["tags"][it]["value"]]
    else:
        shown = OUTPUTS
    return tuple(name for name in shown if name not in status.get("unconfirmed", ()))


async def _until(condition, seconds):
    deadline = monotonic() + seconds
    while not (holds := condition()) and monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    return holds
