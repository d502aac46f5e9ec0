"""Files, uploaded and watched, and how the feeds are doing."""

from datetime import datetime
from typing import Annotated, Self, get_args

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from neurobeat_service.api.context import Context
from neurobeat_service.api.pages import Limit, Page, PairCursor, paged, pair
from neurobeat_service.api.scope import BedFilter
from neurobeat_service.feeds.delivering import late_message
from neurobeat_service.feeds.status import Hl7Sender, last_pulse
from neurobeat_service.store import feeds
from neurobeat_service.store.feeds import FileRecord, FileState
from neurobeat_service.times import maybe_datetime, to_datetime

router = APIRouter(tags=["feeds"])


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
        counts = dict.fromkeys(get_args(FileState), 0) | (feeds.counts(connection) if has_watch else {})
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
        records = feeds.newest(connection, state, bed, pair(cursor), limit + 1) if parts.settings.watch else []
    return paged(records, limit, WatchedFile.of, "modified_us", "id")
