"""Turns what the mirror hears into MQTT messages: tags, alarms, batches and the status."""

import asyncio
from time import monotonic, time
from typing import Any

from pydantic_core import to_json

from scanrig.core.errors import RunError
from scanrig.core.image import Event
from scanrig.core.names import member_of, split
from scanrig.messaging.messages import News, Update
from scanrig.project.destinations import published_tags
from scanrig.project.loading import Project
from scanrig.station.context import Station
from scanrig.station.requests import Destination
from scanrig.station.sending.backlog import Message
from scanrig.station.sending.broker import Broker, topic_of
from scanrig.station.sending.service import SendingService

ALARM_AFTER = 30.0
"""Seconds for which the broker may take nothing."""
TEST_PATIENCE = 10.0

_ACTIVE_IN = {"unacknowledged": True, "acknowledged": True, "returned": False, "normal": False}


class MqttService(SendingService):
    """It listens from the moment it is built, so that it misses no update."""

    ALARM = "system.mqtt"

    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self._broker: Broker | None = None
        self._project: Project | None = None
        self._tags: dict[str, dict[str, Any] | None] = {}
        """What was last published of each tag."""
        self._alarms: dict[str, tuple[str, bool] | None] = {}
        """The same of each alarm: its state, and whether it is active."""
        self._retained: dict[str, str] = {}
        """The last payload on each topic of an alarm or a batch."""
        self._is_new = True
        self._connections = 0
        self._looked = -1.0, 0.0
        """The last look at the tags: its interval on the scan's clock, and the time here."""
        if not station.simulated:
            self._connect([])
            station.mirror.listeners.append(self._hear)

    def destinations(self) -> dict[str, Destination]:
        """The broker, if there is one."""
        project, broker = self.station.mirror.project, self._broker
        if not project.spec.mqtt:
            return {}
        found = Destination(
            address=project.spec.mqtt.url,
            sends=f"tags, alarms and batches under {topic_of(project)}",
            state="untried",
            trouble="",
            last_sent=None,
            waiting=0,
        )
        if broker and (backlog := broker.backlog):
            since = broker.stalled_since
            is_stalled = since is not None and monotonic() - since > ALARM_AFTER
            trouble = broker.trouble or ("the broker does not answer" if is_stalled else "")
            lost = "some messages were lost" if broker.lost else ""
            found["trouble"] = "; ".join(filter(None, (trouble, backlog.trouble, lost)))
            found["last_sent"], found["waiting"] = broker.last_taken, backlog.waiting
            found["lost"] = broker.lost
            if is_stalled or broker.is_set_up_wrongly:
                found["state"] = "failing"
            elif trouble:
                found["state"] = "retrying"
            elif broker.last_taken:
                found["state"] = "ok"
        return {"mqtt": found}

    async def test(self, name: str, user: str) -> None:
        """Publish on the topic `test`, and wait for the broker's answer."""
        broker = self._broker
        if not (broker and broker.is_connected):
            raise RunError((broker and broker.trouble) or "the broker is not connected yet")
        taken = broker.test(_payload({"user": user, "time": time()}))
        if not await asyncio.to_thread(taken.wait, TEST_PATIENCE):
            raise RunError("the broker did not answer in time")

    async def tick(self) -> None:
        """Follow a changed `[mqtt]`, a new connection, and control's silence."""
        project, broker = self.station.mirror.project, self._broker
        if broker and (broker.spec != project.spec.mqtt or broker.topic != topic_of(project)):
            await asyncio.to_thread(broker.close)
            self._broker = None
            self._connect(broker.left_over())
        elif not broker:
            self._connect([])
        if not (broker := self._broker):
            return
        if (connections := broker.connections) != self._connections:
            # A broker that was restarted may have lost what it retained.
            if connections > 1:
                self._tags = dict.fromkeys(self._tags)
                broker.publish(list(self._retained.items()))
            self._connections = connections
        self._publish([])

    async def finish(self) -> None:
        """Publish the last values, and hang up."""
        self.station.mirror.listeners.remove(self._hear)
        if self._broker:
            self._looked = -1.0, float("-inf")
            self._publish([])
            await asyncio.to_thread(self._broker.close)

    def _connect(self, owed: list[Message]) -> None:
        project = self.station.mirror.project
        if project.spec.mqtt:
            self._broker = Broker(project, self.station.folder)
            self._broker.publish(owed)
            self._project, self._connections, self._retained = None, 0, {}
            self._tags, self._alarms = dict.fromkeys(self._tags), dict.fromkeys(self._alarms)

    def _hear(self, news: News) -> None:
        if not isinstance(news, Update):
            # Until its first update, a new project has no values.
            self._is_new = True
            return
        self._is_new = self._is_new and news.status.control == "down"
        if self._broker and self.station.mirror.project.spec.mqtt:
            self._publish(news.events, is_update=True)

    def _publish(self, events: list[Event], *, is_update: bool = False) -> None:
        assert self._broker
        mirror = self.station.mirror
        status = mirror.present_status()
        units = {name: status.control_of(name) for name in mirror.project.spec.units}
        self._broker.status = {"control": status.control, "reason": status.reason, "units": units}
        if self._is_new or not mirror.project.spec.mqtt:
            return
        messages = self._follow_project() if mirror.project is not self._project else []
        states = [message for event in events if (message := self._of_event(event))]
        if is_update and status.control != "down":
            states += self._changed_alarms() + self._unannounced_batches(states)
        self._retained.update(states)
        if messages := messages + states + self._changed_tags():
            self._broker.publish(messages)

    def _follow_project(self) -> list[Message]:
        """Returns the empty messages that clear the topics of what the project has lost."""
        mirror = self.station.mirror
        self._project, before = mirror.project, self._topics()
        self._tags = {name: self._tags.get(name) for name in published_tags(mirror.layout)}
        self._alarms = {name: self._alarms.get(name) for name in mirror.layout.alarms}
        gone = sorted(before - self._topics())
        for topic in gone:
            self._retained.pop(topic, None)
        return [(topic, "") for topic in gone]

    def _topics(self) -> set[str]:
        return {f"tags/{it}" for it in self._tags} | {f"alarms/{it}" for it in self._alarms}

    def _changed_tags(self) -> list[Message]:
        assert self._broker
        mirror, every = self.station.mirror, self._broker.spec.every
        # The scan's clock stands still while control is down, and between a slow task's scans.
        interval = mirror.sample.time // every
        if interval == self._looked[0] and monotonic() - self._looked[1] < 2 * every:
            return []
        self._looked = interval, monotonic()
        wall, messages = round(time() if mirror.silent else mirror.wall, 3), []
        for name, published in self._tags.items():
            if (tag := mirror.tag(name)) != published:
                self._tags[name] = tag
                shown = {key: it for key, it in tag.items() if key != "reason" or it}
                messages.append((f"tags/{name}", _payload(shown | {"time": wall})))
        return messages

    def _of_event(self, event: Event) -> Message | None:
        wall = self.station.mirror.epoch + event.time
        if event.kind == "batch":
            return _batch(event.name, event.text, event.state, wall)
        if event.kind == "alarm" and event.name in self._alarms:
            now = self.station.mirror.status.alarms.get(event.name)
            active = _ACTIVE_IN.get(event.state, bool(now and now["active"]))
            return self._alarm(event.name, event.state, active, event.text, wall)
        return None

    def _changed_alarms(self) -> list[Message]:
        """What no event has told: how each stood at first, and a hidden one's condition."""
        mirror, messages = self.station.mirror, []
        for name, published in self._alarms.items():
            alarm = mirror.status.alarms.get(name)
            now = (alarm["state"], alarm["active"]) if alarm else ("normal", False)
            if now != published:
                text = alarm["message"] if alarm else mirror.layout.alarms[name].description
                messages.append(self._alarm(name, *now, text, mirror.wall))
        return messages

    def _unannounced_batches(self, coming: list[Message]) -> list[Message]:
        """The batches that were running before this service began."""
        mirror = self.station.mirror
        running = [
            _batch(it["sequence"], it["id"], "started", mirror.epoch + it["since"])
            for it in mirror.status.batches.values()
        ]
        return [it for it in running if it[0] not in self._retained and it[0] not in dict(coming)]

    def _alarm(self, name: str, state: str, active: bool, text: str, wall: float) -> Message:
        mirror = self.station.mirror
        self._alarms[name] = state, active
        content = {
            "state": state,
            "active": active,
            "priority": mirror.layout.alarms[name].priority,
            "message": text,
            "unit": (member_of(name, mirror.layout.spec.units) or (None,))[0],
            "batch": mirror.status.batch_of(name),
            "time": round(wall, 3),
        }
        return f"alarms/{name}", _payload(content)


def _batch(sequence: str, batch: str, event: str, wall: float) -> Message:
    content = {"id": batch, "event": event, "unit": split(sequence)[0] or None}
    return f"batches/{sequence}", _payload(content | {"time": round(wall, 3)})


def _payload(content: dict[str, Any]) -> str:
    return to_json(content, inf_nan_mode="null").decode()
