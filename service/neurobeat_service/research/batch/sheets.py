"""A small table with named columns, however a spreadsheet saved it.

Times as people write them in a sheet: by the clock, or counted from the start of a recording.

Finds the files that a cell names, also where it was typed on another system.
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
from typing import Any

from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.errors import ReadError, quoted, read_error, reading
from neurobeat_streaming.readers.options import DATES_ADVICE, zone_of
from neurobeat_streaming.readers.tabular import datetimes
from neurobeat_streaming.readers.tabular.cells import decoded, is_text, mostly, number, thousands_marks
from neurobeat_streaming.readers.timezones import EXCEL_1970, utc_us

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
        return read_error(self.path, reason, self.line)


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
    raise read_error(path, f"no row has the heading{'s' * (len(needed) > 1)} {wanted}. Put {wanted} above the columns.")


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
        raise read_error(path, f"it is over {_LARGEST_BYTES >> 20} MB, too large for a list. Check the name.")
    if content and not is_text(content):
        raise read_error(path, "it is not text. Save the sheet as CSV.")
    return decoded(content).translate(_INVISIBLE)


def _rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in row]
            if any(cells) and not re.match(r"#(\s|$)", cells[0] if len(cells[0]) > 1 else ""):
                yield reader.line_num, cells
    except csv.Error:
        raise read_error(path, "a quotation mark is never closed. Close it, or take it out.", reader.line_num) from None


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


DAY_S = 86_400
_SERIAL_DAYS = range(20_000, 80_000)
_ORDERS = {"%d %m": "day-first", "%m %d": "month-first"}
_UNITS_S = {"d": DAY_S, "h": 3600, "m": 60, "s": 1}
_AMOUNT = r"(\d+(?:[.,]\d+)?) *(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?) *"
_ANY_DAY = "2000-01-01"
_ENDINGS = ("", "time", "s", "sec", "seconds", "min", "minutes", "h", "hours")

SPAN_COLUMNS = {
    column: [word + ending for word in words for ending in _ENDINGS]
    for column, words in {
        "start": ("start", "onset", "begin", "from", "elapsed", "time", "datetime"),
        "end": ("end", "stop", "to"),
        "duration": ("duration",),
    }.items()
}


@dataclass(frozen=True)
class Clock:
    """What a clock showed, in seconds since its midnight, and the moment itself where the date is known."""

    of_day_s: float
    time_us: int | None = None

    def later(self, elapsed_s: float, options: ReadOptions) -> float:
        """What it showed so much later."""
        if self.time_us is None or not options.timezone:
            return (self.of_day_s + elapsed_s) % DAY_S
        return clock_at(self.time_us + round(elapsed_s * SECOND_US), options).of_day_s


def clock_at(time_us: int, options: ReadOptions) -> Clock:
    local = to_datetime(time_us).astimezone(zone_of(options))
    return Clock(3600 * local.hour + 60 * local.minute + local.second + local.microsecond / SECOND_US, time_us)


def clock_of(facts: Mapping[str, Any], given: Clock | None, options: ReadOptions) -> Clock | None:
    """A recording's start: as the manifest gives it, or else as its files do. A time alone keeps the files' date."""
    own = clock_at(facts["start_us"], options) if facts["has_clock"] else None
    if given and given.time_us is None and own:
        return Clock(given.of_day_s, facts["start_us"] + round((given.of_day_s - own.of_day_s) * SECOND_US))
    return given or own


class Moments:
    """Reads the times in a sheet's SPAN_COLUMNS, where one date may settle the order of day and month for all."""

    def __init__(self, rows: Sequence[SheetRow], options: ReadOptions) -> None:
        cells = {row.optional(column) for row in rows for column in SPAN_COLUMNS}
        sure = (
            datetimes.date_spelling([cell])
            for cell in map(datetimes.with_time, cells)
            if not datetimes.is_ambiguous([cell])
        )
        orders = {_ORDERS.get(spelling[:5]) for spelling in sure if spelling} - {None}
        self._order = options.dates or (orders.pop() if len(orders) == 1 else None)
        # Among dates with times, a date alone is how a spreadsheet writes midnight.
        self._has_times = any(map(datetimes.has_date, cells))
        self._options, self._thousands = options, thousands_marks(list(cells))

    def clock(self, row: SheetRow, column: str, *, needs_date: bool = True) -> Clock | None:
        if not (cell := row.optional(column)):
            return None
        if clock := self._serial(cell) or self._stamped(row, column, needs_date):
            return clock
        raise row.refusal(f"{quoted(cell)} in column {column} is not a time. Write it as 2026-01-05 08:30, or 08:30.")

    def span_s(self, row: SheetRow, start: Clock | None, duration_s: float) -> tuple[float, float]:
        """The row's start and end, from the start of a recording. With no end and no duration they are the same."""
        from_s = to_s = self._elapsed_s(row, "start", start, duration_s)
        if row.optional("end"):
            to_s = self._elapsed_s(row, "end", start, duration_s, after_s=from_s)
        elif row.optional("duration"):
            to_s += self._elapsed_s(row, "duration", None, 0)
        if to_s < from_s:
            raise row.refusal("it ends before it starts. Check its times.")
        return from_s, to_s

    def _elapsed_s(
        self, row: SheetRow, column: str, start: Clock | None, duration_s: float, after_s: float = 0
    ) -> float:
        """A time with no date is the first after `after_s`."""
        cell = row.optional(column)
        serial = self._serial(cell)
        if serial and serial.time_us and start and start.time_us and 0 <= _between_s(start, serial) <= duration_s:
            return _between_s(start, serial)
        if (seconds := self._amount_s(row, column)) is not None:
            return seconds
        if not (clock := self._stamped(row, column, needs_date=True)):
            raise row.refusal(f"{quoted(cell)} is not a time. Write it as 2026-01-05 08:30, as 2h30m or in seconds.")
        if clock.time_us is not None:
            if not start or start.time_us is None:
                raise row.refusal(f"{quoted(cell)} has a date, and its recording has none. Give that a dated start.")
            return _between_s(start, clock)
        if start and duration_s > DAY_S and not after_s:
            raise row.refusal(f"{quoted(cell)} needs a date, as its recording lasts over a day. Add the date.")
        return after_s + (clock.of_day_s - start.later(after_s, self._options)) % DAY_S if start else clock.of_day_s

    def _amount_s(self, row: SheetRow, column: str) -> float | None:
        """A length such as 2h30m, or a number of the heading's unit, which is seconds if it names none."""
        cell = row.optional(column).casefold()
        if re.fullmatch(f"(?:{_AMOUNT})+", cell):
            return sum(float(n.replace(",", ".")) * _UNITS_S[unit[0]] for n, unit in re.findall(_AMOUNT, cell))
        unit = re.search(r"(min|minutes|h|hours)$", row.titles.get(column, ""))
        value = number(cell, self._thousands)
        return value * _UNITS_S[unit[0][0] if unit else "s"] if value is not None and abs(value) < 1e9 else None

    def _serial(self, cell: str) -> Clock | None:
        """As a spreadsheet holds a time: in days, from the end of 1899 or from midnight."""
        days = number(cell)
        if days is None or not (0 < days < 1 or _SERIAL_DAYS.start <= days < _SERIAL_DAYS.stop):
            return None
        wall_us = round((days - EXCEL_1970) * DAY_S) * SECOND_US
        return Clock(wall_us % DAY_US / SECOND_US, utc_us(wall_us, zone_of(self._options)) if days > 1 else None)

    def _stamped(self, row: SheetRow, column: str, needs_date: bool) -> Clock | None:
        cell = row.optional(column)
        if datetimes.is_date(cell) and not self._has_times:
            raise row.refusal(f"{quoted(cell)} has no time of day. Put date and time in one cell: 2026-01-05 08:30.")
        cell = datetimes.with_time(cell)
        if not (stamp := datetimes.stamp_of(cell)):
            return None
        # With a date before it, 08:30 is read as hours and minutes.
        dated = cell if stamp["date"] else f"{_ANY_DAY} {cell}"
        spelling = datetimes.date_spelling([dated], self._order)
        if is_open := not spelling and datetimes.is_ambiguous([dated]):
            if needs_date:
                raise row.refusal(f"{quoted(cell)} can be read in two ways. {DATES_ADVICE}")
            spelling = datetimes.date_spelling([dated], "day-first")
        if not spelling or (seconds := datetimes.Stamps(spelling, self._options).seconds(dated)) is None:
            return None
        time_us = round(seconds * SECOND_US)
        if stamp["offset"] and self._options.timezone:
            of_day_s = clock_at(time_us, self._options).of_day_s
        else:
            of_day_s = datetimes.time_s(datetimes.stamp_of(dated) or stamp)
        return Clock(of_day_s, time_us if stamp["date"] and not is_open else None)


