"""The controller's present state, as the API gives it."""

from dataclasses import replace
from typing import Any

from pydantic_core import to_json
from starlette.responses import Response

from scanrig.core.names import is_hidden
from scanrig.messaging.messages import Role
from scanrig.messaging.mirror import Mirror


def tags_of(mirror: Mirror) -> dict[str, dict[str, Any]]:
    """Every tag by name, but for the scan's own copies of delayed inputs."""
    return {name: mirror.tag(name) for name in mirror.names if not is_hidden(name)}


def status_of(mirror: Mirror, role: Role) -> dict[str, Any]:
    """The status, with the clock, as far as this role may see it."""
    status = mirror.present_status()
    if status.trainer is not None and role != "engineer":
        status = replace(status, trainer={"public": status.trainer.get("public", {})})
    return status.as_json() | {"time": mirror.wall, "epoch": mirror.epoch}


def encode(content: Any) -> bytes:
    """JSON, in which a number that is not finite is null."""
    return to_json(content, inf_nan_mode="null")


def answer(content: Any) -> Response:
    """A JSON answer. FastAPI's own encoder would take ten times as long over large ones."""
    return Response(encode(content), media_type="application/json")
