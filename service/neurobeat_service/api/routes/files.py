"""Routes for file uploads, and for the status of the HL7 feed and the watched folder."""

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

from neurobeat_service.api.deps import AppState, BedFilter, BedId, Context, UserName
from neurobeat_service.api.pagination import DEFAULT_PAGE_SIZE, Page, PageSize, TimeIdCursor, paginate, parse_cursor
from neurobeat_service.api.routes.samples import Receipt
from neurobeat_service.feeds.file_events import mark_events, unmarked_message
from neurobeat_service.feeds.heartbeat import Hl7Sender, read_heartbeat
from neurobeat_service.feeds.upload_convert import ConvertedUpload, convert_upload, flags_to_query_names
from neurobeat_service.feeds.uploads import UploadIngest, remove_stale_uploads, spool_upload, upload_folder
from neurobeat_service.pipeline.ingest import (
    TRANSIENT_ERRORS,
    RetryingIngest,
    describe_transient_error,
    late_values_message,
)
from neurobeat_service.schemas import Timestamp
from neurobeat_service.settings import DateOrder, ReadingSettings
from neurobeat_service.store import audit, stays, watched_files
from neurobeat_service.store.watched_files import FileRecord, FileState
from neurobeat_service.times import to_datetime, to_datetime_or_none, to_iso, to_us
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.transport.producer import BacklogFullError

MAX_CONCURRENT_UPLOADS = 8

_INGEST_TIMEOUT_S = 60
# The route streams its own body to disk, so FastAPI cannot describe it.
_REQUEST_BODY = {
    "required": True,
    "description": "The file itself, not a multipart form.",
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
}

# A signal's label in the file and a text for it, such as `P2=icp`.
LabelAssignment = Annotated[str, StringConstraints(pattern=r"^[^=].*=.*$", max_length=200)]

_upload_slots = asyncio.Semaphore(MAX_CONCURRENT_UPLOADS)


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    """At start-up, delete the temporary files of uploads that were interrupted."""
    remove_stale_uploads(app.state.context.settings)
    yield


router = APIRouter(tags=["feeds"], lifespan=_lifespan)


class Upload(BaseModel):
    """The query parameters of an upload. For a reading option that is omitted, the service's own setting applies."""

    name: str | None = Field(
        None, max_length=255, description="The file's name, for the messages in the reply. It is not stored."
    )
    start: Timestamp | None = Field(
        None, description="When the recording starts, in ISO 8601 with a zone. Only a file with no clock needs it."
    )
    timezone: str | None = Field(
        None,
        max_length=64,
        description="The time zone of the file's clock, such as Europe/Lisbon. Omit it for the service's setting.",
    )
    rate: float | None = Field(
        None,
        gt=0,
        allow_inf_nan=False,
        description="The sampling rate in Hz, for a file that states none. Omit it for the service's setting.",
    )
    dates: DateOrder | None = Field(
        None, description="The order of day and month in a date such as 03/04/2026. Omit it for the service's setting."
    )
    channel: list[LabelAssignment] = Field(
        [], max_length=200, description="The channel for a signal in the file, as LABEL=NAME, such as P2=icp."
    )
    unit: list[LabelAssignment] = Field(
        [], max_length=200, description="The unit of a signal in the file, as LABEL=UNIT, such as P2=kPa."
    )
    simulated: bool = Field(
        False, description="Whether the data is simulated, and not from a patient. A file can also say so itself."
    )
    final: bool | None = Field(
        None,
        description="Whether the recording ends with this file, so that its last beats and means are computed at once. "
        "If omitted, this is true when the bed has no live feed.",
    )

    def read_options(self, defaults: ReadingSettings) -> ReadOptions:
        """Combine the query's options with the service's settings."""
        return ReadOptions(
            self.rate or defaults.rate,
            self.timezone or defaults.timezone,
            self.dates or defaults.dates,
            _merge_assignments(self.channel, defaults.channels),
            _merge_assignments(self.unit, defaults.units),
        )


class FileReceipt(Receipt):
    """The result of an upload: what the file held, and what happened to its values."""

    format: str = Field(description="The file format that was detected.")
    channels: list[str] = Field(description="The names of the channels that were read from the file.")
    start: datetime | None = Field(description="When the file's signals start. Null if it has no signals.")
    end: datetime | None = Field(description="When the file's signals end. Null if it has no signals.")
    events: int = Field(description="The number of the file's events that are now marked on a stay.")
    notes: list[str] = Field(description="What was assumed or ignored when the file was read.")


