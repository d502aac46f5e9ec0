"""What a study gives, alike for files, the report and the API."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from neurobeat_service.spreadsheets import csv_text

Cell = float | int | bool | str | None
Row = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """Tidy: a row is one observation. A missing value is None, never NaN."""

    name: str
    title: str
    columns: list[str]
    rows: list[list[Cell]]

    @classmethod
    def of(cls, name: str, title: str, columns: Sequence[str], rows: Iterable[Row]) -> Self:
        """From rows by column name, which may lack some columns and have others."""
        return cls(name, title, list(columns), [[_plain(row.get(column)) for column in columns] for row in rows])

    def as_csv(self) -> str:
        return csv_text([self.columns, *self.rows])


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


def rows_of(table: Table) -> list[Row]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def shown(number: float, digits: int) -> str:
    """To that many significant digits, but a large number whole."""
    return f"{number:.{digits}g}" if abs(number) < 10 ** (digits - 1) else f"{number:.0f}"


def _plain(value: Any) -> Cell:
    cell: Cell = value.item() if hasattr(value, "item") else value
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell
