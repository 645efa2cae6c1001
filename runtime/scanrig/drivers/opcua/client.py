"""The requests that read and write one OPC UA device's tags."""

import time
from collections.abc import Mapping
from pathlib import Path

from asyncua import ua

from scanrig.drivers import CLAMPED, GOOD, LinkError, Quality, QuietLog, TagSpec, Value, bad
from scanrig.drivers.opcua import cyclic, variants
from scanrig.drivers.opcua.addresses import address_of, parse_url
from scanrig.drivers.opcua.certificates import load_credentials
from scanrig.drivers.opcua.failures import OpcUaRefusal
from scanrig.drivers.opcua.keys import OpcUaDevice
from scanrig.drivers.opcua.lookup import Lookup, NotFound
from scanrig.drivers.opcua.session import PING, Session, attribute
from scanrig.drivers.opcua.subscription import Subscription

SEARCH_AGAIN_SECONDS = 2.0
"""A PLC often answers before its program, and with it the nodes, has loaded."""

SUBSCRIBE_AGAIN_SECONDS = 30.0
"""A server that has no room for a subscription may have some once another client has left."""

STATE_SECONDS = 1.0
"""How long the server's word that it is running vouches for the writes that it accepts."""

_STATE = cyclic.CyclicNode(PING.NodeId).to_read
# In these a server may answer Good with no process behind it (Part 5, ServerState). In the others,
# such as CommunicationFault, each node's own status tells.
_OUT_OF_SERVICE = {1: "Failed", 2: "NoConfiguration", 3: "Suspended", 4: "Shutdown", 5: "Test"}


