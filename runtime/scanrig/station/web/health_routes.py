"""`/healthz` for a probe, and `/metrics` for Prometheus."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from scanrig.core.names import device_signal
from scanrig.core.schema.logic import Priority
from scanrig.messaging.mirror import Mirror
from scanrig.station.web.access import TheStation, Viewer
from scanrig.station.web.state import status_of

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"
_ANNOUNCED = ("unacknowledged", "acknowledged", "returned")
_STATISTICS = ("p50", "p99", "max")

router = APIRouter(tags=["Health"])


@router.api_route("/healthz", methods=["HEAD"], include_in_schema=False)
@router.get("/healthz", responses={503: {"description": "Control is down"}})
async def read_health(station: TheStation) -> JSONResponse:
    """200 while control scans, even if an operator has stopped it; else 503. Needs no login."""
    control = status_of(station.mirror, "viewer")["control"]
    return JSONResponse({"control": control}, 503 if control == "down" else 200)


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(station: TheStation, actor: Viewer) -> Response:
    """Scan timing, devices, alarms and tags, in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Metrics(station.mirror))
    return Response(generate_latest(registry), media_type=_TEXT_FORMAT)


class _Metrics(Collector):
    def __init__(self, mirror: Mirror) -> None:
        self._mirror = mirror
        self._status = status_of(mirror, "viewer")

    def collect(self) -> Iterator[Metric]:
        control = self._status["control"]
        yield GaugeMetricFamily("scanrig_control_up", "Control scans", control != "down")
        yield GaugeMetricFamily("scanrig_control_running", "Blocks run", control == "running")
        yield GaugeMetricFamily("scanrig_forces", "Forced tags", len(self._status["forces"]))
        for part in (self._tasks, self._devices, self._guards, self._tags):
            yield from part()

    def _tasks(self) -> Iterator[Metric]:
        tasks = self._status["tasks"]
        for key, meaning in (("scans", "Scans"), ("overruns", "Scans missed")):
            counter = CounterMetricFamily(f"scanrig_{key}", meaning, labels=["task"])
            for name, task in tasks.items():
                counter.add_metric([name], task[key])
            yield counter
        for key, meaning in (("lateness", "Deadline to start of scan"), ("scan", "Scan time")):
            gauge = _gauge(f"{key}_seconds", meaning, "task", "statistic")
            for name, task in tasks.items():
                for statistic in _STATISTICS:
                    if (value := (task.get(f"{key}_us") or {}).get(statistic)) is not None:
                        gauge.add_metric([name, statistic], value / 1e6)
            yield gauge

    def _devices(self) -> Iterator[Metric]:
        online = _gauge("device_online", "The device answers", "device")
        errors = CounterMetricFamily("scanrig_device_errors", "Failed requests", labels=["device"])
        for name in self._mirror.project.spec.linked_devices():
            online.add_metric(
                [name], bool(self._mirror.tag(device_signal(name, "online"))["value"])
            )
            errors.add_metric([name], self._mirror.read(device_signal(name, "errors"))[0])
        yield from (online, errors)

    def _guards(self) -> Iterator[Metric]:
        alarms = self._status["alarms"]
        counts = Counter((alarm["priority"], alarm["state"]) for alarm in alarms.values())
        announced = _gauge("alarms", "Alarms in the operator's list", "priority", "state")
        for priority in get_args(Priority):
            for state in _ANNOUNCED:
                announced.add_metric([priority, state], counts[priority, state])
        active = _gauge("alarm_active", "The alarm's condition holds", "alarm", "priority")
        for name, alarm in self._mirror.layout.alarms.items():
            active.add_metric([name, alarm.priority], name in alarms and alarms[name]["active"])
        tripped = _gauge("interlock_tripped", "The interlock is tripped", "interlock")
        for name in self._mirror.project.spec.interlocks:
            tripped.add_metric([name], name in self._status["interlocks"])
        yield from (announced, active, tripped)

    def _tags(self) -> Iterator[Metric]:
        values = _gauge("tag_value", "A number or bool; absent while it is bad", "tag", "unit")
        good = _gauge("tag_good", "The tag's quality is good", "tag")
        for name, tag in self._mirror.project.spec.tags.items():
            value, quality = self._mirror.read(name)
            good.add_metric([name], quality.level == "good")
            if quality.level != "bad" and not tag.length:
                values.add_metric([name, tag.unit], value)
        yield from (values, good)


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"scanrig_{name}", meaning, labels=labels)
