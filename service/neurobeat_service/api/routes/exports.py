"""Routes that download a stay: its tables as CSV, Parquet or ICM+ files, and its HTML report."""

import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, BinaryIO

import anyio
import anyio.to_thread
from fastapi import APIRouter, Depends, HTTPException, Query
from fastapi.responses import HTMLResponse, Response, StreamingResponse

from neurobeat_service.api.deps import AppState, Context, RequestedSpan, RequestedStay, UserName
from neurobeat_service.api.errors import validation_error
from neurobeat_service.api.limits import KIB
from neurobeat_service.errors import UserError
from neurobeat_service.export import formats
from neurobeat_service.export.queries import ExportRequest, is_icm
from neurobeat_service.settings import DecimalMark, ExportFormat, Settings, TableName
from neurobeat_service.store import audit
from neurobeat_service.store.database import Database
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import StayRow
from neurobeat_service.times import parse_timezone, to_iso

# Each format's media type and file name suffix.
_FILE_TYPES: dict[ExportFormat, tuple[str, str]] = {
    "csv": ("text/csv", "csv"),
    "icm-text": ("text/csv", "csv"),
    "icm-hdf5": ("application/x-hdf5", "hdf5"),
    "parquet": ("application/vnd.apache.parquet", "parquet"),
}
_MAX_SCRATCH_AGE_S = 3600
_READ_BLOCK_BYTES = 256 * KIB
_POOL_RETRY_DELAY_S = 1

router = APIRouter(tags=["exports"])


def _requested_export(
    context: Context,
    stay: RequestedStay,
    span: RequestedSpan,
    format: Annotated[
        ExportFormat, Query(description="The file format. The two ICM+ formats hold only the table `trends`.")
    ] = "csv",
    table: Annotated[TableName, Query(description="The table to export, for the formats csv and parquet.")] = "trends",
    decimal: Annotated[
        DecimalMark,
        Query(description="The decimal mark, for the format icm-text. With a comma, semicolons separate the columns."),
    ] = "point",
    timezone: Annotated[
        str | None,
        Query(
            max_length=64,
            description="The time zone for the ICM+ formats, such as Europe/Lisbon. Omit it for the service's zone.",
        ),
    ] = None,
) -> ExportRequest:
    """Check the query's options against each other, and return the export that they describe."""
    if is_icm(format) and table != "trends":
        raise validation_error(("query", "table"), f"{format} holds only the trends. Ask for csv or parquet")
    if decimal == "comma" and format != "icm-text":
        raise validation_error(("query", "decimal"), "Only icm-text can have a decimal comma")
    try:
        zone = parse_timezone(timezone or context.settings.timezone)
    except UserError as error:
        raise validation_error(("query", "timezone"), str(error)) from None
    with context.database.reading() as connection:
        return ExportRequest.for_stay(connection, stay, format, span=span, table=table, zone=zone, decimal=decimal)


@router.get(
    "/beds/{bed}/export",
    response_class=Response,
    responses={200: {"content": {media_type: {} for media_type, _ in _FILE_TYPES.values()}}},
)
async def export_stay(
    export: Annotated[ExportRequest, Depends(_requested_export)], context: Context, user: UserName
) -> Response:
    """Download one table of a stay as CSV or Parquet, or its trends in an ICM+ format.

    The download is recorded in the audit trail.
    """
    media_type, suffix = _FILE_TYPES[export.format]
    stream = _stream_text if suffix == "csv" else _stream_binary
    try:
        response = await stream(context, export, media_type)
    except UserError as error:
        raise HTTPException(409, str(error)) from None
    unbounded = Span()
    details = {
        "format": export.format,
        "table": export.table,
        "start": None if export.span.start_us == unbounded.start_us else to_iso(export.span.start_us),
        "end": None if export.span.end_us == unbounded.end_us else to_iso(export.span.end_us),
    }
    stem = "icm" if is_icm(export.format) else export.table
    return await _audited_download(response, context, user, export.stay, f"{stem}.{suffix}", **details)


@router.get("/beds/{bed}/report", response_class=HTMLResponse)
async def get_report(stay: RequestedStay, context: Context, user: UserName) -> Response:
    """Download a report of the whole stay, as one HTML file that opens offline.

    The download is recorded in the audit trail.
    """
    page = await context.process_pool.run(_render_report, stay, context.settings)
    if page is None:
        raise HTTPException(404, "The stay no longer exists.")
    return await _audited_download(HTMLResponse(page), context, user, stay, "report.html", format="report")


async def _audited_download(
    response: Response, context: AppState, user: str, stay: StayRow, name: str, **details: object
) -> Response:
    """Record a download in the audit trail, and give the response its file name."""

    def record() -> None:
        with context.database.writing() as connection:
            audit.record(connection, user, "export", stay.bed, stay.id, **details)

    await anyio.to_thread.run_sync(record)
    # The stay's label is free text, so it is left out of the file name.
    marker = "simulated_" if stay.simulated else ""
    file_name = f"{stay.bed}_{stay.id}_{marker}{name}"
    response.headers.update({"Content-Disposition": f'attachment; filename="{file_name}"', "Cache-Control": "no-store"})
    return response


async def _stream_text(context: AppState, export: ExportRequest, media_type: str) -> Response:
    """Stream a text export, which the process pool formats one block of rows at a time."""
    # The first block is made before the response begins, so that a failure can still get an error status.
    first_block = await context.process_pool.run(formats.next_text_batch, export, export.span.start_us)

    async def blocks() -> AsyncIterator[bytes]:
        yield formats.text_header(export)
        block = first_block
        while block:
            text, next_us = block
            yield text
            block = await _next_text_block(context, export, next_us)

    return StreamingResponse(blocks(), media_type=media_type)


async def _next_text_block(context: AppState, export: ExportRequest, from_us: int) -> tuple[bytes, int] | None:
    """Return the next block and the time at which the one after it starts, or None at the end."""
    while True:
        try:
            return await context.process_pool.run(formats.next_text_batch, export, from_us)
        except HTTPException:
            # The pool's queue is full, and it is too late to send an error status.
            await anyio.sleep(_POOL_RETRY_DELAY_S)


async def _stream_binary(context: AppState, export: ExportRequest, media_type: str) -> Response:
    """Write a binary export to a temporary file, and stream that."""
    folder = await anyio.to_thread.run_sync(_prepare_scratch_folder, context.settings.data_dir)
    with tempfile.NamedTemporaryFile(dir=folder) as scratch:
        path = Path(scratch.name)
        await context.process_pool.run(formats.write_file, export, path)
        # The file is unlinked while it is still open here, so its space is freed however the download ends.
        blocks = _read_blocks(path.open("rb"))
        return StreamingResponse(blocks, 200, {"Content-Length": str(path.stat().st_size)}, media_type)


def _prepare_scratch_folder(data_dir: Path) -> Path:
    """Create the folder for temporary export files, and delete the old files that were abandoned in it."""
    folder = data_dir / "exports"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for path in folder.iterdir():
        with suppress(FileNotFoundError):
            if path.stat().st_mtime < time.time() - _MAX_SCRATCH_AGE_S:
                path.unlink()
    return folder


def _read_blocks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        while block := file.read(_READ_BLOCK_BYTES):
            yield block


def _render_report(database: Database, stay: StayRow, settings: Settings) -> bytes | None:
    """Render the report. This runs in the process pool, so the API process does not import the numerical libraries."""
    from neurobeat_service.research.stored_stay import render_stay_report

    return render_stay_report(database, stay, settings)
