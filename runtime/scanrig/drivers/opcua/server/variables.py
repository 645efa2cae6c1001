"""The values of the served tags: what clients read, and what they may write."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
from asyncua import ua
from asyncua.server.address_space import AttributeValue
from asyncua.server.internal_server import InternalServer

from scanrig.drivers import (
    GOOD,
    Client,
    InputError,
    NotPermitted,
    Quality,
    QuietLog,
    RunError,
    ServedDevice,
    TagSpec,
    Traffic,
    Value,
    as_stored,
    from_raw,
    to_raw,
)
from scanrig.drivers.opcua import variants

_Codes = ua.StatusCodes


@dataclass(eq=False)
class _Variable:
    """One node, and the tag that shapes it."""

    name: str
    tag: TagSpec
    device: str
    writable: bool
    kind: ua.VariantType
    shown: AttributeValue
    variant: ua.Variant = field(default_factory=ua.Variant)
    status: int = _Codes.BadWaitingForInitialData
    updates: int = 0


class Variables:
    """Turns engineering values into data values, and judges each item of a write."""

    def __init__(self, server: InternalServer, offline: set[str]) -> None:
        self._space, self._offline = server.aspace, offline
        self._log = QuietLog(server="opcua")
        self._devices: dict[str, ServedDevice] = {}
        self._by_node: dict[ua.NodeId, _Variable] = {}
        self._by_name: dict[str, tuple[TagSpec, _Variable]] = {}

    def add(self, devices: Mapping[str, ServedDevice], nodes: Mapping[str, ua.NodeId]) -> None:
        """Serve those of the devices' tags that have these new nodes."""
        self._devices |= devices
        for device_name, device in devices.items():
            for name in filter(nodes.__contains__, device.tags):
                tag, node, writable = device.tags[name], nodes[name], name in device.writable
                if writable or node not in self._by_node:
                    shown = self._space[node].attributes[ua.AttributeIds.Value]
                    shown.value = ua.DataValue(StatusCode=ua.StatusCode(_Variable.status))
                    kind = variants.type_of(tag)
                    self._by_node[node] = _Variable(name, tag, device_name, writable, kind, shown)
        self._by_name |= {
            name: (tag, self._by_node[nodes[name]])
            for device in devices.values()
            for name, tag in device.tags.items()
            if name in nodes
        }

    async def publish(self, values: Mapping[str, tuple[Value, Quality]]) -> None:
        """Make these the values that clients read."""
        now = datetime.now(UTC)
        for name, (value, quality) in values.items():
            if name in self._by_name:
                tag, variable = self._by_name[name]
                variable.updates += 1
                state = _state(to_raw(tag, value), quality, variable.kind)
                if state != (variable.variant, variable.status):
                    variable.variant, variable.status = state
                    await self._show(variable, now)

    async def refresh(self) -> None:
        """Show every value anew, after a device went offline or came back."""
        now = datetime.now(UTC)
        for variable in list(self._by_node.values()):
            await self._show(variable, now)

    def check_online(self, nodes: Iterable[ua.NodeId]) -> None:
        """Fail a whole request if it is for an offline device."""
        if self._offline:
            asked = {self._by_node[node].device for node in nodes if node in self._by_node}
            if asked & self._offline or self._offline.issuperset(self._devices):
                raise ua.UaStatusCodeError(_Codes.BadNoCommunication)

    async def hesitate(self, nodes: Iterable[ua.NodeId]) -> None:
        """Wait for the slowest of the devices that have these nodes."""
        if slow := {name: device for name, device in self._devices.items() if device.delay()}:
            asked = {self._by_node[node].device for node in nodes if node in self._by_node}
            await asyncio.gather(*(slow[name].hesitate() for name in asked & slow.keys()))

    def traffic(self, nodes: Iterable[ua.NodeId] | None = None) -> set[Traffic]:
        """The records of the devices that have these nodes, or of all."""
        if nodes is None:
            return {device.traffic for device in self._devices.values()}
        names = {self._by_node[node].device for node in nodes if node in self._by_node}
        return {self._devices[name].traffic for name in names}

    def note_unknown(self, verb: str, nodes: Iterable[ua.NodeId]) -> None:
        """Note the nodes that are not served. Clients try standard ones, and do without them."""
        for node in nodes:
            if node.NamespaceIndex and node not in self._space:
                reason = f"no tag has the node {node.to_string():.200}"
                fix = 'check the namespace, and the tags\' "node"'
                for device in list(self._devices.values())[:1]:
                    device.traffic.refuse(f"a {verb} with BadNodeIdUnknown", reason, fix)

    async def write(self, items: Sequence[ua.WriteValue], client: Client) -> list[ua.StatusCode]:
        """Hand each device its valid items. Those of one call stand or fall together."""
        codes = [_Codes.Good] * len(items)
        calls: dict[tuple[str, str], dict[int, tuple[_Variable, Value]]] = {}
        for place, item in enumerate(items):
            try:
                variable = self._target(item)
                value = _accept(variable, item.Value, self._devices[variable.device])
            except ua.UaStatusCodeError as error:
                codes[place] = error.code
                self._tell_refusal(item, error.code, client)
            else:
                alone = variable.name if self._devices[variable.device].takes_orders else ""
                calls.setdefault((variable.device, alone), {})[place] = variable, value
        deliveries = (
            self._deliver(device, dict(accepted.values()), client)
            for (device, _), accepted in calls.items()
        )
        for accepted, code in zip(calls.values(), await asyncio.gather(*deliveries), strict=True):
            for place in accepted:
                codes[place] = code
        return [ua.StatusCode(code) for code in codes]

    def _tell_refusal(self, item: ua.WriteValue, code: int, client: Client) -> None:
        variable, variant = self._by_node.get(item.NodeId), item.Value.Value
        target = variable.name if variable else item.NodeId.to_string()
        if variable:
            asked = f"a write of {variant.Value if variant else None!s:.40} to {target}"
            self._devices[variable.device].traffic.refuse(
                f"{asked} with {ua.StatusCode(code).name}", *_explain(variable, code)
            )
        else:
            self.note_unknown("write", [item.NodeId])
        for name, device in self._devices.items():
            if device.on_refusal and (not variable or variable.device == name):
                value = variant.Value if variant else None
                plain = value if isinstance(value, int | float | str | None) else str(value)
                device.on_refusal(target, plain, ua.StatusCode(code).name, client)

    def _target(self, item: ua.WriteValue) -> _Variable:
        if item.NodeId not in self._space:
            raise ua.UaStatusCodeError(_Codes.BadNodeIdUnknown)
        variable = self._by_node.get(item.NodeId)
        if not (variable and variable.writable and item.AttributeId == ua.AttributeIds.Value):
            raise ua.UaStatusCodeError(_Codes.BadNotWritable)
        if item.IndexRange or (item.Value.StatusCode and not item.Value.StatusCode.is_good()):
            raise ua.UaStatusCodeError(_Codes.BadWriteNotSupported)
        return variable

    async def _deliver(self, device: str, values: dict[_Variable, Value], client: Client) -> int:
        before = {variable: variable.updates for variable in values}
        try:
            await self._devices[device].on_write({v.name: values[v] for v in values}, client)
        except NotPermitted:
            return int(_Codes.BadUserAccessDenied)
        except InputError:
            return int(_Codes.BadInvalidState)
        except (RunError, OSError):
            return int(_Codes.BadNoCommunication)
        except Exception:
            self._log("error", "write handler fault", exc_info=True)
            return int(_Codes.BadInternalError)
        if self._devices[device].takes_orders:
            return int(_Codes.Good)
        # A client reads back what it wrote, unless the owner has meanwhile said what came of it.
        await self.publish({v.name: (values[v], GOOD) for v in values if v.updates == before[v]})
        return int(_Codes.Good)

    async def _show(self, variable: _Variable, now: datetime) -> None:
        variant, status = variable.variant, variable.status
        if variable.device in self._offline:
            variant, status = ua.Variant(), _Codes.BadNoCommunication
        # Not through `write_attribute_value`, which drops without a word what it dislikes.
        data = variable.shown.value = ua.DataValue(variant, ua.StatusCode(status), now, now)
        for handle, report in list(variable.shown.datachange_callbacks.items()):
            try:
                await report(handle, data)
            except Exception:
                # One client's odd filter must not keep the value from the others.
                self._log("warning", "a subscription failed", tag=variable.name)


