"""Routes that run a research study, such as that of plateau waves, on one stay."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Response
from pydantic import BaseModel, Field

from neurobeat_service.api.deps import AppState, Context, RequestedStay
from neurobeat_service.api.pagination import Page
from neurobeat_service.research.options import STUDY_TITLES, Segmentation, StudyOptions
from neurobeat_service.research.output import Study, Theme
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.store.points import Span

_CSV_MEDIA_TYPE = "text/csv"

StudyName = Annotated[
    Literal["plateau_waves", "before_after", "daily_volatility", "model_quality"], Path(description="The study to run.")
]

router = APIRouter(tags=["studies"])


class StudyTitle(BaseModel):
    """A study that can be run on a stay."""

    name: str = Field(description="The study's name in the paths of the API.")
    title: str = Field(description="The study's title, for display.")


def _requested_options(
    stay: RequestedStay,
    context: Context,
    event: Annotated[
        str | None,
        Query(
            max_length=64,
            description="For the study `before_after`: the id or the kind of the marked event to compare around. "
            "Omit it to let the study choose among the stay's events.",
        ),
    ] = None,
    segments: Annotated[
        Segmentation,
        Query(
            description="Whether to use the stored rolling windows, or to fit adaptive segments. "
            "`adaptive` takes some seconds for each day of the stay."
        ),
    ] = "rolling",
) -> StudyOptions:
    """Return the query's study options, or raise status 404 if the stay does not have the event that it names."""
    if not event:
        return StudyOptions((), segments)
    with context.database.reading() as connection:
        events = events_in(connection, stay.id, Span())
    if not any(event in (row.id, row.kind) for row in events):
        raise HTTPException(404, "The stay has no event of that id or kind.")
    return StudyOptions((event,), segments)


RequestedOptions = Annotated[StudyOptions, Depends(_requested_options)]


@router.get("/beds/{bed}/studies")
def list_studies(stay: RequestedStay) -> Page[StudyTitle]:
    """List the studies that can be run on a stay."""
    return Page(items=[StudyTitle(name=name, title=title) for name, title in STUDY_TITLES.items()], next=None)


@router.get("/beds/{bed}/studies/{name}")
async def get_study(
    name: StudyName,
    stay: RequestedStay,
    options: RequestedOptions,
    context: Context,
    theme: Annotated[Theme, Query(description="The colour theme of the study's figures.")] = "light",
) -> Study:
    """Run one study on the whole stay. If it has nothing to show, its tables have no rows and its notes say why."""
    return await _run_in_pool(context, stay.id, name, options, theme)


@router.get(
    "/beds/{bed}/studies/{name}/tables/{table}",
    response_class=Response,
    responses={200: {"content": {_CSV_MEDIA_TYPE: {}}}},
)
async def get_study_table(
    name: StudyName,
    table: Annotated[str, Path(pattern="^[a-z_]{1,32}$", description="The name of one of the study's tables.")],
    stay: RequestedStay,
    options: RequestedOptions,
    context: Context,
) -> Response:
    """Download one table of a study, as the same CSV file that `neurobeat analyze` writes."""
    study = await _run_in_pool(context, stay.id, name, options, None)
    tables = {study_table.name: study_table for study_table in study.tables}
    if table not in tables:
        raise HTTPException(404, f"The study has no table {table}. Ask for one of: {', '.join(tables)}.")
    disposition = f'attachment; filename="{stay.bed}-{name}-{table}.csv"'
    return Response(tables[table].as_csv(), headers={"Content-Disposition": disposition}, media_type=_CSV_MEDIA_TYPE)


async def _run_in_pool(context: AppState, stay_id: str, name: str, options: StudyOptions, theme: Theme | None) -> Study:
    """Run a study in the process pool. With no theme, it draws no figures."""
    settings = context.settings
    study = await context.process_pool.run(
        _load_and_run, stay_id, settings.repair_rule, settings.engine, name, options, theme
    )
    if study is None:
        raise HTTPException(404, f"Stay {stay_id} has just been erased, or joined to another.")
    return study


def _load_and_run(
    database: Database,
    stay_id: str,
    repair_rule: str,
    engine: str,
    name: str,
    options: StudyOptions,
    theme: Theme | None,
) -> Study | None:
    """Load a stay and run a study on it, or return None if the stay no longer exists."""
    from neurobeat_service.research.stored_stay import load_patient_data
    from neurobeat_service.research.studies.registry import run_study

    try:
        patient = load_patient_data(database, stay_id, repair_rule, engine)
    except LookupError:
        return None
    return run_study(name, patient, options, theme)
