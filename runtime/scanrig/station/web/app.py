"""Puts the routes, the pages' files and the guard together."""

import mimetypes
from contextlib import suppress
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from scanrig.core.errors import InputError, NotPermitted, RunError
from scanrig.core.schema.station import StationSpec
from scanrig.messaging.messages import Refused
from scanrig.station.context import Station
from scanrig.station.web import (
    batch_routes,
    health_routes,
    live_routes,
    record_routes,
    sending_routes,
    session_routes,
    trainer_routes,
)
from scanrig.station.web.description import Description
from scanrig.station.web.feed import Feed
from scanrig.station.web.guard import Refusal, RequestGuard, refuse
from scanrig.station.web.sessions import Sessions

ROUTERS = (
    live_routes.router,
    record_routes.router,
    batch_routes.router,
    sending_routes.router,
    trainer_routes.router,
    session_routes.router,
    health_routes.router,
)

_STATIC = Path(__file__).with_name("static")
_UPLOT_FILES = ("uPlot.iife.js", "uPlot.min.css")
_STATUS_OF = {NotPermitted: 403, InputError: 422, RunError: 503}


def create_app(station: Station, spec: StationSpec) -> FastAPI:
    """The application. Whoever serves it starts and stops `app.state.feed`."""
    app = FastAPI(
        title="scanrig station",
        version=version("scanrig"),
        openapi_url="/api/openapi.json",
        # FastAPI's own pages load their scripts from the internet; ours is static/pages/api.js.
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        responses={"4XX": {"model": Refusal, "description": "Refused, with the reason"}},
    )
    app.state.station = station
    app.state.sessions = Sessions(station.folder, open_to_local=not spec.needs_users)
    app.state.feed = Feed(station)
    app.state.description = Description(station)
    for router in ROUTERS:
        app.include_router(router)
    for kind in _STATUS_OF:
        app.add_exception_handler(kind, _failed)
    app.add_exception_handler(RequestValidationError, _malformed)
    _add_files(app)
    app.add_middleware(RequestGuard, hosts={spec.address[0], *spec.hosts})
    return app


def _add_files(app: FastAPI) -> None:
    # The Windows registry may call these text/plain, and a browser then refuses the modules.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    # Found, not imported: the package's Python side is of no use here.
    package = find_spec("uplot")
    assert package and package.origin
    uplot = Path(package.origin).with_name("static")

    @app.get("/", include_in_schema=False)
    async def index() -> Response:
        return FileResponse(_STATIC / "index.html")

    @app.get("/uplot/{name}", include_in_schema=False)
    async def uplot_file(name: str) -> Response:
        return FileResponse(uplot / name) if name in _UPLOT_FILES else refuse(404, "Not Found")

    app.mount("/static", StaticFiles(directory=_STATIC))


async def _failed(request: Request, error: Exception) -> Response:
    status = next(code for kind, code in _STATUS_OF.items() if isinstance(error, kind))
    return refuse(status, str(error))


async def _malformed(request: Request, error: Exception) -> Response:
    """One line, and none of the input: it may be a password."""
    assert isinstance(error, RequestValidationError)
    reasons = []
    for item in error.errors()[:3]:
        key = ".".join(map(str, item["loc"][1:] or item["loc"]))
        reasons.append(f"{key:.80}: {item['msg'].removeprefix('Value error, '):.300}")
    why = "; ".join(reasons)
    if request.scope.get("endpoint") in (live_routes.write_tag, live_routes.give_command):
        written = error.body
        if name := request.path_params.get("name"):
            fields = written if isinstance(written, dict) else {"value": written}
            written = fields | {"do": "set", "name": name}
        with suppress(HTTPException):
            actor = await request.app.state.sessions.identify(request)
            request.app.state.station.audit_refusal(Refused.of_command(actor, written, why))
    return refuse(422, why)
