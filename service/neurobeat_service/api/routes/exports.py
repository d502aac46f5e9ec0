"""A stay as a file.

A stay's report.

The papers' studies on a stay.
"""

import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, BinaryIO, Literal

import anyio
import anyio.to_thread
from fastapi import APIRouter, Depends, HTTPException, Query
from fastapi import Path as PathParameter
from fastapi.responses import HTMLResponse, Response, StreamingResponse
from pydantic import BaseModel

from neurobeat_service.api.deps import AppState, Context, Page, RequestedSpan, RequestedStay, User
from neurobeat_service.api.errors import invalid
from neurobeat_service.errors import UserError
from neurobeat_service.export import formats
from neurobeat_service.export.tables import Export, is_icm
from neurobeat_service.research.options import TITLES, Segments, StudyOptions
from neurobeat_service.research.output import Study, Theme
from neurobeat_service.settings import DecimalMark, ExportFormat, Settings, TableName
from neurobeat_service.store import audit, series
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.times import to_iso, zone_named

_KINDS: dict[ExportFormat, tuple[str, str]] = {
    "csv": ("text/csv", "csv"),
    "icm-text": ("text/csv", "csv"),
    "icm-hdf5": ("application/x-hdf5", "hdf5"),
    "parquet": ("application/vnd.apache.parquet", "parquet"),
}
_ABANDONED_S = 3600

router = APIRouter(tags=["exports"])


def _export(
    parts: Context,
    stay: RequestedStay,
    span: RequestedSpan,
    format: ExportFormat = "csv",
    table: Annotated[TableName, Query(description="For CSV and Parquet.")] = "trends",
    decimal: Annotated[DecimalMark, Query(description="For ICM+ text. A comma comes with semicolons.")] = "point",
    timezone: Annotated[str | None, Query(max_length=64, description="For ICM+. By default, the site's.")] = None,
) -> Export:
    if is_icm(format) and table != "trends":
        raise invalid(("query", "table"), f"{format} holds the trends alone. Ask for csv or parquet")
    if decimal == "comma" and format != "icm-text":
        raise invalid(("query", "decimal"), "Only icm-text can have a decimal comma")
    try:
        zone = zone_named(timezone or parts.settings.timezone)
    except UserError as error:
        raise invalid(("query", "timezone"), str(error)) from None
    with parts.database.reading() as connection:
        return Export.of(connection, stay, format, span=span, table=table, zone=zone, decimal=decimal)


@router.get(
    "/beds/{bed}/export",
    response_class=Response,
    responses={200: {"content": {media_type: {} for media_type, _ in _KINDS.values()}}},
)
async def export_stay(export: Annotated[Export, Depends(_export)], parts: Context, user: User) -> Response:
    """One table of a stay as CSV or Parquet, or its trends in the manner of ICM+. It goes on the audit trail."""
    media_type, suffix = _KINDS[export.format]
    try:
        response = await (_text if suffix == "csv" else _binary)(parts, export, media_type)
    except UserError as error:
        raise HTTPException(409, str(error)) from None
    whole, span = series.Span(), export.span
    limits = {
        "start": None if span.start_us == whole.start_us else to_iso(span.start_us),
        "end": None if span.end_us == whole.end_us else to_iso(span.end_us),
    }
    name = f"{'icm' if is_icm(export.format) else export.table}.{suffix}"
    return await hand_out(response, parts, user, export.stay, name, format=export.format, table=export.table, **limits)


async def hand_out(response: Response, parts: AppState, user: str, stay: Any, name: str, **details: object) -> Response:
    """Put a download on the audit trail, and name its file. A label is anyone's text, so the name has none."""

    def record() -> None:
        with parts.database.writing() as connection:
            audit.record(connection, user, "export", stay.bed, stay.id, **details)

    await anyio.to_thread.run_sync(record)
    file_name = "_".join([stay.bed, stay.id, *["simulated"] * stay.simulated, name])
    response.headers.update({"Content-Disposition": f'attachment; filename="{file_name}"', "Cache-Control": "no-store"})
    return response


