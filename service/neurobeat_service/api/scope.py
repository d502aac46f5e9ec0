"""Which stay and which span a request is about."""

from typing import Annotated, Any

from fastapi import Depends, HTTPException, Path, Query

from neurobeat_service.access import limits
from neurobeat_service.access.refusals import refusal
from neurobeat_service.api.context import BedId, Context, Parts
from neurobeat_service.api.moments import Moment
from neurobeat_service.api.problems import invalid
from neurobeat_service.store import series, stays
from neurobeat_service.times import to_us
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.stays.stay import BED_PATTERN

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
            if home := stays.follow(connection, opened):
                return stays.get(connection, home.id)
    raise HTTPException(404, f"Bed {bed} is empty.")


def _stay(bed: BedId, parts: Context, stay: StayFilter = None) -> Any:
    return _current_stay(bed, parts) if stay is None else named_stay(bed, parts, stay)


def named_stay(bed: str, parts: Parts, stay: str) -> Any:
    with parts.database.reading() as connection:
        found = stays.get(connection, stay)
    if found is None or found.bed != bed:
        raise HTTPException(404, f"Bed {bed} has no stay {stay}.")
    return found


Span = Annotated[series.Span, Depends(_span)]
StayRow = Annotated[Any, Depends(_stay)]
CurrentStayRow = Annotated[Any, Depends(_current_stay)]


def _unpaged_span(span: Span, stay: StayRow, parts: Context) -> series.Span:
    """For a route that holds all of its span in memory. Only the part of the span that has data counts."""
    earliest_us = min(span.end_us, stay.latest_us or stay.start_us) - limits.QUERY_DAYS * DAY_US
    if max(span.start_us, stay.start_us) < earliest_us:
        with parts.database.reading() as connection:
            first_us = series.first_mean_us(connection, stay.id, span.start_us)
        if first_us is not None and first_us < earliest_us:
            raise refusal("query_span", f"Ask for at most {limits.QUERY_DAYS} days of data. Set `start` or `end`.")
    return span


UnpagedSpan = Annotated[series.Span, Depends(_unpaged_span)]
