"""Studies as part of an HTML page."""

import base64
from collections.abc import Iterable
from html import escape

from neurobeat_service.studies.findings import Cell, Figure, Study, Table, shown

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