class Feed(BaseModel):
    """The status of a feed."""

    enabled: bool = Field(description="Whether the service was started with this feed.")
    alive: bool = Field(description="Whether the feed's process has sent a heartbeat in the last 15 s.")


class Hl7Feed(Feed):
    """The status of the feed that receives HL7 messages."""

    port: int | None = Field(description="The TCP port that the feed listens on. Null if the feed is not running.")
    senders: list[Hl7Sender] = Field(description="The systems that have connected to the feed, with their counts.")


class WatchFeed(Feed):
    """The status of the feed that reads files from the watched folder."""

    problems: list[str] = Field(description="What is currently wrong with the watched folder, or with a bed's folder.")
    files: dict[FileState, int] = Field(description="The number of files in each state.")


class Feeds(BaseModel):
    """The status of the HL7 feed and the watched folder."""

    hl7: Hl7Feed = Field(description="The feed that receives HL7 messages.")
    watch: WatchFeed = Field(description="The feed that reads files from the watched folder.")


class WatchedFile(BaseModel):
    """A file in the watched folder, and how much of it has been read."""

    bed: str = Field(description="The bed whose folder holds the file.")
    name: str = Field(description="The file's path within the bed's folder.")
    state: FileState = Field(description="How far the reading of the file has come.")
    size_bytes: int = Field(description="The file's size, in bytes.")
    modified_at: datetime = Field(description="When the file was last modified.")
    start: datetime | None = Field(description="When the file's signals start. Null if none have been read.")
    end: datetime | None = Field(description="The time up to which its signals have been read. Null if none have.")
    accepted: int = Field(description="The number of new values that were stored from the file.")
    duplicate: int = Field(description="The number of values that were ignored because their times already had data.")
    late: int = Field(description="The number of values that were ignored because they came too late to be used.")
    events: int = Field(description="The number of the file's events that were marked on a stay.")
    reason: str | None = Field(
        description="Why the file cannot be read, or why its events were not marked. Null if there is no problem."
    )
    notes: list[str] = Field(description="What was assumed or ignored when the file was read.")

    @classmethod
    def from_record(cls, record: FileRecord) -> Self:
        """Convert a stored record."""
        notes = [late_values_message(record.late), *record.notes] if record.late else record.notes
        return cls.model_validate(
            {
                **vars(record),
                "start": to_datetime_or_none(record.start_us),
                "end": to_datetime_or_none(record.end_us),
                "size_bytes": record.size,
                "modified_at": to_datetime(record.modified_us),
                "notes": notes,
            }
        )


