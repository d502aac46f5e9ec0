"""FastAPI dependencies and types that the routes share: the application state, the caller, the stay and the span."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import redis
from fastapi import Depends, HTTPException, Path, Query, Response
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from starlette.requests import HTTPConnection

from neurobeat_service.api import limits
from neurobeat_service.api.auth import CALLER_KEY, WebSocketRegistry
from neurobeat_service.api.broadcast import Broadcaster
from neurobeat_service.api.credentials import TokenCache
from neurobeat_service.api.errors import http_error, validation_error
from neurobeat_service.api.metrics import MetricsCollector
from neurobeat_service.api.process_pool import ProcessPool
from neurobeat_service.pipeline.health import PipelineHealthCache
from neurobeat_service.pipeline.ingest import Ingest
from neurobeat_service.schemas import Timestamp, json_bytes
from neurobeat_service.settings import Settings
from neurobeat_service.store import series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import StayRow
from neurobeat_service.store.tokens import Caller
from neurobeat_service.times import to_us
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.transport.live import LiveStream
from neurobeat_streaming.transport.producer import SampleProducer

_STAY_ID_PATTERN = "^[0-9a-f]{16}$"
# All control characters except tab, line feed and carriage return.
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


@dataclass(frozen=True)
class AppState:
    """The connections and services that all routes of one API process share."""

    settings: Settings
    is_demo: bool
    database: Database
    redis_client: redis.Redis
    token_cache: TokenCache
    websockets: WebSocketRegistry
    ingest: Ingest
    producer: SampleProducer
    live_stream: LiveStream
    broadcaster: Broadcaster
    pipeline_watch: PipelineHealthCache
    metrics: MetricsCollector
    process_pool: ProcessPool


# Dependencies that do no I/O are async, because FastAPI runs the others in a thread.
async def _app_state(connection: HTTPConnection) -> AppState:
    context: AppState = connection.app.state.context
    return context


Context = Annotated[AppState, Depends(_app_state)]


async def _caller(connection: HTTPConnection) -> Caller:
    """Return the caller, whom `AuthMiddleware` has identified before any route runs."""
    caller: Caller = connection.scope[CALLER_KEY]
    return caller


CurrentCaller = Annotated[Caller, Depends(_caller)]


async def _user_name(caller: CurrentCaller) -> str:
    return caller.name


UserName = Annotated[str, Depends(_user_name)]


def id_parameter(description: str) -> object:
    """Declare a path parameter that is the id of a stored record, for use in `Annotated`."""
    return Path(max_length=64, pattern="^[0-9A-Za-z-]+$", description=description)


BedId = Annotated[
    str, Path(pattern=BED_PATTERN, description="The bed's id: up to 64 letters, digits, dots, dashes and underscores.")
]
BedFilter = Annotated[
    str | None, Query(pattern=BED_PATTERN, description="List only the items of this bed. Omit it for all beds.")
]
StayFilter = Annotated[
    str | None,
    Query(pattern=_STAY_ID_PATTERN, description="List only the items of the stay with this id. Omit it for no filter."),
]
OptionalStayId = Annotated[
    str | None,
    Query(pattern=_STAY_ID_PATTERN, description="The id of one of the bed's stays. Omit it for the current stay."),
]


def require_bed_stay(bed: str, context: AppState, stay_id: str) -> StayRow:
    """Return the stay with this id, or raise status 404 if the bed has no such stay."""
    with context.database.reading() as connection:
        stay: StayRow | None = stays.get(connection, stay_id)
    if stay is None or stay.bed != bed:
        raise HTTPException(404, f"Bed {bed} has no stay {stay_id}.")
    return stay


def stay_thresholds(stay: StayRow) -> Thresholds:
    """Return the thresholds that applied to the stay's latest data."""
    values: dict[str, Any] = stay.thresholds  # The durations among them are integers.
    return Thresholds(**values)


def _current_stay(bed: BedId, context: Context) -> StayRow:
    """Return the bed's current stay, or raise status 404 if the bed is empty."""
    with context.database.reading() as connection:
        stored: Sequence[StayRow] = stays.current(connection, bed)
    if stored:
        return stored[0]
    # The first samples may have opened a stay in the ledger that the recorder has not stored yet.
    if ledger_stay := context.producer.ledger(bed).stay:
        with context.database.writing() as connection:
            record = stays.sync_from_ledger(connection, ledger_stay)
            stay: StayRow | None = stays.get(connection, record.id) if record else None
        if stay is not None:
            return stay
    raise HTTPException(404, f"Bed {bed} is empty.")


def _requested_stay(bed: BedId, context: Context, stay: OptionalStayId = None) -> StayRow:
    """Return the stay that the query names, or else the bed's current stay."""
    return _current_stay(bed, context) if stay is None else require_bed_stay(bed, context, stay)


CurrentStay = Annotated[StayRow, Depends(_current_stay)]
RequestedStay = Annotated[StayRow, Depends(_requested_stay)]


async def _requested_span(
    start: Annotated[
        Timestamp | None,
        Query(description="The earliest time to include, in ISO 8601 with a zone. Omit it for no lower bound."),
    ] = None,
    end: Annotated[
        Timestamp | None,
        Query(description="The latest time to include, in ISO 8601 with a zone. Omit it for no upper bound."),
    ] = None,
) -> Span:
    if start and end and end < start:
        raise validation_error(("query", "end"), "The end lies before `start`")
    unbounded = Span()
    start_us = to_us(start) if start else unbounded.start_us
    end_us = to_us(end) if end else unbounded.end_us
    return Span(start_us, end_us)


RequestedSpan = Annotated[Span, Depends(_requested_span)]


def _limited_span(span: RequestedSpan, stay: RequestedStay, context: Context) -> Span:
    """Return the requested span, or refuse it if it is too long for a route that loads all of it into memory.

    Only the part of the span that has data counts towards the limit.
    """
    data_end_us = min(span.end_us, stay.latest_us or stay.start_us)
    earliest_allowed_us = data_end_us - limits.MAX_QUERY_DAYS * DAY_US
    if max(span.start_us, stay.start_us) < earliest_allowed_us:
        with context.database.reading() as connection:
            data_start_us = series.first_mean_us(connection, stay.id, span.start_us)
        if data_start_us is not None and data_start_us < earliest_allowed_us:
            detail = f"Ask for at most {limits.MAX_QUERY_DAYS} days of data. Set `start` or `end`."
            raise http_error("query_span", detail)
    return span


LimitedSpan = Annotated[Span, Depends(_limited_span)]


class RequestBody(BaseModel):
    """The base of the small JSON request bodies. It refuses unknown fields and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _refuse_control_characters(text: str) -> str:
    if _CONTROL_CHARACTER.search(text):
        raise ValueError("The text must not contain control characters")
    return text


Note = Annotated[str, Field(max_length=2000), AfterValidator(_refuse_control_characters)]
Label = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_refuse_control_characters)]


def json_response(document: object) -> Response:
    """Return a JSON response without validating it, for replies that are too long or too frequent for pydantic."""
    return Response(json_bytes(document), media_type="application/json")
