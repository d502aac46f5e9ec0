"""What a study gives, alike for files, the report and the API."""

from dataclasses import dataclass

Cell = float | int | bool | str | None


@dataclass(frozen=True)
class Table:
    """Tidy: a row is one observation. A missing value is None, never NaN."""

    name: str
    title: str
    columns: list[str]
    rows: list[list[Cell]]


@dataclass(frozen=True)
class Figure:
    """`svg` is a whole document that needs nothing else, and `title` says in words what it shows."""

    name: str
    title: str
    svg: str


@dataclass(frozen=True)
class Study:
    """`notes` are plain sentences: what was found, or why there is nothing to show."""

    name: str
    title: str
    notes: list[str]
    tables: list[Table]
    figures: list[Figure]
