"""The shape of every list."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Query
from pydantic import AfterValidator, BaseModel, Field

from neurobeat_service.store.series import Span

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
