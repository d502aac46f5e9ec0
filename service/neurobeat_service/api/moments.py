"""Times as callers must write them."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated

from pydantic import AfterValidator, AwareDatetime, BeforeValidator

_EARLIEST, _LATEST = datetime(1900, 1, 1, tzinfo=UTC), datetime(3000, 1, 1, tzinfo=UTC)


def _written_out(value: object) -> str:
    # pydantic would take a number too, and guess whether it counts seconds or milliseconds.
    if not isinstance(value, str) or not re.match(r"\d{4}-", value):
        raise ValueError("Write an ISO 8601 time with its zone, such as 2026-01-05T08:00:00Z")
    # In a query, an unescaped plus arrives as a space.
    return re.sub(r"(T[\d:.]+) (\d\d:?\d\d)$", r"\1+\2", value)


def _in_range(moment: datetime) -> datetime:
    if not _EARLIEST <= moment < _LATEST:
        raise ValueError(f"The year must be from {_EARLIEST.year} to {_LATEST.year - 1}")
    return moment


def _not_ahead(moment: datetime) -> datetime:
    # A minute's grace, for a caller whose clock is fast.
    if moment > datetime.now(UTC) + timedelta(minutes=1):
        raise ValueError("The time lies in the future")
    return moment


Moment = Annotated[AwareDatetime, BeforeValidator(_written_out), AfterValidator(_in_range)]
PastMoment = Annotated[Moment, AfterValidator(_not_ahead)]
