"""The papers' studies on a stay."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query
from fastapi import Path as PathParameter
from fastapi.responses import Response
from pydantic import BaseModel

from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Page
from neurobeat_service.api.scope import StayRow
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.studies.charts import Theme
from neurobeat_service.studies.findings import Study
from neurobeat_service.studies.requests import TITLES, Segments, StudyOptions

StudyName = Literal["plateau_waves", "before_after", "daily_volatility", "model_quality"]

_CSV = "text/csv"

router = APIRouter(tags=["studies"])


class StudyTitle(BaseModel):
    name: str
    title: str


def _options(
    stay: StayRow,
    parts: Context,
    event: Annotated[str | None, Query(max_length=64, description="For `before_after`: an event's id or kind.")] = None,
    segments: Annotated[Segments, Query(description="`adaptive` takes seconds for each day of the stay.")] = "rolling",
) -> StudyOptions:
    if event:
        with parts.database.reading() as connection:
            if not any(event in (row.id, row.kind) for row in events_in(connection, stay.id, series.Span())):
                raise HTTPException(404, "The stay has no event of that id or kind.")
    return StudyOptions((event,) if event else (), segments)


Options = Annotated[StudyOptions, Depends(_options)]


@router.get("/beds/{bed}/studies")
def list_studies(stay: StayRow) -> Page[StudyTitle]:
    """The studies that can be asked for."""
    return Page(items=[StudyTitle(name=name, title=title) for name, title in TITLES.items()], next=None)


@router.get("/beds/{bed}/studies/{name}")
async def get_study(name: StudyName, stay: StayRow, options: Options, parts: Context, theme: Theme = "light") -> Study:
    """One study of the whole stay. With nothing to show, its tables have no rows and its notes say why."""
    return await _studied(parts, stay.id, name, options, theme)


@router.get(
    "/beds/{bed}/studies/{name}/tables/{table}", response_class=Response, responses={200: {"content": {_CSV: {}}}}
)
async def get_study_table(
    name: StudyName,
    table: Annotated[str, PathParameter(pattern="^[a-z_]{1,32}$")],
    stay: StayRow,
    options: Options,
    parts: Context,
) -> Response:
    """One table of a study, as the CSV that `analyze` writes."""
    tables = {each.name: each for each in (await _studied(parts, stay.id, name, options, None)).tables}
    if table not in tables:
        raise HTTPException(404, f"The study has no table {table}. Ask for one of: {', '.join(tables)}.")
    disposition = f'attachment; filename="{stay.bed}-{name}-{table}.csv"'
    return Response(tables[table].as_csv(), headers={"Content-Disposition": disposition}, media_type=_CSV)


async def _studied(parts: Context, stay_id: str, name: str, options: StudyOptions, theme: Theme | None) -> Study:
    method = parts.settings.repair_rule, parts.settings.engine
    if (study := await parts.workshop.run(_study, stay_id, method, name, options, theme)) is None:
        raise HTTPException(404, f"Stay {stay_id} has just been erased, or joined to another.")
    return study


def _study(
    database: Database, stay_id: str, method: tuple[str, str], name: str, options: StudyOptions, theme: Theme | None
) -> Study | None:
    from neurobeat_service.studies.catalogue import run_study
    from neurobeat_service.studies.stored import subject_of_stay

    try:
        subject = subject_of_stay(database, stay_id, *method)
    except LookupError:
        return None
    return run_study(name, subject, options, theme)
