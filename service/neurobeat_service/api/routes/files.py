"""The route that takes a file.

Files, uploaded and watched, and how the feeds are doing.
"""

import asyncio
import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated, Self, get_args

from fastapi import APIRouter, FastAPI, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field, StringConstraints
from starlette.requests import ClientDisconnect

from neurobeat_service.api.deps import AppState, BedFilter, BedId, Context, Limit, Page, PairCursor, User, paged, pair
from neurobeat_service.api.routes.samples import Receipt
from neurobeat_service.feeds.common import Hl7Sender, last_pulse, mark_events, unmarked_message
from neurobeat_service.feeds.upload_convert import Converted, convert, with_query_names
from neurobeat_service.feeds.uploads import Storing, clear_leftovers, spool, upload_folder
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest, cause_of, late_message
from neurobeat_service.schemas import Moment
from neurobeat_service.settings import DateOrder, ReadingSettings
from neurobeat_service.store import audit, stays, watched_files
from neurobeat_service.store.watched_files import FileRecord, FileState
from neurobeat_service.times import maybe_datetime, to_datetime, to_iso, to_us
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.transport.producer import BacklogFullError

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
        courier = RetryingIngest(parts.ingest, parts.client, _PATIENCE_S)
        storing = Storing(courier, parts.intake, bed, upload.simulated or converted.simulated)
        try:
            await storing.run(converted, upload.final)
        except (*TRANSIENT_ERRORS, StayConflictError) as error:
            if storing.reached_us is None:
                raise
            await run_in_threadpool(_record, parts, user, storing, converted)
            raise _stopped(error, storing.reached_us) from None
    return await run_in_threadpool(_conclude, parts, user, storing, converted)


async def _convert(request: Request, upload: Upload, folder: Path, parts: AppState) -> Converted:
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


def _conclude(parts: AppState, user: str, storing: Storing, converted: Converted) -> FileReceipt:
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


def _record(parts: AppState, user: str, storing: Storing, converted: Converted) -> None:
    last_us = storing.reached_us or max((mark.start_us for mark in converted.marks), default=0)
    held = [one.stay for one in parts.intake.ledger(storing.bed).occupancies if one.from_us <= last_us]
    with parts.database.writing() as connection:
        home = stays.sync_from_ledger(connection, held[-1]) if held else None
        details = {"format": converted.format, **vars(storing.tally)}
        audit.record(connection, user, "upload", storing.bed, home.id if home else None, **details)


def _over(pairs: list[str], site: dict[str, str]) -> dict[str, str]:
    """The query's come first, since the first label that matches is used."""
    own = {label.strip(): text.strip() for label, _, text in (pair.rpartition("=") for pair in pairs)}
    return own | {label: text for label, text in site.items() if label not in own}


class Feed(BaseModel):
    enabled: bool = Field(description="Whether the service was started with it.")
    alive: bool = Field(description="Whether its process was heard from in the last 15 s.")


class Hl7Feed(Feed):
    port: int | None
    senders: list[Hl7Sender]


class WatchFeed(Feed):
    problems: list[str] = Field(description="What is wrong with the folder, or with a bed's folder, just now.")
    files: dict[FileState, int]


class Feeds(BaseModel):
    hl7: Hl7Feed
    watch: WatchFeed


class WatchedFile(BaseModel):
    """`accepted`, `duplicate` and `late` count values."""

    bed: str
    name: str = Field(description="Its path within the bed's folder.")
    state: FileState
    size_bytes: int
    modified_at: datetime
    start: datetime | None
    end: datetime | None = Field(description="How far its signals have been taken.")
    accepted: int
    duplicate: int
    late: int
    events: int
    reason: str | None = Field(description="Why it cannot be read, or why its events were not marked.")
    notes: list[str] = Field(description="What was assumed or left out.")

    @classmethod
    def of(cls, record: FileRecord) -> Self:
        span = {"start": maybe_datetime(record.start_us), "end": maybe_datetime(record.end_us)}
        looks = {"size_bytes": record.size, "modified_at": to_datetime(record.modified_us)}
        notes = [late_message(record.late), *record.notes] if record.late else record.notes
        return cls.model_validate(vars(record) | span | looks | {"notes": notes})


@router.get("/feeds")
def get_feeds(parts: Context) -> Feeds:
    """HL7 and the watched folder."""
    has_hl7, has_watch = parts.settings.hl7_port is not None, parts.settings.watch is not None
    pulse = last_pulse(parts.client, parts.settings) if has_hl7 or has_watch else None
    with parts.database.reading() as connection:
        counts = dict.fromkeys(get_args(FileState), 0) | (watched_files.counts(connection) if has_watch else {})
    port, senders, problems = (pulse.hl7_port, pulse.senders, pulse.folder_problems) if pulse else (None, [], [])
    return Feeds(
        hl7=Hl7Feed(enabled=has_hl7, alive=has_hl7 and bool(pulse), port=port, senders=senders),
        watch=WatchFeed(enabled=has_watch, alive=has_watch and bool(pulse), problems=problems, files=counts),
    )


@router.get("/feeds/files")
def list_watched_files(
    parts: Context,
    state: Annotated[FileState | None, Query()] = None,
    bed: BedFilter = None,
    limit: Limit = 1000,
    cursor: PairCursor = None,
) -> Page[WatchedFile]:
    """The files in the watched folder, the last modified first."""
    with parts.database.reading() as connection:
        records = watched_files.newest(connection, state, bed, pair(cursor), limit + 1) if parts.settings.watch else []
    return paged(records, limit, WatchedFile.of, "modified_us", "id")
