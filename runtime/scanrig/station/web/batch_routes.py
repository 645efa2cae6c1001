"""Batches: the recipes on offer, the start of one, and their records."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import ConfigDict, Field

from scanrig.core.errors import InputError, unknown
from scanrig.core.schema.table import Table
from scanrig.files.sheets.writing import csv_lines
from scanrig.messaging.messages import BatchOrder
from scanrig.project.recipes import RecipeFile, find_recipes, fit_recipe
from scanrig.records.batches.record import BatchRecord, list_batches
from scanrig.records.batches.report import POLICY, html_report
from scanrig.records.batches.rows import with_age_and_step
from scanrig.records.batches.starting import plan_batch
from scanrig.records.history import LATEST, MOST_CURVES, MOST_POINTS
from scanrig.station.context import Station
from scanrig.station.web.access import TheStation, Viewer
from scanrig.station.web.record_routes import csv_chunks, in_thread
from scanrig.station.web.state import answer

router = APIRouter(prefix="/api", tags=["Batches"])

_Unit = Annotated[str | None, Query(max_length=200, description="The unit to run it on.")]
_Time = Annotated[float | None, Query(ge=0, le=LATEST, description="Unix time.")]


class NewBatch(Table):
    """A batch to start."""

    # Built later, a request's body makes pydantic warn of the alias that FastAPI gives it.
    model_config = ConfigDict(defer_build=False)

    id: str = Field(max_length=200)
    recipe: str = Field(max_length=300)
    """The `file` of one of /api/recipes."""
    unit: str | None = Field(None, max_length=200)
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Values in place of the recipe's."""


@router.get("/recipes", response_model=list[dict[str, Any]])
async def read_recipes(station: TheStation, actor: Viewer, unit: _Unit = None) -> Response:
    """Each recipe's `file`, with the `plan` that it would start with now, or its `problem`."""
    mirror = station.mirror

    def read() -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = []
        for file, path in find_recipes(mirror.project.path, mirror.layout.spec).items():
            try:
                recipe = fit_recipe(RecipeFile.read(path, file), mirror.layout.spec, unit)
            except InputError as error:
                found.append({"file": file, "problem": str(error)})
            else:
                found.append({"file": file, "plan": recipe})
        return found

    # The mirror belongs to the event loop.
    found = await in_thread(read)
    return answer(
        [it | {"plan": plan_batch(mirror, it["plan"], {})} if "plan" in it else it for it in found]
    )


@router.post("/batches", response_model=dict[str, Any])
async def start_batch(batch: NewBatch, station: TheStation, actor: Viewer) -> Response:
    """Start a batch. Needs an operator. The answer is its plan, once that is applied and stored."""
    mirror = station.mirror

    def read() -> RecipeFile:
        offered = find_recipes(mirror.project.path, mirror.layout.spec)
        if batch.recipe not in offered:
            raise InputError(unknown("recipe", batch.recipe, offered))
        return RecipeFile.read(offered[batch.recipe], batch.recipe)

    order = BatchOrder(batch.id, batch.unit, await in_thread(read), batch.parameters, actor)
    return answer({"id": batch.id, **(await station.start_batch(order)).after})


@router.get("/batches", response_model=list[dict[str, Any]])
async def read_batches(station: TheStation, actor: Viewer) -> Response:
    """Every batch, the oldest first."""
    return answer(await in_thread(lambda: list_batches(station.folder)))


@router.get("/batches/{batch}", response_model=dict[str, Any])
async def read_batch(batch: str, station: TheStation, actor: Viewer) -> Response:
    """One batch, with its `steps` and its `samples`."""
    record = await _record(station, batch)
    steps = await in_thread(record.steps)
    named = [dict(zip(("name", "start", "end"), it, strict=True)) for it in steps]
    samples = [{key: it[key] for key in ("name", "at", "value")} for it in record.logged("sample")]
    return answer({**record.summary, "steps": named, "samples": samples})


@router.get("/batches/{batch}/trend", response_model=dict[str, Any])
async def read_batch_trend(
    batch: str,
    station: TheStation,
    actor: Viewer,
    tag: Annotated[list[str], Query(max_length=MOST_CURVES, description="May be repeated.")],
    start: _Time = None,
    end: _Time = None,
    points: Annotated[int, Query(ge=1, le=MOST_POINTS, description="At most so many.")] = 1000,
) -> Response:
    """As /api/trend, but from the batch's own record, and by default over all of it."""
    record = await _record(station, batch)

    def read() -> Response:
        first, last = record.span()
        period = first if start is None else start, max(last, first + 1) if end is None else end
        return answer(record.values.trend(tag, *period, points))

    return await in_thread(read)


@router.get("/batches/{batch}/report", response_class=Response)
async def read_report(batch: str, station: TheStation, actor: Viewer) -> Response:
    """The record as one HTML file, as `scanrig batch report` writes it."""
    record = await _record(station, batch)
    page = (await in_thread(lambda: html_report(record))).encode(errors="replace")
    headers = {"Content-Security-Policy": f"{POLICY}; frame-ancestors 'none'"}
    return Response(page, headers=headers, media_type="text/html")


@router.get("/batches/{batch}/values.csv", response_class=StreamingResponse)
async def download_values(
    batch: str,
    station: TheStation,
    actor: Viewer,
    every: Annotated[float | None, Query(gt=0, le=LATEST, description="A grid's seconds.")] = None,
) -> Response:
    """The batch's values with its age and step, as `scanrig export --batch` writes them."""
    record = await _record(station, batch)
    rows = await in_thread(lambda: record.values.rows(every=every, origin=record.span()[0]))
    lines = csv_lines(with_age_and_step(record, rows))
    headers = {"Content-Disposition": f'attachment; filename="{record.folder.name}.csv"'}
    return StreamingResponse(csv_chunks(lines), headers=headers, media_type="text/csv")


async def _record(station: Station, batch: str) -> BatchRecord:
    return await in_thread(lambda: BatchRecord.read(station.folder, batch))
