"""The output of a study (notes, tables and figures) and its HTML. Files, the report and the API all use it.

The number formats are for the text of reports. The CSV tables keep every digit.
"""

import base64
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from neurobeat_service.files import csv_text

_MIN_SHOWN_P = 0.001

Cell = float | int | bool | str | None
TableRow = dict[str, Any]  # Cells by column name.
Theme = Literal["light", "dark"]

_MAX_HTML_ROWS = 60


def is_finite(value: float | None) -> bool:
    """Whether a value is present and is neither NaN nor infinite."""
    return value is not None and math.isfinite(value)


def format_significant(number: float, digits: int) -> str:
    """Format to `digits` significant digits. A large number is written in full, with no exponent."""
    return f"{number:.{digits}g}" if abs(number) < 10 ** (digits - 1) else f"{number:.0f}"


def format_number(value: float | None) -> str:
    """Format with two decimals below 10, one below 100, and none above. A missing value gives empty text."""
    if value is None or not math.isfinite(value):
        return ""
    if abs(value) < 10:
        return f"{value:z,.2f}"
    return f"{value:z,.1f}" if abs(value) < 100 else f"{value:z,.0f}"


def format_percent(share: float | None) -> str:
    """Format a share from 0 to 1 as a whole percentage."""
    return f"{share:z.0%}" if is_finite(share) else ""


def format_p(p: float | None) -> str:
    """Format a p-value for a table cell: `0.012` or `< 0.001`."""
    if p is None:
        return ""
    return f"< {_MIN_SHOWN_P}" if p < _MIN_SHOWN_P else f"{p:.3f}"


def format_labelled_p(p: float) -> str:
    """Format a p-value for a sentence: `p = 0.012` or `p < 0.001`."""
    return f"p {format_p(p)}" if p < _MIN_SHOWN_P else f"p = {format_p(p)}"


def format_people(count: int) -> str:
    """Format a number of people."""
    return "1 person" if count == 1 else f"{count:,} people"


@dataclass(frozen=True)
class Table:
    """A table of a study, with one observation in each row."""

    name: Annotated[str, Field(description="The table's name within its study. It is used in the URL of its CSV file.")]
    title: Annotated[str, Field(description="A caption that says what the table holds.")]
    columns: Annotated[
        list[str],
        Field(description="The column names. The ending of a name, such as `_s`, `_ms` or `_mmhg`, gives its unit."),
    ]
    rows: Annotated[
        list[list[Cell]],
        Field(description="The rows, each with one value for each column. A missing value is null, never NaN."),
    ]

    @classmethod
    def from_rows(cls, name: str, title: str, columns: Sequence[str], rows: Iterable[TableRow]) -> Self:
        """Build a table from dicts. A missing key gives an empty cell, and other keys are ignored."""
        return cls(name, title, list(columns), [[_to_cell(row.get(column)) for column in columns] for row in rows])

    def as_csv(self) -> str:
        """Return the table as CSV text, with a heading row."""
        return csv_text([self.columns, *self.rows])


@dataclass(frozen=True)
class Figure:
    """A figure of a study, drawn as SVG."""

    name: Annotated[str, Field(description="The figure's name within its study.")]
    title: Annotated[str, Field(description="A caption that says what the figure shows.")]
    svg: Annotated[str, Field(description="The figure as a complete SVG document, which needs no other file.")]


@dataclass(frozen=True)
class Study:
    """The results of one study of one patient."""

    name: Annotated[str, Field(description="The study's name, such as `plateau_waves`.")]
    title: Annotated[str, Field(description="The study's title, for display.")]
    notes: Annotated[
        list[str],
        Field(description="Paragraphs that say what the study found and how, or why there is nothing to show."),
    ]
    tables: Annotated[list[Table], Field(description="The study's tables. A table is present even if it has no rows.")]
    figures: Annotated[list[Figure], Field(description="The study's figures. It is empty if none were drawn.")]


def table_rows(table: Table) -> list[TableRow]:
    """Return a table's rows as dicts."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def studies_html(studies: Iterable[Study]) -> str:
    """Render studies as sections of an HTML page."""
    return "".join(map(_study_html, studies))


def _to_cell(value: Any) -> Cell:
    """Convert a numpy scalar to a Python value, and NaN or infinity to None."""
    cell: Cell = value.item() if hasattr(value, "item") else value
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _study_html(study: Study) -> str:
    notes = "".join(f"<p>{escape(note)}</p>" for note in study.notes)
    figures = "".join(map(_figure_html, study.figures))
    tables = "".join(_table_html(table) for table in study.tables if table.rows)
    return f'<section class="study"><h2>{escape(study.title)}</h2>{notes}{figures}{tables}</section>'


def _figure_html(figure: Figure) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(figure.svg.encode()).decode()}"
    title = escape(figure.title)
    return f'<figure><img src="{source}" alt="{title}"><figcaption>{title}</figcaption></figure>'


def _table_html(table: Table) -> str:
    caption = escape(table.title)
    if len(table.rows) > _MAX_HTML_ROWS:
        caption += f" (the first {_MAX_HTML_ROWS} of {len(table.rows):,} rows; the CSV file has all of them)"
    head = "".join(f'<th scope="col">{escape(column)}</th>' for column in table.columns)
    rows = "".join(f"<tr>{''.join(map(_cell_html, row))}</tr>" for row in table.rows[:_MAX_HTML_ROWS])
    body = f"<caption>{caption}</caption><thead><tr>{head}</tr></thead><tbody>{rows}</tbody>"
    return f'<div class="scroll" tabindex="0"><table>{body}</table></div>'


def _cell_html(cell: Cell) -> str:
    if cell is None:
        text = ""
    elif isinstance(cell, bool):
        text = "yes" if cell else "no"
    elif isinstance(cell, float):
        text = format_significant(cell, 4)
    else:
        text = escape(str(cell))
    return f"<td>{text}</td>"
