"""A small table with named columns, however a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from neurobeat_streaming.readers.errors import ReadError, reading, refusal
from neurobeat_streaming.readers.text.decoding import decoded, is_text
from neurobeat_streaming.readers.text.separators import mostly

_LARGEST_BYTES = 1 << 24
_HEAD_BYTES = 1 << 14
_MOST_TITLE_ROWS = 200
_SEPARATORS = ",;\t|"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\0\x1a\x1b"))
_NO_VALUE = re.compile(r"n/?a|#n/a|nan|null|none|-+|\?", re.IGNORECASE)


@dataclass(frozen=True)
class SheetRow:
    """Both go by our names for the columns. `cells` has empty text for one that the sheet lacks."""

    path: Path
    line: int | None
    cells: Mapping[str, str]
    titles: Mapping[str, str]

    def optional(self, column: str) -> str:
        """With the usual ways of writing that there is nothing taken as an empty cell."""
        return "" if _NO_VALUE.fullmatch(cell := self.cells.get(column, "")) else cell

    def refusal(self, reason: str) -> ReadError:
        return refusal(self.path, reason, self.line)


def read_sheet(path: Path, columns: Mapping[str, Sequence[str]], needed: Sequence[str]) -> list[SheetRow]:
    """`columns` has the headings that each of our columns may have, best first. Other columns are passed over."""
    text = _text(path)
    for separator in _SEPARATORS:
        rows = _rows(path, text, separator)
        for _, heading in islice(rows, _MOST_TITLE_ROWS):
            places = _places(heading, columns)
            if places.keys() >= set(needed):
                return [_row(path, line, cells, heading, places, columns) for line, cells in rows if cells != heading]
    wanted = " and ".join(needed)
    raise refusal(path, f"no row has the heading{'s' * (len(needed) > 1)} {wanted}. Put {wanted} above the columns.")


def has_heading(path: Path, titles: Sequence[str]) -> bool:
    """Whether the file starts as a sheet with such a column, followed by names and not by numbers alone."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return False
    rows = [re.split(f"[{_SEPARATORS}]", line) for line in decoded(head).splitlines()] if is_text(head) else []
    headings = ((k, place) for k, row in enumerate(rows) for place, cell in enumerate(row) if _title(cell) in titles)
    return any(
        mostly(re.search(r"[^\W\d]", cell) for row in rows[k + 1 :] for cell in row[place : place + 1] if cell.strip())
        for k, place in islice(headings, 3)
    )


def folded(name: str) -> str:
    """What two spellings of a name share."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _text(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        content = file.read(_LARGEST_BYTES + 1)
    if len(content) > _LARGEST_BYTES:
        raise refusal(path, f"it is over {_LARGEST_BYTES >> 20} MB, too large for a list. Check the name.")
    if content and not is_text(content):
        raise refusal(path, "it is not text. Save the sheet as CSV.")
    return decoded(content).translate(_INVISIBLE)


def _rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in row]
            if any(cells) and not re.match(r"#(\s|$)", cells[0] if len(cells[0]) > 1 else ""):
                yield reader.line_num, cells
    except csv.Error:
        raise refusal(path, "a quotation mark is never closed. Close it, or take it out.", reader.line_num) from None


def _title(cell: str) -> str:
    return re.sub(r"[\W_]", "", folded(cell))


def _places(heading: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
    titles = list(map(_title, heading))
    found = {name: [titles.index(title) for title in known if title in titles] for name, known in columns.items()}
    return {name: places[0] for name, places in found.items() if places}


def _row(
    path: Path, line: int, cells: list[str], heading: list[str], places: dict[str, int], columns: Mapping[str, object]
) -> SheetRow:
    named = {name: cells[place] for name, place in places.items() if place < len(cells)}
    row = SheetRow(
        path, line, dict.fromkeys(columns, "") | named, {name: _title(heading[places[name]]) for name in named}
    )
    if any(cells[len(heading) :]):
        raise row.refusal("it has more cells than the heading. Put quotation marks around a cell with a separator.")
    if any("\n" in cell for cell in named.values()):
        raise row.refusal("a cell runs over several lines. Close its quotation mark, or take out the line break.")
    return row