async def _text(parts: AppState, export: Export, media_type: str) -> Response:
    # Before the reply begins, so that a fault can still be told as one.
    first = await parts.workshop.run(formats.text_piece, export, export.span.start_us)

    async def lines() -> AsyncIterator[bytes]:
        yield formats.text_heading(export)
        piece = first
        while piece:
            yield piece[0]
            piece = await _next_piece(parts, export, piece[1])

    return StreamingResponse(lines(), media_type=media_type)


async def _next_piece(parts: AppState, export: Export, from_us: int) -> tuple[bytes, int] | None:
    while True:
        try:
            return await parts.workshop.run(formats.text_piece, export, from_us)
        except HTTPException:  # The workshop's queue is full, and it is too late to say so.
            await anyio.sleep(1)


async def _binary(parts: AppState, export: Export, media_type: str) -> Response:
    folder = await anyio.to_thread.run_sync(_scratch_folder, parts.settings.data_dir)
    with tempfile.NamedTemporaryFile(dir=folder) as scratch:
        path = Path(scratch.name)
        await parts.workshop.run(formats.write_file, export, path)
        # Once open it needs no name, and is gone however the download ends.
        return StreamingResponse(
            _blocks(path.open("rb")), 200, {"Content-Length": str(path.stat().st_size)}, media_type
        )


def _scratch_folder(data_dir: Path) -> Path:
    folder = data_dir / "exports"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for path in folder.iterdir():
        with suppress(FileNotFoundError):
            if path.stat().st_mtime < time.time() - _ABANDONED_S:
                path.unlink()
    return folder


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        yield from iter(lambda: file.read(1 << 18), b"")


@router.get("/beds/{bed}/report", response_class=HTMLResponse)
async def get_report(stay: RequestedStay, parts: Context, user: User) -> Response:
    """One HTML file of the whole stay, which opens offline. It goes on the audit trail."""
    if (page := await parts.workshop.run(_report, stay, parts.settings)) is None:
        raise HTTPException(404, "The stay is no longer there.")
    return await hand_out(HTMLResponse(page), parts, user, stay, "report.html", format="report")


def _report(database: Database, stay: Any, settings: Settings) -> bytes | None:
    from neurobeat_service.research.report import report_of_stay

    return report_of_stay(database, stay, settings)


StudyName = Literal["plateau_waves", "before_after", "daily_volatility", "model_quality"]

_CSV = "text/csv"

studies_router = APIRouter(tags=["studies"])


class StudyTitle(BaseModel):
    name: str
    title: str


def _options(
    stay: RequestedStay,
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


@studies_router.get("/beds/{bed}/studies")
def list_studies(stay: RequestedStay) -> Page[StudyTitle]:
    """The studies that can be asked for."""
    return Page(items=[StudyTitle(name=name, title=title) for name, title in TITLES.items()], next=None)


@studies_router.get("/beds/{bed}/studies/{name}")
async def get_study(
    name: StudyName, stay: RequestedStay, options: Options, parts: Context, theme: Theme = "light"
) -> Study:
    """One study of the whole stay. With nothing to show, its tables have no rows and its notes say why."""
    return await _studied(parts, stay.id, name, options, theme)


@studies_router.get(
    "/beds/{bed}/studies/{name}/tables/{table}", response_class=Response, responses={200: {"content": {_CSV: {}}}}
)
async def get_study_table(
    name: StudyName,
    table: Annotated[str, PathParameter(pattern="^[a-z_]{1,32}$")],
    stay: RequestedStay,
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
    from neurobeat_service.research.patient import patient_data_of_stay
    from neurobeat_service.research.studies.registry import run_study

    try:
        subject = patient_data_of_stay(database, stay_id, *method)
    except LookupError:
        return None
    return run_study(name, subject, options, theme)