def _explain(variable: _Variable, code: int) -> tuple[str, str]:
    """Why a write to this variable got this status, and the fix."""
    name, tag = variable.name, variable.tag
    if code == _Codes.BadTypeMismatch:
        shape = f"an array of {tag.length} " if tag.length else "a "
        return f"{name} is {shape}{variable.kind.name}", 'write that, or change its "type"'
    if code == _Codes.BadOutOfRange:
        takes = "{:g} to {:g}".format(*tag.range) if tag.range else "only a finite number"
        return f"{name} takes {takes}", 'check its "range" and scaling against the controller\'s'
    if not variable.writable:
        return f"{name} is not an output", "check the controller's nodes"
    return f"only the whole value of {name} can be written, with a good status", ""


def _state(raw: Value, quality: Quality, kind: ua.VariantType) -> tuple[ua.Variant, int]:
    if quality.level == "bad":
        return ua.Variant(), _status(quality)
    try:
        variant, clamped = variants.encode(raw, kind)
    except ValueError:
        return ua.Variant(), _Codes.BadOutOfRange
    return variant, _Codes.UncertainEngineeringUnitsExceeded if clamped else _status(quality)


def _status(quality: Quality) -> int:
    """A quality that came from an OPC UA device keeps its code, unless that is about the node."""
    general = quality.level.capitalize()
    passed_on = quality.reason.startswith(general) and quality.reason not in variants.NODE_CHANGED
    return int(getattr(_Codes, quality.reason if passed_on else general, getattr(_Codes, general)))


def _accept(variable: _Variable, data: ua.DataValue, device: ServedDevice) -> Value:
    """A written value in engineering units, or the status that refuses it."""
    tag, variant = variable.tag, data.Value
    length = len(variant.Value or ()) if variant.is_array else None
    if (variant.VariantType, length) != (variable.kind, tag.length):
        raise ua.UaStatusCodeError(_Codes.BadTypeMismatch)
    try:
        raw = variants.value_of(tag, variant)
    except ValueError:
        raise ua.UaStatusCodeError(_Codes.BadOutOfRange) from None
    value = from_raw(tag, raw)
    if not tag.range:
        if not np.isfinite(value).all():
            raise ua.UaStatusCodeError(_Codes.BadOutOfRange)
        return value
    # The end of a range, once rounded to the node's type, may lie a hair outside it.
    low, high = sorted(as_stored(tag.type or "float64", float(to_raw(tag, e))) for e in tag.range)
    if isinstance(value, np.ndarray):
        if low <= np.min(raw) and np.max(raw) <= high:
            return np.clip(value, *tag.range)
    elif low <= raw <= high:
        return min(max(value, tag.range[0]), tag.range[1])
    if device.clamps(variable.name, value):
        return value
    raise ua.UaStatusCodeError(_Codes.BadOutOfRange)
