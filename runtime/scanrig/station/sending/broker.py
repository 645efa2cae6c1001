"""The connection to the MQTT broker, and the thread that feeds it from the backlog."""

import json
import queue
import re
import socket
import sys
import threading
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from time import monotonic, time
from typing import TYPE_CHECKING, Any

import structlog

from scanrig.core.errors import InputError
from scanrig.core.schema.sending import MqttSpec
from scanrig.project.destinations import from_environment, need_extra
from scanrig.project.key_files import mqtt_tls
from scanrig.project.loading import Project
from scanrig.station.sending.backlog import Backlog, Message
from scanrig.station.sending.service import cause_in

if TYPE_CHECKING:
    from paho.mqtt.client import Client

KEEP_ALIVE = 15
"""Seconds. The broker publishes the last will after one and a half of these without a word."""
FIRST_PAUSE, LONGEST_PAUSE = 1, 10
LAST_WORDS = 1.5
"""Seconds that the end waits for the broker."""
MOST_HANDED_OVER = 1000
"""Lists of messages that may wait for the thread, as when the disk hangs."""

_IDLE = 0.5
_AT_LEAST_ONCE = 1
_GONE = {"online": False, "control": "unknown"}


def topic_of(project: Project) -> str:
    """What every topic of a project begins with."""
    assert project.spec.mqtt
    return project.spec.mqtt.topic or "scanrig/" + re.sub(r"[^\w.-]", "_", project.name)


