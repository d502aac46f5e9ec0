"""The route that takes a file."""

import asyncio
import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, FastAPI, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field, StringConstraints
from starlette.requests import ClientDisconnect

from neurobeat_service.api.auth import User
from neurobeat_service.api.context import BedId, Context, Parts
from neurobeat_service.api.ingest import Receipt
from neurobeat_service.api.moments import Moment
from neurobeat_service.feeds.delivering import PASSING, Courier, cause_of, late_message
from neurobeat_service.feeds.marking import mark_events, unmarked_message
from neurobeat_service.feeds.uploads.converting import Converted, convert, with_query_names
from neurobeat_service.feeds.uploads.spooling import clear_leftovers, spool, upload_folder
from neurobeat_service.feeds.uploads.storing import Storing
from neurobeat_service.settings.reading import DateOrder, ReadingSettings
from neurobeat_service.store import journal, stays
from neurobeat_service.times import maybe_datetime, to_iso, to_us
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.transport.intake import BacklogFullError

MOST_AT_ONCE = 8

_PATIENCE_S = 60
_CONTENT = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_places = asyncio.Semaphore(MOST_AT_ONCE)

Pair = Annotated[str, StringConstraints(pattern=r"^[^=].*=.*$", max_length=200)]


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    clear_leftovers(app.state.parts.settings)
    yield


router = APIRouter(tags=["feeds"], lifespan=_lifespan)


class Upload(BaseModel):
    """An option that is left out is as the service was started with."""

    name: str | None = Field(None, max_length=255, description="The file's name, for the reply. It is not kept.")
    start: Moment | None = Field(None, description="When a file with no clock starts.")
    timezone: str | None = Field(None, max_length=64, description="The zone of its clock, such as Europe/Lisbon.")
    rate: float | None = Field(None, gt=0, allow_inf_nan=False, description="In Hz, for a file that states none.")
    dates: DateOrder | None = Field(None, description="How to read a date such as 03/04/2026.")
    channel: list[Pair] = Field([], max_length=200, description="LABEL=NAME, such as P2=icp.")
    unit: list[Pair] = Field([], max_length=200, description="LABEL=UNIT, such as P2=kPa.")
    simulated: bool = Field(False, description="The data is not from a patient. A file may also say so itself.")
    final: bool | None = Field(None, description="The recording ends here. By default, if the bed has no live feed.")

    def read_options(self, site: ReadingSettings) -> ReadOptions:
        clock = self.rate or site.rate, self.timezone or site.timezone, self.dates or site.dates
        return ReadOptions(*clock, _over(self.channel, site.channels), _over(self.unit, site.units))


class FileReceipt(Receipt):
    format: str
    channels: list[str]
    start: datetime | None
    end: datetime | None
    events: int = Field(description="The file's events that are now marked on a stay.")
    notes: list[str] = Field(description="What was assumed or left out.")


@router.post("/beds/{bed}/files", openapi_extra={"requestBody": {"required": True, "content": _CONTENT}})
async def post_file(
    bed: BedId, upload: Annotated[Upload, Query()], request: Request, parts: Context, user: User
) -> FileReceipt:
    """Add a file, or a zip of one recording's files. One that cannot be read stores nothing."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "Send the file itself as the body, as curl does with --data-binary @FILE.")
    if _places.locked():
        raise HTTPException(429, f"{MOST_AT_ONCE} uploads are under way. Send it again.", {"Retry-After": "5"})
    async with _places, upload_folder(parts.settings) as folder:
        converted = await _convert(request, upload, folder, parts)
        courier = Courier(parts.ingest, parts.client, _PATIENCE_S)
        storing = Storing(courier, parts.intake, bed, upload.simulated or converted.simulated)
        try:
            await storing.run(converted, upload.final)
        except (*PASSING, StayConflictError) as error:
            if storing.reached_us is None:
                raise
            await run_in_threadpool(_record, parts, user, storing, converted)
            raise _stopped(error, storing.reached_us) from None
    return await run_in_threadpool(_conclude, parts, user, storing, converted)


async def _convert(request: Request, upload: Upload, folder: Path, parts: Parts) -> Converted:
    start_us = to_us(upload.start) if upload.start else None
    try:
        options = upload.read_options(parts.settings)
        path = await spool(request.stream(), folder, upload.name)
        return await parts.workshop.run(convert, path, upload.name or "The file", options, start_us)
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut off.") from None
    except ReadError as error:
        raise HTTPException(422, with_query_names(str(error))) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise HTTPException(507, "The service's disk has no room for the file. Nothing of it was stored.") from None


def _stopped(error: Exception, reached_us: int) -> HTTPException:
    so_far = f"The file is stored up to {to_iso(reached_us)}."
    if isinstance(error, StayConflictError):
        return HTTPException(409, f"{error} {so_far}")
    status = 429 if isinstance(error, BacklogFullError) else 503
    return HTTPException(status, f"{cause_of(error)} {so_far} Send it again for the rest.", {"Retry-After": "5"})


def _conclude(parts: Parts, user: str, storing: Storing, converted: Converted) -> FileReceipt:
    marked = mark_events(parts.database, parts.intake.ledger(storing.bed), converted.marks, user)
    warnings = [unmarked_message(len(converted.marks) - marked)] if marked < len(converted.marks) else []
    if not marked and not converted.batches:
        raise StayConflictError(f"{warnings[0]} Send the recording first, or check ?timezone.")
    if late := storing.tally.late:
        warnings.append(late_message(late))
    _record(parts, user, storing, converted)
    span = {"start": maybe_datetime(converted.start_us), "end": maybe_datetime(converted.end_us)}
    notes = [with_query_names(note) for note in converted.notes]
    about = {"format": converted.format, "channels": converted.channels, "notes": notes}
    return FileReceipt.model_validate(vars(storing.tally) | span | about | {"events": marked, "warnings": warnings})


def _record(parts: Parts, user: str, storing: Storing, converted: Converted) -> None:
    last_us = storing.reached_us or max((mark.start_us for mark in converted.marks), default=0)
    held = [one.stay for one in parts.intake.ledger(storing.bed).occupancies if one.from_us <= last_us]
    with parts.database.writing() as connection:
        home = stays.follow(connection, held[-1]) if held else None
        details = {"format": converted.format, **vars(storing.tally)}
        journal.record(connection, user, "upload", storing.bed, home.id if home else None, **details)


def _over(pairs: list[str], site: dict[str, str]) -> dict[str, str]:
    """The query's come first, since the first label that matches is used."""
    own = {label.strip(): text.strip() for label, _, text in (pair.rpartition("=") for pair in pairs)}
    return own | {label: text for label, text in site.items() if label not in own}