class OpcUaClient:
    """Reads and writes one server through one session, and finds its nodes anew in each."""

    def __init__(self, device: OpcUaDevice, tags: Mapping[str, TagSpec], folder: Path) -> None:
        """Raises `InputError` if a certificate, a key or the password cannot be read."""
        self.device, self.tags = device, tags
        credentials = load_credentials(device, folder)
        self._session = Session(parse_url(device.url), credentials, device.timeout)
        self._addresses = {name: address_of(name, tag) for name, tag in tags.items()}
        self._inputs = [name for name, tag in tags.items() if tag.input]
        self._numbers = {name for name, tag in tags.items() if tag.kind == "number"}
        self._found: dict[str, cyclic.CyclicNode] = {}
        self._types: dict[str, ua.VariantType] = {}
        self._missing = dict.fromkeys(tags, "not connected")
        self._search_at = self._subscribe_at = self._vouched_until = 0.0
        self._log = QuietLog(url=device.url)
        self._subscription: Subscription | None = None

    async def connect(self) -> None:
        """Open a session, find the nodes, and subscribe if the device asks for that."""
        await self.close()
        await self._session.open()
        await self._search()
        if self.device.subscribe:
            await self._subscribe(self.device.subscribe)

    async def read(self) -> dict[str, tuple[Value, Quality]]:
        """Every input's raw value."""
        await self._search_if_due()
        if self.device.subscribe and time.monotonic() >= self._subscribe_at:
            await self._subscribe(self.device.subscribe)
        found, reported = self._found, self._subscription.values if self._subscription else {}
        polled = [name for name in self._inputs if name in found and name not in reported]
        answers = await self._read_in_service([found[name].to_read for name in polled])
        samples = dict(zip(polled, answers, strict=True))
        if self._subscription:
            self._subscription.check()
            self._subscription.take_over(samples)
            samples = reported | samples
        readings: dict[str, tuple[Value, Quality]] = {}
        for name, sample in samples.items():
            held, status = sample
            # This loop is most of the cost of a large poll, hence the shortcut.
            if not status and name in self._numbers and type(held) is float and held - held == 0:
                readings[name] = held, GOOD
            else:
                readings[name] = variants.decode(self.tags[name], sample)
                self._note_status(name, status)
                if status and self._subscription:
                    self._subscription.hand_back(name)
        for name, reason in self._missing.items():
            if self.tags[name].input:
                readings.setdefault(name, (self.tags[name].first_value(), bad(reason)))
        return readings

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        """Write these outputs, and say why for each that was refused or clamped."""
        await self._search_if_due()
        failed: dict[str, str] = {}
        items: dict[str, bytes] = {}
        for name, value in values.items():
            if name in self._missing:
                failed[name] = self._missing[name]
                continue
            try:
                items[name], clamped = self._found[name].to_write(value, self._types[name])
            except ValueError as error:
                failed[name] = str(error)
                continue
            if clamped:
                failed[name] = f"{CLAMPED} to fit the node's type, {self._types[name].name}"
        statuses = await cyclic.write(self._session, list(items.values()))
        # The state is asked afterwards, since a safe value is worth sending in any. With nothing
        # sent, a dead link must still be an error and not a list of refusals.
        if not items or time.monotonic() > self._vouched_until:
            await self._read_in_service([])
        for name, status in zip(items, statuses, strict=True):
            if status == ua.StatusCodes.GoodClamped:
                failed[name] = f"{CLAMPED} by the server"
            elif status and variants.quality_of_status(status) is not GOOD:
                failed[name] = variants.status_name(status)
                self._note_status(name, status)
        return failed

    async def close(self) -> None:
        """End the session. Never raises."""
        if self._subscription:
            self._subscription.stop()
            self._subscription = None
        self._found, self._vouched_until = {}, 0.0
        self._missing = dict.fromkeys(self.tags, "not connected")
        await self._session.close()

    async def _read_in_service(self, items: list[bytes]) -> list[variants.Sample]:
        """Read these along with the server's state. Raises `LinkError` if it is out of service."""
        *answers, (state, _) = await cyclic.read(self._session, [*items, _STATE])
        if isinstance(state, int) and state in _OUT_OF_SERVICE:
            self._vouched_until = 0.0
            raise LinkError(f"the server's state is {_OUT_OF_SERVICE[state]}, not Running")
        self._vouched_until = time.monotonic() + STATE_SECONDS
        return answers

    async def _subscribe(self, interval: float) -> None:
        """Ask for reports of the inputs that have been found. Those that get none are polled."""
        self._subscribe_at = time.monotonic() + SEARCH_AGAIN_SECONDS
        nodes = {name: self._found[name].node for name in self._inputs if name in self._found}
        try:
            if nodes and not self._subscription:
                subscription = Subscription(self._session, interval)
                await subscription.start()
                self._subscription = subscription
            if self._subscription:
                await self._subscription.watch(nodes)
        except OpcUaRefusal as refusal:
            # If it is the session that is at fault, the next poll finds that out.
            self._subscribe_at = time.monotonic() + SUBSCRIBE_AGAIN_SECONDS
            self._log("warning", "subscription refused, so inputs are polled", why=str(refusal))

    def _note_status(self, name: str, status: int) -> None:
        """Look for a node again if the status says that it has changed."""
        if status and (reason := variants.status_name(status)) in variants.NODE_CHANGED:
            self._found.pop(name, None)
            self._missing[name] = reason
            if self._subscription:
                self._subscription.forget(name)

    async def _search_if_due(self) -> None:
        if self._missing and time.monotonic() >= self._search_at:
            await self._session.learn()
            await self._search()

    async def _search(self) -> None:
        """Find the missing nodes, and the type of each that is written."""
        lookup = Lookup(self._session)
        nodes = {}
        for name in list(self._missing):
            try:
                nodes[name] = await lookup.find(self._addresses[name])
            except NotFound as error:
                self._missing[name] = str(error)
        types = await self._session.read(
            [attribute(node, ua.AttributeIds.DataType) for node in nodes.values()]
        )
        values = await self._session.read([attribute(node) for node in nodes.values()])
        for (name, node), data_type, value in zip(nodes.items(), types, values, strict=True):
            if problem := self._adopt(name, data_type, value):
                self._missing[name] = problem
            else:
                self._found[name] = cyclic.CyclicNode(node)
                del self._missing[name]
        self._search_at = time.monotonic() + SEARCH_AGAIN_SECONDS

    def _adopt(self, name: str, data_type: ua.DataValue, value: ua.DataValue) -> str | None:
        """Note a node's type, or say why the node is of no use."""
        tag = self.tags[name]
        _, status = variants.sample_of(data_type)
        if status == ua.StatusCodes.BadNodeIdUnknown:
            return f"the server has no node {self._addresses[name]}"
        if status == ua.StatusCodes.BadAttributeIdInvalid:
            return f"{self._addresses[name]} is not a variable"
        if tag.output:
            kind = variants.numeric_type(data_type, value)
            if kind is None and (tag.type is None or variants.content(value) is not None):
                return f"{self._addresses[name]} holds no number"
            self._types[name] = kind or variants.type_of(tag)
        return None
