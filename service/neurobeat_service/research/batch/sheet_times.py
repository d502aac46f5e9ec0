"""Parses the times in a sheet: clock times, spreadsheet serial dates, and times from the start of a recording."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from neurobeat_service.research.batch.sheets import SheetRow
from neurobeat_service.research.events import UNIT_SECONDS
from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.chunks import DAY_S, DAY_US, SECOND_US
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.errors import quote_text
from neurobeat_streaming.readers.options import DATES_ADVICE, resolve_timezone
from neurobeat_streaming.readers.tabular import datetimes
from neurobeat_streaming.readers.tabular.cells import parse_number, thousands_marks
from neurobeat_streaming.readers.timezones import EXCEL_SERIAL_1970, wall_to_utc_us

_HEADING_WORDS = {
    "start": ("start", "onset", "begin", "from", "elapsed", "time", "datetime"),
    "end": ("end", "stop", "to"),
    "duration": ("duration",),
}
_HEADING_SUFFIXES = ("", "time", "s", "sec", "seconds", "min", "minutes", "h", "hours")
# The columns that give a time span, with the headings that each may have.
SPAN_COLUMNS = {
    column: [word + suffix for word in words for suffix in _HEADING_SUFFIXES]
    for column, words in _HEADING_WORDS.items()
}

# The numbers that are taken as serial dates: the years from 1954 to 2119.
_MIN_SERIAL_DAYS = 20_000
_MAX_SERIAL_DAYS = 80_000
_MAX_PLAIN_NUMBER = 1e9
_DATE_ORDERS = {"%d %m": "day-first", "%m %d": "month-first"}
_NUMBER_WITH_UNIT = r"(\d+(?:[.,]\d+)?) *(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?) *"
_PLACEHOLDER_DATE = "2000-01-01"


@dataclass(frozen=True)
class ClockTime:
    """A local time of day, with the full time if the date is known."""

    time_of_day_s: float  # Seconds since local midnight.
    time_us: int | None = None

    def time_of_day_after(self, elapsed_s: float, options: ReadOptions) -> float:
        """Return the time of day `elapsed_s` later. With a date and a zone, it allows for daylight saving time."""
        if self.time_us is None or not options.timezone:
            return (self.time_of_day_s + elapsed_s) % DAY_S
        return _to_clock_time(self.time_us + round(elapsed_s * SECOND_US), options).time_of_day_s


def recording_start(metadata: Mapping[str, Any], listed: ClockTime | None, options: ReadOptions) -> ClockTime | None:
    """Return a recording's start: as the manifest lists it, or else as its files give it.

    If the manifest gives only a time of day, the date comes from the files.
    """
    recorded = _to_clock_time(metadata["start_us"], options) if metadata["has_clock"] else None
    if listed and listed.time_us is None and recorded:
        offset_us = round((listed.time_of_day_s - recorded.time_of_day_s) * SECOND_US)
        return ClockTime(listed.time_of_day_s, metadata["start_us"] + offset_us)
    return listed or recorded


class SheetTimes:
    """Parses the cells in a sheet's `SPAN_COLUMNS`.

    It looks at all rows first, because one unambiguous date can settle the order of day and month for the others.
    """

    def __init__(self, rows: Sequence[SheetRow], options: ReadOptions) -> None:
        cells = {row.optional(column) for row in rows for column in SPAN_COLUMNS}
        self._options = options
        self._date_order = options.dates or _infer_date_order(cells)
        # Among dates with times, a date alone is how a spreadsheet writes midnight.
        self._has_datetimes = any(map(datetimes.has_date, cells))
        self._thousands_marks = thousands_marks(list(cells))

    def clock_time(self, row: SheetRow, column: str, *, needs_date: bool = True) -> ClockTime | None:
        """Parse a cell as a clock time. Returns None if it is empty, and raises ReadError if it is not a time."""
        cell = row.optional(column)
        if not cell:
            return None
        if time := self._parse_serial_date(cell) or self._parse_timestamp(row, column, needs_date):
            return time
        raise row.error(f"{quote_text(cell)} in column {column} is not a time. Write it as 2026-01-05 08:30, or 08:30.")

    def span_s(self, row: SheetRow, start: ClockTime | None, duration_s: float) -> tuple[float, float]:
        """Return a row's start and end in seconds from the start of a recording, given its start and duration.

        If the row has neither an end nor a duration, the two are equal.
        """
        from_s = self._elapsed_s(row, "start", start, duration_s)
        if row.optional("end"):
            to_s = self._elapsed_s(row, "end", start, duration_s, after_s=from_s)
        elif row.optional("duration"):
            to_s = from_s + self._elapsed_s(row, "duration", None, 0)
        else:
            to_s = from_s
        if to_s < from_s:
            raise row.error("it ends before it starts. Check its times.")
        return from_s, to_s

    def _elapsed_s(
        self, row: SheetRow, column: str, start: ClockTime | None, duration_s: float, after_s: float = 0
    ) -> float:
        """Parse a cell as seconds from the start. A time with no date is the first such time after `after_s`."""
        cell = row.optional(column)
        # A large number is a serial date if that falls inside the recording, and otherwise a length of time.
        serial = self._parse_serial_date(cell)
        if serial and serial.time_us and start and start.time_us:
            elapsed_s = (serial.time_us - start.time_us) / SECOND_US
            if 0 <= elapsed_s <= duration_s:
                return elapsed_s
        length_s = self._parse_length_s(row, column)
        if length_s is not None:
            return length_s
        time = self._parse_timestamp(row, column, needs_date=True)
        if not time:
            raise row.error(f"{quote_text(cell)} is not a time. Write it as 2026-01-05 08:30, as 2h30m or in seconds.")
        if time.time_us is not None:
            if not start or start.time_us is None:
                raise row.error(f"{quote_text(cell)} has a date, and its recording has none. Give that a dated start.")
            return (time.time_us - start.time_us) / SECOND_US
        if not start:
            return time.time_of_day_s
        if duration_s > DAY_S and not after_s:
            raise row.error(f"{quote_text(cell)} needs a date, as its recording lasts over a day. Add the date.")
        return after_s + (time.time_of_day_s - start.time_of_day_after(after_s, self._options)) % DAY_S

    def _parse_length_s(self, row: SheetRow, column: str) -> float | None:
        """Parse a length of time such as 2h30m, or a number in the heading's unit, which is seconds by default."""
        cell = row.optional(column).casefold()
        if re.fullmatch(f"(?:{_NUMBER_WITH_UNIT})+", cell):
            parts = re.findall(_NUMBER_WITH_UNIT, cell)
            return sum(float(amount.replace(",", ".")) * UNIT_SECONDS[unit[0]] for amount, unit in parts)
        heading_unit = re.search(r"(min|minutes|h|hours)$", row.headings.get(column, ""))
        unit_s = UNIT_SECONDS[heading_unit.group()[0]] if heading_unit else 1
        value = parse_number(cell, self._thousands_marks)
        return value * unit_s if value is not None and abs(value) < _MAX_PLAIN_NUMBER else None

    def _parse_serial_date(self, cell: str) -> ClockTime | None:
        """Parse a spreadsheet's serial date: days since the end of 1899, or a fraction of a day since midnight."""
        days = parse_number(cell)
        if days is None or not (0 < days < 1 or _MIN_SERIAL_DAYS <= days < _MAX_SERIAL_DAYS):
            return None
        local_us = round((days - EXCEL_SERIAL_1970) * DAY_S) * SECOND_US
        time_us = wall_to_utc_us(local_us, resolve_timezone(self._options)) if days > 1 else None
        return ClockTime(local_us % DAY_US / SECOND_US, time_us)

    def _parse_timestamp(self, row: SheetRow, column: str, needs_date: bool) -> ClockTime | None:
        """Parse a written time, with or without a date. An ambiguous date is dropped, unless `needs_date` is set."""
        cell = row.optional(column)
        if datetimes.is_date(cell) and not self._has_datetimes:
            raise row.error(f"{quote_text(cell)} has no time of day. Put date and time in one cell: 2026-01-05 08:30.")
        cell = datetimes.pad_midnight(cell)
        timestamp = datetimes.match_timestamp(cell)
        if not timestamp:
            return None
        # With a date before it, 08:30 is read as hours and minutes.
        dated_cell = cell if timestamp["date"] else f"{_PLACEHOLDER_DATE} {cell}"
        pattern = datetimes.detect_date_format([dated_cell], self._date_order)
        date_is_ambiguous = not pattern and datetimes.has_ambiguous_dates([dated_cell])
        if date_is_ambiguous:
            if needs_date:
                raise row.error(f"{quote_text(cell)} can be read in two ways. {DATES_ADVICE}")
            pattern = datetimes.detect_date_format([dated_cell], "day-first")
        seconds = datetimes.TimestampParser(pattern, self._options).parse_s(dated_cell) if pattern else None
        if seconds is None:
            return None
        time_us = round(seconds * SECOND_US)
        if timestamp["offset"] and self._options.timezone:
            time_of_day_s = _to_clock_time(time_us, self._options).time_of_day_s
        else:
            time_of_day_s = datetimes.time_of_day_s(datetimes.match_timestamp(dated_cell) or timestamp)
        return ClockTime(time_of_day_s, time_us if timestamp["date"] and not date_is_ambiguous else None)


def _to_clock_time(time_us: int, options: ReadOptions) -> ClockTime:
    local = to_datetime(time_us).astimezone(resolve_timezone(options))
    return ClockTime(3600 * local.hour + 60 * local.minute + local.second + local.microsecond / SECOND_US, time_us)


def _infer_date_order(cells: set[str]) -> str | None:
    """Return the order of day and month, if all the unambiguous dates agree on it."""
    patterns = (
        datetimes.detect_date_format([cell])
        for cell in map(datetimes.pad_midnight, cells)
        if not datetimes.has_ambiguous_dates([cell])
    )
    orders = {_DATE_ORDERS.get(pattern[:5]) for pattern in patterns if pattern} - {None}
    return orders.pop() if len(orders) == 1 else None
