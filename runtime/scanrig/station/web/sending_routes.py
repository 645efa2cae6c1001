"""Notifications, the heartbeat and MQTT: how they stand, and a test of them."""

from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, Field

from scanrig.station.requests import TestOrder
from scanrig.station.web.access import TheStation, Viewer

router = APIRouter(prefix="/api/destinations", tags=["Sending"])


class Chosen(BaseModel):
    """A destination, like `notify.on_call`, `heartbeat` or `mqtt`. With none, all of them."""

    model_config = ConfigDict(extra="forbid")

    name: str = Field("", max_length=200)


@router.get("")
async def read_destinations(station: TheStation, actor: Viewer) -> dict[str, Any]:
    """Each recipient, the heartbeat and the MQTT broker, with how sending to it goes."""
    return station.destinations()


@router.post("/test")
async def test_destinations(chosen: Chosen, station: TheStation, actor: Viewer) -> dict[str, Any]:
    """Send a test. Each says whether it was `taken`, or `why` not. Needs an operator."""
    results: dict[str, Any] = await station.ask_host(TestOrder(chosen.name, actor))
    return results
