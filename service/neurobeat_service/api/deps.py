"""What the routes of one API process share.

Who is asking. The guard has found that out before any route runs.

Which stay and which span a request is about.

The shape of every list.

What the small request bodies share.

Replies that are too long, or asked for too often, to be checked by their models.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

import redis
from fastapi import Depends, HTTPException, Path, Query, Response
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from starlette.requests import HTTPConnection

from neurobeat_service.api import limits
from neurobeat_service.api.auth import CALLER, Sockets, TokenCache
from neurobeat_service.api.broadcast import Broadcaster
from neurobeat_service.api.errors import http_error, invalid
from neurobeat_service.api.metrics import Metrics
from neurobeat_service.api.process_pool import ProcessPool
from neurobeat_service.pipeline.ingest import Ingest
from neurobeat_service.pipeline.watchdog import PipelineWatch
from neurobeat_service.schemas import Moment, json_bytes
from neurobeat_service.settings import Settings
from neurobeat_service.store import series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.series import Span
from neurobeat_service.store.tokens import Caller
from neurobeat_service.times import to_us
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.transport.live import LiveStream
from neurobeat_streaming.transport.producer import SampleProducer


@dataclass(frozen=True)
class AppState:
    keyring: TokenCache
    sockets: Sockets
    is_demo: bool
    database: Database
    client: redis.Redis
    intake: SampleProducer
    announcer: LiveStream
    relay: Broadcaster
    pipeline: PipelineWatch
    metrics: Metrics
    settings: Settings
    ingest: Ingest
    workshop: ProcessPool


async def _parts(connection: HTTPConnection) -> AppState:
    parts: AppState = connection.app.state.parts
    return parts


Context = Annotated[AppState, Depends(_parts)]
BedId = Annotated[str, Path(pattern=BED_PATTERN, description="Up to 64 letters, digits, dots, dashes and underscores.")]


async def _caller(connection: HTTPConnection) -> Caller:
    caller: Caller = connection.scope[CALLER]
    return caller


SignedIn = Annotated[Caller, Depends(_caller)]


async def _name(caller: SignedIn) -> str:
    return caller.name


User = Annotated[str, Depends(_name)]

_ID_PATTERN = "^[0-9a-f]{16}$"

Id = Annotated[str, Path(max_length=64, pattern="^[0-9A-Za-z-]+$")]
BedFilter = Annotated[str | None, Query(pattern=BED_PATTERN)]
StayFilter = Annotated[str | None, Query(pattern=_ID_PATTERN, description="A stay's id, for a past one.")]


async def _span(
    start: Annotated[Moment | None, Query(description="The earliest time to cover.")] = None,
    end: Annotated[Moment | None, Query(description="The latest time to cover.")] = None,
) -> series.Span:
    if start and end and end < start:
        raise invalid(("query", "end"), "It lies before `start`")
    whole = series.Span()
    return series.Span(to_us(start) if start else whole.start_us, to_us(end) if end else whole.end_us)


def _current_stay(bed: BedId, parts: Context) -> Any:
    with parts.database.reading() as connection:
        if found := stays.current(connection, bed):
            return found[0]
    # The first samples may still be on their way to the store.
    if opened := parts.intake.ledger(bed).stay:
        with parts.database.writing() as connection:
            if home := stays.sync_from_ledger(connection, opened):
                return stays.get(connection, home.id)
    raise HTTPException(404, f"Bed {bed} is empty.")


def _stay(bed: BedId, parts: Context, stay: StayFilter = None) -> Any:
    return _current_stay(bed, parts) if stay is None else named_stay(bed, parts, stay)


def named_stay(bed: str, parts: AppState, stay: str) -> Any:
    with parts.database.reading() as connection:
        found = stays.get(connection, stay)
    if found is None or found.bed != bed:
        raise HTTPException(404, f"Bed {bed} has no stay {stay}.")
    return found


RequestedSpan = Annotated[series.Span, Depends(_span)]
RequestedStay = Annotated[Any, Depends(_stay)]
CurrentStayRow = Annotated[Any, Depends(_current_stay)]


def _unpaged_span(span: RequestedSpan, stay: RequestedStay, parts: Context) -> series.Span:
    """For a route that holds all of its span in memory. Only the part of the span that has data counts."""
    earliest_us = min(span.end_us, stay.latest_us or stay.start_us) - limits.QUERY_DAYS * DAY_US
    if max(span.start_us, stay.start_us) < earliest_us:
        with parts.database.reading() as connection:
            first_us = series.first_mean_us(connection, stay.id, span.start_us)
        if first_us is not None and first_us < earliest_us:
            raise http_error("query_span", f"Ask for at most {limits.QUERY_DAYS} days of data. Set `start` or `end`.")
    return span


UnpagedSpan = Annotated[series.Span, Depends(_unpaged_span)]

LONGEST_PAGE = 5000

Item = TypeVar("Item")
Limit = Annotated[
    int,
    AfterValidator(lambda limit: min(limit, LONGEST_PAGE)),
    Query(ge=1, description=f"A page never holds more than {LONGEST_PAGE}, whatever is asked."),
]
NumberCursor = Annotated[str | None, Query(pattern=r"^-?[0-9]{1,18}$")]
PairCursor = Annotated[str | None, Query(pattern=r"^-?[0-9]{1,18}_[0-9a-f]{16}$")]


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="The `cursor` of the next page, or null on the last.")


def paged(rows: Sequence[Any], limit: int, convert: Callable[[Any], Item], *key: str) -> Page[Item]:
    """`rows` has one more than the limit if a page follows. The cursor is the last item's `key` columns."""
    cursor = "_".join(str(getattr(rows[limit - 1], column)) for column in key) if len(rows) > limit else None
    return Page(items=[convert(row) for row in rows[:limit]], next=cursor)


def pair(cursor: str | None) -> tuple[int, str] | None:
    number, _, key = (cursor or "").partition("_")
    return (int(number), key) if cursor else None


def after(cursor: str | None, span: Span) -> Span:
    """What is left of a span, where the cursor is the time of the last item."""
    return span if cursor is None else Span(max(span.start_us, int(cursor) + 1), span.end_us)


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _storable(text: str) -> str:
    if re.search("[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise ValueError("Text cannot hold control characters")
    return text


Note = Annotated[str, Field(max_length=2000), AfterValidator(_storable)]
Label = Annotated[
    str, Field(min_length=1, max_length=64, description="A pseudonym, never a name."), AfterValidator(_storable)
]


def json_reply(document: object) -> Response:
    return Response(json_bytes(document), media_type="application/json")