class Broker:
    """Publishes in order, retained, and at least once. It subscribes to nothing.

    No call of it blocks, but `close`. paho's own thread connects and reconnects.
    """

    def __init__(self, project: Project, folder: Path) -> None:
        assert project.spec.mqtt
        self.spec: MqttSpec = project.spec.mqtt
        self.topic = topic_of(project)
        self.status: dict[str, Any] = {}
        """What the topic `status` is to say. It does not queue behind the backlog."""
        self.connections = 0
        self.is_connected = self.is_set_up_wrongly = False
        self.trouble = ""
        self.stalled_since: float | None = monotonic()
        """Since when the broker has been away, or has owed an answer."""
        self.last_taken: float | None = None
        self.backlog: Backlog | None = None
        self._files, self._folder = project.folder, folder
        self._client: Client | None = None
        self._handed_over: queue.Queue[list[Message]] = queue.Queue(MOST_HANDED_OVER)
        self._dropped = 0
        self._awaited: set[int] = set()
        self._answers: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._under_way = 0
        """The backlog's number for the messages whose answers are awaited."""
        self._tests: queue.SimpleQueue[tuple[str, threading.Event]] = queue.SimpleQueue()
        self._tests_under_way: list[threading.Event] = []
        self._said: tuple[int, dict[str, Any]] | None = None
        self._wake, self._ends_at = threading.Event(), float("inf")
        self._thread = threading.Thread(target=self._work, name="mqtt", daemon=True)
        self._thread.start()

    @property
    def lost(self) -> int:
        """How many messages there was no room for."""
        return self._dropped + (self.backlog.lost if self.backlog else 0)

    def publish(self, messages: list[Message]) -> None:
        """Have messages sent, now or when the broker is back."""
        try:
            self._handed_over.put_nowait(messages)
        except queue.Full:
            self._dropped += len(messages)
        self._wake.set()

    def test(self, payload: str) -> threading.Event:
        """Publish on the topic `test`, unretained. The event is set once the broker has it."""
        self._tests.put((payload, taken := threading.Event()))
        self._wake.set()
        return taken

    def close(self) -> None:
        """Send what the broker takes in a moment, store the rest, and say goodbye."""
        self._ends_at = monotonic() + LAST_WORDS
        self._wake.set()
        self._thread.join(2 * LAST_WORDS)

    def left_over(self) -> list[Message]:
        """What was published too late for `close` to send or store it."""
        return [it for messages in list(self._handed_over.queue) for it in messages]

    def _work(self) -> None:
        backlog = self.backlog = Backlog(self._folder, self.spec.max_size)
        next_try = 0.0
        while True:
            self._wake.clear()
            try:
                if self._client is None and monotonic() >= next_try:
                    next_try = monotonic() + LONGEST_PAUSE
                    self._set_up()
                self._turn(backlog)
            except Exception:
                structlog.get_logger().error("publishing failed", exc_info=True)
            is_done = not self.is_connected or not (self._awaited or backlog.waiting)
            if self._ends_at < (float("inf") if is_done else monotonic()):
                break
            self._wake.wait(_IDLE)
        self._take_in(backlog)
        backlog.store()
        backlog.close()
        self._hang_up()

    def _take_in(self, backlog: Backlog) -> None:
        while not self._handed_over.empty():
            backlog.add(monotonic(), self._handed_over.get())

    def _turn(self, backlog: Backlog) -> None:
        self._take_in(backlog)
        was_waiting = bool(self._awaited)
        while not self._answers.empty():
            self._awaited.discard(self._answers.get())
        if was_waiting and not self._awaited:
            self.last_taken = time()
            if self.is_connected:
                self.stalled_since, self.trouble = None, ""
            while self._tests_under_way:
                self._tests_under_way.pop().set()
        if not self._awaited and self._under_way:
            backlog.taken(self._under_way)
            self._under_way = 0
        # What is awaited over an outage, paho sends again by itself.
        if self.is_connected and not self._awaited:
            self._send_more(backlog)
        backlog.store(monotonic())

    def _send_more(self, backlog: Backlog) -> None:
        if (status := (self.connections, self.status)) != self._said and self.status:
            self._said = status
            self._send("status", json.dumps({"online": True, **status[1], "time": time()}))
        while not self._tests.empty():
            payload, taken = self._tests.get()
            self._send("test", payload, retain=False)
            self._tests_under_way.append(taken)
        self._under_way, messages = backlog.oldest()
        for topic, payload in messages:
            self._send(topic, payload)
        if self._awaited and self.stalled_since is None:
            self.stalled_since = monotonic()

    def _send(self, topic: str, payload: str, *, retain: bool = True) -> None:
        assert self._client
        sent = self._client.publish(f"{self.topic}/{topic}", payload, _AT_LEAST_ONCE, retain)
        self._awaited.add(sent.mid)

    def _hang_up(self) -> None:
        """A broker that is left in good order publishes no will, so that is done for it."""
        if not (client := self._client):
            return
        if self.is_connected:
            goodbye = json.dumps({**_GONE, "time": time()})
            with suppress(RuntimeError, ValueError):
                sent = client.publish(f"{self.topic}/status", goodbye, _AT_LEAST_ONCE, retain=True)
                sent.wait_for_publish(LAST_WORDS / 2)
        client.disconnect()
        client.loop_stop()

    def _set_up(self) -> None:
        spec = self.spec
        try:
            need_extra("mqtt")
            password = from_environment(spec.password_env) if spec.password_env else None
            tls = mqtt_tls(spec, self._files) if spec.uses_tls else None
        except InputError as error:
            self.trouble, self.is_set_up_wrongly = str(error), True
            return
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        # With the same id after a restart, a late will cannot overwrite the new status.
        place = sha256(f"{socket.gethostname()} {self._folder.absolute()}".encode()).hexdigest()
        client = Client(CallbackAPIVersion.VERSION2, spec.client_id or f"scanrig{place[:16]}")
        if tls:
            client.tls_set_context(tls)
        if spec.user:
            client.username_pw_set(spec.user, password)
        client.will_set(f"{self.topic}/status", json.dumps(_GONE), _AT_LEAST_ONCE, retain=True)
        client.reconnect_delay_set(FIRST_PAUSE, LONGEST_PAUSE)
        client.max_inflight_messages_set(0)
        client.on_connect, client.on_connect_fail = self._connected, self._not_connected
        client.on_disconnect, client.on_publish = self._disconnected, self._answered
        client.connect_async(*spec.address, keepalive=KEEP_ALIVE)
        self._client, self.trouble, self.is_set_up_wrongly = client, "", False
        client.loop_start()

    # From here on, what paho's thread calls.

    def _connected(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self.trouble = f"the broker refused the login: {str(reason).lower()}"
            return
        self.connections += 1
        self.is_connected = True
        self._wake.set()

    def _not_connected(self, client: Any, data: Any) -> None:
        self.trouble = cause_in(str(sys.exception()))

    def _disconnected(self, *_: Any) -> None:
        if self.is_connected or not self.trouble:
            self.trouble = "the connection to the broker was lost"
        self.is_connected = False
        self.stalled_since = self.stalled_since or monotonic()

    def _answered(self, client: Any, data: Any, mid: int, reason: Any, properties: Any) -> None:
        self._answers.put(mid)
        if self._answers.qsize() >= len(self._awaited):
            self._wake.set()