@router.post("/beds/{bed}/files", openapi_extra={"requestBody": _REQUEST_BODY})
async def post_file(
    bed: BedId, upload: Annotated[Upload, Query()], request: Request, context: Context, user: UserName
) -> FileReceipt:
    """Upload a recording to a bed, as one file or as a zip of its files. If it cannot be read, nothing is stored."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "Send the file itself as the body, as curl does with --data-binary @FILE.")
    if _upload_slots.locked():
        detail = f"{MAX_CONCURRENT_UPLOADS} uploads are in progress. Send the file again."
        raise HTTPException(429, detail, {"Retry-After": "5"})
    async with _upload_slots, upload_folder(context.settings) as folder:
        converted = await _receive_and_convert(request, upload, folder, context)
        ingest = RetryingIngest(context.ingest, context.redis_client, _INGEST_TIMEOUT_S)
        writer = UploadIngest(ingest, context.producer, bed, upload.simulated or converted.simulated)
        try:
            await writer.run(converted, upload.final)
        except (*TRANSIENT_ERRORS, StayConflictError) as error:
            if writer.reached_us is None:
                raise
            await run_in_threadpool(_audit_upload, context, user, writer, converted)
            raise _partial_upload_error(error, writer.reached_us) from None
    return await run_in_threadpool(_finish_upload, context, user, writer, converted)


@router.get("/feeds")
def get_feeds(context: Context) -> Feeds:
    """Get the status of the HL7 feed and the watched folder."""
    has_hl7 = context.settings.hl7_port is not None
    has_watch = context.settings.watch is not None
    heartbeat = read_heartbeat(context.redis_client, context.settings) if has_hl7 or has_watch else None
    file_counts = dict.fromkeys(get_args(FileState), 0)
    with context.database.reading() as connection:
        if has_watch:
            file_counts |= watched_files.counts(connection)
    is_alive = heartbeat is not None
    return Feeds(
        hl7=Hl7Feed(
            enabled=has_hl7,
            alive=has_hl7 and is_alive,
            port=heartbeat.hl7_port if heartbeat else None,
            senders=heartbeat.senders if heartbeat else [],
        ),
        watch=WatchFeed(
            enabled=has_watch,
            alive=has_watch and is_alive,
            problems=heartbeat.folder_problems if heartbeat else [],
            files=file_counts,
        ),
    )


@router.get("/feeds/files")
def list_watched_files(
    context: Context,
    state: Annotated[
        FileState | None, Query(description="List only the files in this state. Omit it for all states.")
    ] = None,
    bed: BedFilter = None,
    limit: PageSize = DEFAULT_PAGE_SIZE,
    cursor: TimeIdCursor = None,
) -> Page[WatchedFile]:
    """List the files in the watched folder, the most recently modified first."""
    records = []
    with context.database.reading() as connection:
        if context.settings.watch:
            records = watched_files.newest(connection, state, bed, parse_cursor(cursor), limit + 1)
    return paginate(records, limit, WatchedFile.from_record, "modified_us", "id")


async def _receive_and_convert(request: Request, upload: Upload, folder: Path, context: AppState) -> ConvertedUpload:
    """Write the body to a file in the folder, and read that into chunks in the process pool."""
    start_us = to_us(upload.start) if upload.start else None
    try:
        options = upload.read_options(context.settings)
        path = await spool_upload(request.stream(), folder, upload.name)
        return await context.process_pool.run(convert_upload, path, upload.name or "The file", options, start_us)
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut off.") from None
    except ReadError as error:
        raise HTTPException(422, flags_to_query_names(str(error))) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise HTTPException(507, "The service's disk has no room for the file. Nothing of it was stored.") from None


def _partial_upload_error(error: Exception, reached_us: int) -> HTTPException:
    """Return the error for an upload that failed after a part of it was stored."""
    progress = f"The file is stored up to {to_iso(reached_us)}."
    if isinstance(error, StayConflictError):
        return HTTPException(409, f"{error} {progress}")
    status = 429 if isinstance(error, BacklogFullError) else 503
    return HTTPException(
        status, f"{describe_transient_error(error)} {progress} Send it again for the rest.", {"Retry-After": "5"}
    )


def _finish_upload(context: AppState, user: str, writer: UploadIngest, converted: ConvertedUpload) -> FileReceipt:
    """Mark the file's events, record the upload in the audit trail, and return its receipt."""
    marked_count = mark_events(context.database, context.producer.ledger(writer.bed), converted.marks, user)
    unmarked_count = len(converted.marks) - marked_count
    warnings = [unmarked_message(unmarked_count)] if unmarked_count > 0 else []
    if not marked_count and not converted.batches:
        raise StayConflictError(f"{warnings[0]} Send the recording first, or check ?timezone.")
    if writer.counts.late:
        warnings.append(late_values_message(writer.counts.late))
    _audit_upload(context, user, writer, converted)
    return FileReceipt(
        **vars(writer.counts),
        warnings=warnings,
        format=converted.format,
        channels=list(converted.channels),
        start=to_datetime_or_none(converted.start_us),
        end=to_datetime_or_none(converted.end_us),
        events=marked_count,
        notes=[flags_to_query_names(note) for note in converted.notes],
    )


def _audit_upload(context: AppState, user: str, writer: UploadIngest, converted: ConvertedUpload) -> None:
    """Record the upload in the audit trail, under the stay that held the bed at the end of the file's data."""
    last_us = writer.reached_us or max((mark.start_us for mark in converted.marks), default=0)
    occupancies = context.producer.ledger(writer.bed).occupancies
    begun_stays = [occupancy.stay for occupancy in occupancies if occupancy.from_us <= last_us]
    with context.database.writing() as connection:
        record = stays.sync_from_ledger(connection, begun_stays[-1]) if begun_stays else None
        stay_id = record.id if record else None
        audit.record(connection, user, "upload", writer.bed, stay_id, format=converted.format, **vars(writer.counts))


def _merge_assignments(assignments: list[str], defaults: dict[str, str]) -> dict[str, str]:
    """Parse `LABEL=TEXT` assignments, and add the defaults after them, because the first matching label is used."""
    parsed = {}
    for assignment in assignments:
        label, _, text = assignment.rpartition("=")
        parsed[label.strip()] = text.strip()
    return parsed | {label: text for label, text in defaults.items() if label not in parsed}