def _between_s(start: Clock, later: Clock) -> float:
    return ((later.time_us or 0) - (start.time_us or 0)) / SECOND_US


def located(cell: str, folder: Path) -> tuple[Path, ...]:
    """Names are parted by |, and may hold * or ?. A name that matches nothing stays, for the reader to refuse."""
    names = [name.strip().strip('"').replace("\\", "/") for name in cell.split("|")]
    return tuple(path for name in names if name for path in _matches(name, folder))


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for its files. A WFDB record has several, and is named by its header alone."""
    files = [file for path in paths for file in (_matches("*", path) if path.is_dir() else [path])]
    headers = {file.parent / file.stem for file in files if file.suffix == ".hea"}
    named = [file for file in files if file.suffix == ".hea" or file.parent / file.stem not in headers]
    return [file for file in named if not file.name.startswith(".")]


def _matches(name: str, folder: Path) -> list[Path]:
    path = folder / name
    with suppress(OSError):
        if path.exists():
            return [path]
        if re.search(r"[*?]", path.name):
            return sorted(_respelled(path.parent).glob(path.name), key=_in_counting_order) or [path]
        return [_respelled(path)]
    return [path]


def _respelled(path: Path) -> Path:
    """Windows and macOS take any letter case, and macOS spells accents its own way."""
    if path.exists() or path.parent == path:
        return path
    parent = _respelled(path.parent)
    alike = [other for other in parent.iterdir() if folded(other.name) == folded(path.name)] if parent.is_dir() else []
    return alike[0] if len(alike) == 1 else parent / path.name


def _in_counting_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)
