"""Reads a sheet, which is a small CSV table with named columns, and resolves the file names in its cells.

It accepts any delimiter, encoding and title rows that a spreadsheet may save, and names typed on another system.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from neurobeat_streaming.readers.errors import ReadError, read_error, wrap_os_errors
from neurobeat_streaming.readers.tabular.cells import decode_text, is_text, mostly

_MAX_BYTES = 1 << 24
_SNIFF_BYTES = 1 << 14
_MAX_SNIFFED_HEADINGS = 3
_MAX_TITLE_ROWS = 200
_DELIMITERS = ",;\t|"
_DELETE_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\0\x1a\x1b"))  # A table for `str.translate`.
_MISSING_VALUE = re.compile(r"n/?a|#n/a|nan|null|none|-+|\?", re.IGNORECASE)
_LETTER = re.compile(r"[^\W\d]")
_COMMENT = re.compile(r"#\s")
_TEXT_FORMULA = re.compile(r'^="(.*)"$')  # How a spreadsheet keeps the zeros of a value such as 007.


@dataclass(frozen=True)
class SheetRow:
    """One row of a sheet. Its mappings are keyed by the caller's names for the columns."""

    path: Path
    line: int | None
    cells: Mapping[str, str]  # A column that the sheet lacks has empty text.
    headings: Mapping[str, str]  # The sheet's own heading of each column, normalised.

    def optional(self, column: str) -> str:
        """Return a cell, or empty text if it holds a mark for a missing value, such as `n/a`."""
        cell = self.cells.get(column, "")
        return "" if _MISSING_VALUE.fullmatch(cell) else cell

    def error(self, reason: str) -> ReadError:
        """Make an error that names this row's file and line."""
        return read_error(self.path, reason, self.line)


def read_sheet(path: Path, columns: Mapping[str, Sequence[str]], required: Sequence[str]) -> list[SheetRow]:
    """Read the rows under the first heading row that has all `required` columns. Raises ReadError.

    `columns` gives the headings that each column may have, best first. Other columns are ignored.
    """
    text = _read_text(path)
    for delimiter in _DELIMITERS:
        rows = _split_rows(path, text, delimiter)
        for _, heading in islice(rows, _MAX_TITLE_ROWS):
            indices = _column_indices(heading, columns)
            if indices.keys() >= set(required):
                return [
                    _to_sheet_row(path, line, cells, heading, indices, columns)
                    for line, cells in rows
                    if cells != heading
                ]
    names = " and ".join(required)
    noun = "headings" if len(required) > 1 else "heading"
    raise read_error(path, f"no row has the {noun} {names}. Put {names} above the columns.")


def has_text_column(path: Path, headings: Sequence[str]) -> bool:
    """Whether a file starts like a sheet that has one of these headings, with names and not only numbers below it."""
    try:
        with path.open("rb") as file:
            head = file.read(_SNIFF_BYTES)
    except OSError:
        return False
    if not is_text(head):
        return False
    rows = [re.split(f"[{_DELIMITERS}]", line) for line in decode_text(head).splitlines()]
    matches = (
        (row_index, column)
        for row_index, row in enumerate(rows)
        for column, cell in enumerate(row)
        if _normalise_heading(cell) in headings
    )
    for row_index, column in islice(matches, _MAX_SNIFFED_HEADINGS):
        cells_below = (row[column] for row in rows[row_index + 1 :] if column < len(row))
        if mostly(_LETTER.search(cell) for cell in cells_below if cell.strip()):
            return True
    return False


def normalise_name(name: str) -> str:
    """Remove differences of letter case, spacing and Unicode form, so that two spellings of a name are equal."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def resolve_files(cell: str, folder: Path) -> tuple[Path, ...]:
    """Find the files that a cell names. Names are separated by `|`, and may contain `*` or `?`.

    A name that matches nothing is kept, so that the reader of the file reports it.
    """
    names = [name.strip().strip('"').replace("\\", "/") for name in cell.split("|")]
    return tuple(path for name in names if name for path in _match_files(name, folder))


def list_recordings(paths: Sequence[Path]) -> list[Path]:
    """Expand each folder to its files. Of the files of a WFDB record, only the header is kept."""
    files = []
    for path in paths:
        files += _match_files("*", path) if path.is_dir() else [path]
    wfdb_records = {file.parent / file.stem for file in files if file.suffix == ".hea"}
    recordings = [file for file in files if file.suffix == ".hea" or file.parent / file.stem not in wfdb_records]
    return [file for file in recordings if not file.name.startswith(".")]


def _read_text(path: Path) -> str:
    with wrap_os_errors(path), path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise read_error(path, f"it is over {_MAX_BYTES >> 20} MB, too large for a list. Check the name.")
    if content and not is_text(content):
        raise read_error(path, "it is not text. Save the sheet as CSV.")
    return decode_text(content).translate(_DELETE_INVISIBLE)


def _split_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row that is neither empty nor a comment."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [_TEXT_FORMULA.sub(r"\1", cell.strip()) for cell in row]
            if any(cells) and not _COMMENT.match(cells[0]):
                yield reader.line_num, cells
    except csv.Error:
        raise read_error(path, "a quotation mark is never closed. Close it, or take it out.", reader.line_num) from None


def _normalise_heading(cell: str) -> str:
    return re.sub(r"[\W_]", "", normalise_name(cell))


def _column_indices(heading_row: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Find the index of each column that the heading row has."""
    headings = list(map(_normalise_heading, heading_row))
    indices = {}
    for column, accepted in columns.items():
        if found := [heading for heading in accepted if heading in headings]:
            indices[column] = headings.index(found[0])
    return indices


def _to_sheet_row(
    path: Path, line: int, cells: list[str], heading: list[str], indices: dict[str, int], columns: Mapping[str, object]
) -> SheetRow:
    present = {column: cells[index] for column, index in indices.items() if index < len(cells)}
    headings = {column: _normalise_heading(heading[indices[column]]) for column in present}
    row = SheetRow(path, line, dict.fromkeys(columns, "") | present, headings)
    if any(cells[len(heading) :]):
        raise row.error("it has more cells than the heading. Put quotation marks around a cell with a separator.")
    if any("\n" in cell for cell in present.values()):
        raise row.error("a cell runs over several lines. Close its quotation mark, or take out the line break.")
    return row


def _match_files(name: str, folder: Path) -> list[Path]:
    path = folder / name
    with suppress(OSError):
        if path.exists():
            return [path]
        if re.search(r"[*?]", path.name):
            return sorted(_match_spelling(path.parent).glob(path.name), key=_natural_sort_key) or [path]
        return [_match_spelling(path)]
    return [path]


def _match_spelling(path: Path) -> Path:
    """Find the existing path that differs only in letter case or Unicode form.

    Windows and macOS accept any letter case, and macOS encodes accents in its own way.
    """
    if path.exists() or path.parent == path:
        return path
    parent = _match_spelling(path.parent)
    siblings = parent.iterdir() if parent.is_dir() else ()
    matches = [sibling for sibling in siblings if normalise_name(sibling.name) == normalise_name(path.name)]
    return matches[0] if len(matches) == 1 else parent / path.name


def _natural_sort_key(path: Path) -> str:
    """Sort Day2 before Day10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)
