"""Cursor pagination: the `Page` model that every list uses, and its `limit` and `cursor` parameters.

A cursor is the sort key of the last item on a page. It is either one number, or a time and an id joined by `_`.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Generic, TypeVar

from fastapi import Query
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from pydantic.config import JsonDict

from neurobeat_service.store.points import Span

DEFAULT_PAGE_SIZE = 1000
MAX_PAGE_SIZE = 5000

_CURSOR_DESCRIPTION = "The value of `next` from the previous page. Omit it for the first page."

ItemT = TypeVar("ItemT")
RowT = TypeVar("RowT")

PageSize = Annotated[
    int,
    AfterValidator(lambda limit: min(limit, MAX_PAGE_SIZE)),
    Query(ge=1, description=f"The maximum number of items on the page. A page never has over {MAX_PAGE_SIZE}."),
]
NumberCursor = Annotated[str | None, Query(pattern=r"^-?[0-9]{1,18}$", description=_CURSOR_DESCRIPTION)]
TimeIdCursor = Annotated[str | None, Query(pattern=r"^-?[0-9]{1,18}_[0-9a-f]{16}$", description=_CURSOR_DESCRIPTION)]


def _describe_page(schema: JsonDict) -> None:
    # A class such as `Page[Alert]` does not inherit the docstring of `Page`.
    schema.setdefault("description", Page.__doc__)


class Page(BaseModel, Generic[ItemT]):
    """One page of a list."""

    model_config = ConfigDict(json_schema_extra=_describe_page)

    items: list[ItemT] = Field(description="The items on this page.")
    next: str | None = Field(description="The value to pass as `cursor` for the next page. Null on the last page.")


def paginate(rows: Sequence[RowT], limit: int, convert: Callable[[RowT], ItemT], *key_columns: str) -> Page[ItemT]:
    """Build a page from a query that asked for `limit + 1` rows. The extra row shows that another page follows."""
    cursor = None
    if len(rows) > limit:
        last_row = rows[limit - 1]
        cursor = "_".join(str(getattr(last_row, column)) for column in key_columns)
    return Page(items=[convert(row) for row in rows[:limit]], next=cursor)


def parse_cursor(cursor: str | None) -> tuple[int, str] | None:
    """Split a `TimeIdCursor` into its time in microseconds and its id."""
    if not cursor:
        return None
    time_us, _, row_id = cursor.partition("_")
    return int(time_us), row_id


def span_after(cursor: str | None, span: Span) -> Span:
    """Return the part of a span that follows a `NumberCursor`, which is the time of the last item."""
    if cursor is None:
        return span
    return Span(max(span.start_us, int(cursor) + 1), span.end_us)
