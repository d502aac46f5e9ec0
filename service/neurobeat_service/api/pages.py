"""The shape of every list."""

from typing import Annotated, Generic, TypeVar

from fastapi import Query
from pydantic import BaseModel, Field

LONGEST_PAGE = 5000

Item = TypeVar("Item")
Limit = Annotated[int, Query(ge=1, description=f"A page never holds more than {LONGEST_PAGE}, whatever is asked.")]


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="The `cursor` of the next page, or null on the last.")
