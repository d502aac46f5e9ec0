"""A stay as a file."""

import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import anyio
import anyio.to_thread
from fastapi import APIRouter, Depends, HTTPException, Query
from fastapi.responses import Response, StreamingResponse

from neurobeat_service.api.auth import User
from neurobeat_service.api.context import Context, Parts
from neurobeat_service.api.problems import invalid
from neurobeat_service.api.scope import Span, StayRow
from neurobeat_service.errors import RefusalError
from neurobeat_service.exporting import formats
from neurobeat_service.exporting.pieces import Export, is_icm
from neurobeat_service.settings.exporting import DecimalMark, ExportFormat, TableName
from neurobeat_service.store import journal, series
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
    stay: StayRow,
    span: Span,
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
    except RefusalError as error:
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
    except RefusalError as error:
        raise HTTPException(409, str(error)) from None
    whole, span = series.Span(), export.span
    limits = {
        "start": None if span.start_us == whole.start_us else to_iso(span.start_us),
        "end": None if span.end_us == whole.end_us else to_iso(span.end_us),
    }
    name = f"{'icm' if is_icm(export.format) else export.table}.{suffix}"
    return await hand_out(response, parts, user, export.stay, name, format=export.format, table=export.table, **limits)


async def hand_out(response: Response, parts: Parts, user: str, stay: Any, name: str, **details: object) -> Response:
    """Put a download on the audit trail, and name its file. A label is anyone's text, so the name has none."""

    def record() -> None:
        with parts.database.writing() as connection:
            journal.record(connection, user, "export", stay.bed, stay.id, **details)

    await anyio.to_thread.run_sync(record)
    file_name = "_".join([stay.bed, stay.id, *["simulated"] * stay.simulated, name])
    response.headers.update({"Content-Disposition": f'attachment; filename="{file_name}"', "Cache-Control": "no-store"})
    return response


async def _text(parts: Parts, export: Export, media_type: str) -> Response:
    # Before the reply begins, so that a fault can still be told as one.
    first = await parts.workshop.run(formats.text_piece, export, export.span.start_us)

    async def lines() -> AsyncIterator[bytes]:
        yield formats.text_heading(export)
        piece = first
        while piece:
            yield piece[0]
            piece = await _next_piece(parts, export, piece[1])

    return StreamingResponse(lines(), media_type=media_type)


async def _next_piece(parts: Parts, export: Export, from_us: int) -> tuple[bytes, int] | None:
    while True:
        try:
            return await parts.workshop.run(formats.text_piece, export, from_us)
        except HTTPException:  # The workshop's queue is full, and it is too late to say so.
            await anyio.sleep(1)


async def _binary(parts: Parts, export: Export, media_type: str) -> Response:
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
