"""What a study gives, alike for files, the report and the API.

Figures as plain data, which `drawing.draw` turns into SVG in this process or another.

Studies as part of an HTML page.
"""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_service.files import csv_text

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


Theme = Literal["light", "dark"]
Points = tuple[ArrayLike, ArrayLike]

WHISKERS = "Boxes span the quartiles, and whiskers 5% to 95%."
_MOST_DOTS = 30


@dataclass(frozen=True)
class Spread:
    """Percentiles 5, 25, 50, 75 and 95. `dots` are the values themselves, where they are few."""

    count: int
    low: float
    q1: float
    median: float
    q3: float
    high: float
    dots: list[float]


def spread(values: ArrayLike, weights: ArrayLike | None = None) -> Spread | None:
    """Leaves out what is None or NaN, and is None if nothing remains."""
    numbers, levels = np.asarray(values, np.float64), [0.05, 0.25, 0.5, 0.75, 0.95]
    if not (known := np.isfinite(numbers)).any():
        return None
    if weights is None:
        marks = np.quantile(numbers[known], levels)
    else:
        marks = np.quantile(numbers[known], levels, weights=np.asarray(weights)[known], method="inverted_cdf")
    low, q1, median, q3, high = marks.tolist()
    count = int(known.sum())
    return Spread(count, low, q1, median, q3, high, numbers[known].tolist() if count <= _MOST_DOTS else [])


@dataclass(frozen=True, kw_only=True)
class Panel:
    """`ticks` name the places 0, 1, 2... along x. `levels` are dashed lines across, and `spans` are shaded."""

    title: str = ""
    x_label: str = ""
    y_label: str = ""
    ticks: Sequence[str] = ()
    levels: Sequence[float] = ()
    spans: Sequence[tuple[float, float]] = ()
    y_range: tuple[float, float] | None = None
    log_y: bool = False


@dataclass(frozen=True, kw_only=True)
class Boxes(Panel):
    """Each series has a box, or None, at each tick. A series' name goes into the legend, unless it is empty."""

    series: Mapping[str, Sequence[Spread | None]]


@dataclass(frozen=True, kw_only=True)
class Bars(Panel):
    """Each series has a height, or None, at each tick. Each bar is labelled with its height."""

    series: Mapping[str, Sequence[float | None]]


@dataclass(frozen=True, kw_only=True)
class Lines(Panel):
    """Each series is its x and its y. None or NaN breaks a line. `faint` lines lie behind, in grey."""

    series: Mapping[str, Points]
    faint: Sequence[Points] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Scatter(Panel):
    series: Mapping[str, Points]


@dataclass(frozen=True)
class Chart:
    """Panels in rows of `columns`, under one legend. `title` is the caption, and is not drawn."""

    name: str
    title: str
    panels: Sequence[Boxes | Bars | Lines | Scatter]
    columns: int = 2


_MOST_ROWS = 60


def studies_html(studies: Iterable[Study]) -> str:
    return "".join(map(_study, studies))


def _study(study: Study) -> str:
    notes = "".join(f"<p>{escape(note)}</p>" for note in study.notes)
    parts = "".join([*map(_figure, study.figures), *(_table(table) for table in study.tables if table.rows)])
    return f'<section class="study"><h2>{escape(study.title)}</h2>{notes}{parts}</section>'


def _figure(figure: Figure) -> str:
    source, title = f"data:image/svg+xml;base64,{base64.b64encode(figure.svg.encode()).decode()}", escape(figure.title)
    return f'<figure><img src="{source}" alt="{title}"><figcaption>{title}</figcaption></figure>'


def _table(table: Table) -> str:
    head = "".join(f'<th scope="col">{escape(column)}</th>' for column in table.columns)
    rows = "".join(f"<tr>{''.join(f'<td>{_cell(cell)}</td>' for cell in row)}</tr>" for row in table.rows[:_MOST_ROWS])
    cut = f" (the first {_MOST_ROWS} of {len(table.rows):,} rows; its CSV has all)" * (len(table.rows) > _MOST_ROWS)
    body = f"<caption>{escape(table.title)}{cut}</caption><thead><tr>{head}</tr></thead><tbody>{rows}</tbody>"
    return f'<div class="scroll" tabindex="0"><table>{body}</table></div>'


def _cell(cell: Cell) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return shown(cell, 4)
    return "" if cell is None else escape(str(cell))
