"""The training simulator. Its host judges each request, and a real plant's refuses them all."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Response

from scanrig.messaging.instructions import Request
from scanrig.project.outside import NOT_PUT_BACK, OutsideView
from scanrig.station.web.access import TheStation, Viewer
from scanrig.station.web.live_routes import Change
from scanrig.station.web.state import answer

router = APIRouter(prefix="/api/trainer", tags=["Training"])


class Instructed(Change):
    """What an instruction changed."""

    note: str = ""
    """It is there only if the plant was put back without its outside controller."""


@router.post("", response_model_exclude_unset=True)
async def give_instruction(
    request: Annotated[Request, Body(discriminator="do")], station: TheStation, actor: Viewer
) -> Instructed:
    """Instruct a simulation. Needs an engineer. The answer comes once it is done and audited."""
    outcome = await station.instruct(request.model_dump(exclude_none=True), actor)
    done = Instructed(before=outcome.before, after=outcome.after)
    if request.do in ("restore", "start") and isinstance(station.mirror.project, OutsideView):
        done.note = NOT_PUT_BACK
    return done


@router.get("", response_model=dict[str, Any])
async def read_choices(station: TheStation, actor: Viewer) -> Response:
    """The kinds of fault that this plant has, and the named snapshots. Needs an engineer."""
    return answer(await station.instruct({"ask": "choices"}, actor))


@router.get("/exercises", response_model=list[dict[str, Any]])
async def read_exercises(station: TheStation, actor: Viewer) -> Response:
    """The project's exercises, each with its briefing or its problem. Needs an engineer."""
    return answer(await station.instruct({"ask": "exercises"}, actor))


@router.get("/briefing", response_model=dict[str, Any] | None)
async def read_briefing(station: TheStation, actor: Viewer) -> Response:
    """The briefing of the present exercise, or null. Needs an operator."""
    return answer(await station.instruct({"ask": "briefing"}, actor))


@router.get("/debriefs", response_model=list[dict[str, Any]])
async def read_debriefs(station: TheStation, actor: Viewer) -> Response:
    """The latest debriefs in brief: for an operator their own, for an engineer all."""
    return answer(await station.instruct({"ask": "debriefs"}, actor))


@router.get("/debriefs/{number}", response_model=dict[str, Any])
async def read_debrief(number: int, station: TheStation, actor: Viewer) -> Response:
    """One debrief: score, trends, faults, alarms and actions."""
    return answer(await station.instruct({"ask": "debrief", "number": number}, actor))
