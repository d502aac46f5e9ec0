"""Times as people write them in a sheet: by the clock, or counted from the start of a recording."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from neurobeat_service.cohort.sheets import SheetRow
from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.clock import EXCEL_1970, utc_us
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.options import DATES_ADVICE, zone_of
from neurobeat_streaming.readers.text import stamps
from neurobeat_streaming.readers.text.cells import number, thousands_marks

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
            stamps.date_spelling([cell]) for cell in map(stamps.with_time, cells) if not stamps.is_ambiguous([cell])
        )
        orders = {_ORDERS.get(spelling[:5]) for spelling in sure if spelling} - {None}
        self._order = options.dates or (orders.pop() if len(orders) == 1 else None)
        # Among dates with times, a date alone is how a spreadsheet writes midnight.
        self._has_times = any(map(stamps.has_date, cells))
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
        if stamps.is_date(cell) and not self._has_times:
            raise row.refusal(f"{quoted(cell)} has no time of day. Put date and time in one cell: 2026-01-05 08:30.")
        cell = stamps.with_time(cell)
        if not (stamp := stamps.stamp_of(cell)):
            return None
        # With a date before it, 08:30 is read as hours and minutes.
        dated = cell if stamp["date"] else f"{_ANY_DAY} {cell}"
        spelling = stamps.date_spelling([dated], self._order)
        if is_open := not spelling and stamps.is_ambiguous([dated]):
            if needs_date:
                raise row.refusal(f"{quoted(cell)} can be read in two ways. {DATES_ADVICE}")
            spelling = stamps.date_spelling([dated], "day-first")
        if not spelling or (seconds := stamps.Stamps(spelling, self._options).seconds(dated)) is None:
            return None
        time_us = round(seconds * SECOND_US)
        if stamp["offset"] and self._options.timezone:
            of_day_s = clock_at(time_us, self._options).of_day_s
        else:
            of_day_s = stamps.time_s(stamps.stamp_of(dated) or stamp)
        return Clock(of_day_s, time_us if stamp["date"] and not is_open else None)


def _between_s(start: Clock, later: Clock) -> float:
    return ((later.time_us or 0) - (start.time_us or 0)) / SECOND_US
