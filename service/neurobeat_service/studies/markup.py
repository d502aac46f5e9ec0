"""Studies as part of an HTML page."""

import base64
from collections.abc import Iterable
from html import escape

from neurobeat_service.studies.findings import Cell, Figure, Study, Table


def studies_html(studies: Iterable[Study]) -> str:
    return "".join(map(_study, studies))


def _study(study: Study) -> str:
    notes = "".join(f"<p>{escape(note)}</p>" for note in study.notes)
    shown = "".join([*map(_figure, study.figures), *map(_table, study.tables)])
    return f'<section class="study"><h2>{escape(study.title)}</h2>{notes}{shown}</section>'


def _figure(figure: Figure) -> str:
    source, title = f"data:image/svg+xml;base64,{base64.b64encode(figure.svg.encode()).decode()}", escape(figure.title)
    return f'<figure><img src="{source}" alt="{title}"><figcaption>{title}</figcaption></figure>'


def _table(table: Table) -> str:
    head = "".join(f'<th scope="col">{escape(column)}</th>' for column in table.columns)
    rows = "".join(f"<tr>{''.join(f'<td>{_cell(cell)}</td>' for cell in row)}</tr>" for row in table.rows)
    body = f"<caption>{escape(table.title)}</caption><thead><tr>{head}</tr></thead><tbody>{rows}</tbody>"
    return f'<div class="scroll" tabindex="0"><table>{body}</table></div>'


def _cell(cell: Cell) -> str:
    return "" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else escape(str(cell))
