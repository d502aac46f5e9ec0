"""Reads a column of clock times, with or without dates."""

import math
import re
from collections.abc import Iterable
from datetime import datetime, timedelta

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.clock import EARLIEST_US, epoch_us, utc_us
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.text.dates import midnight, readings_of, spelling_of, year_notes

_DAY_S = 86_400
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[A-Za-z]{0,6},? )?"
_DATE = _WEEKDAY + (
    r"(?P<date>\w{1,9}(?:[-/ ]|\. ?)[\w\x80-\xff]{1,10}(?:[-/ ]|[.,][- ]?)\d{1,4}|\d\d?[A-Za-z]{3}\d{4}|\d{8}"
    r"|\d{4}:\d\d:\d\d(?= )|\d{4}(?:[^\0-\x7f]{1,3}\d\d?){2}[^\0-\x7f]{1,3})"
)
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_OFFSET = rf"[Zz]|(?:UTC|GMT)?[-+][01]\d(?::?[0-5]\d)?(?: [A-Z]{{3,4}})?|(?i:{'|'.join(_ZONE_HOURS)})"
_ZONE = rf" ?(?P<half>[AaPp]\.?[Mm]\.?)? ?(?P<offset>{_OFFSET})?"
_FRACTION = r"(?:[.,:](?P<fraction>\d{1,12}))?"
_STAMP = re.compile(
    rf"(?:{_DATE}(?:[Tt_]|(?<=[A-Za-z]\d{{4}}):|,? +))?"
    rf"(?:(?P<hours>\d{{1,3}}):)?(?P<minutes>\d\d?):(?P<seconds>\d\d){_FRACTION}{_ZONE}",
    re.ASCII,
)
_COMPACT = re.compile(
    rf"(?P<date>(?:19|20)\d\d[01]\d[0-3]\d)[T_ ]?(?P<hours>[012]\d)(?P<minutes>[0-5]\d)(?P<seconds>[0-5]\d)"
    rf"(?:(?:[.,:]|(?=\d{{3}}$))(?P<fraction>\d{{1,12}}))?{_ZONE}",
    re.ASCII,
)
_CLOCK = rf"(?P<hours>\d\d?)[-:.](?P<minutes>\d\d)[-:.](?P<seconds>\d\d){_FRACTION}{_ZONE}"
# A database pads a date with midnight, and a time with its day 0.
_PADDING = r"(?: 00:00(?::00(?:\.0+)?)?)?(?: 1899-12-3[01]| 1900-01-01)?"
_FORMS = (
    _STAMP,
    _COMPACT,
    re.compile(rf"{_DATE}{_PADDING}(?:[-:_Tt]|[.,]? +(?:- |at )?){_CLOCK}", re.ASCII),
    re.compile(rf"\[?{_CLOCK},? +{_DATE}\]?", re.ASCII),
    # As ctime writes it, and as a time span: Sun Jan 25 08:00:00 2026, and 0 days 00:00:01.004.
    re.compile(rf"{_WEEKDAY}(?P<date>[A-Za-z]{{3}} +\d\d?) {_CLOCK} (?P<year>\d{{4}})", re.ASCII),
    re.compile(rf"(?P<date>)(?P<days>\d{{1,3}})(?: (?i:days?),? |\.(?=\d\d:)){_CLOCK}", re.ASCII),
)


def stamp_of(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)


def is_stamp(cell: str) -> bool:
    return bool(stamp_of(cell))


def is_date(cell: str) -> bool:
    return bool(re.fullmatch(_DATE, cell, re.ASCII)) and bool(readings_of(_dates([with_time(cell)])))


def with_time(cell: str) -> str:
    """Spreadsheets and ICM+ write midnight as the date alone."""
    return f"{cell} 00:00:00" if re.fullmatch(_DATE, cell := cell.strip(), re.ASCII) else cell


def has_date(cell: str) -> bool:
    return bool((stamp := stamp_of(cell)) and stamp["date"])


def has_zone(cell: str) -> bool:
    return bool((stamp := stamp_of(cell)) and stamp["offset"])


def date_of(stamp: re.Match[str]) -> str:
    """Empty if it has none."""
    return f"{stamp['date']} {stamp['year']}" if "year" in stamp.re.groupindex else stamp["date"] or ""


def date_spelling(cells: Iterable[str], order: str | None = None) -> str | None:
    """The one way to read the dates of these stamps, which are in order. None if nothing settles it."""
    return spelling_of(_dates(cells), order)


def spelling_notes(cell: str, spelling: str, order: str | None) -> list[str]:
    return [note for date in _dates([cell]) for note in year_notes(date, spelling, order)]


def is_ambiguous(cells: Iterable[str]) -> bool:
    """Whether day and month could be either way."""
    return sum(not spelling.startswith("%y") for spelling in readings_of(_dates(cells))) > 1


def _dates(cells: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(date_of(stamp) for stamp in map(stamp_of, cells) if stamp and stamp["date"]))


def offset_s(offset: str) -> int:
    if offset.upper() in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[offset.upper()]
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in offset else 1)


class Stamps:
    """Turns one stamp after another into seconds that rise through midnight and through a clock change."""

    def __init__(self, spelling: str | None, options: ReadOptions) -> None:
        self._spelling, self._zone = spelling, zone_of(options)
        self._latest_s = -math.inf
        self._days = 0

    def seconds(self, cell: str) -> float | None:
        if not (stamp := stamp_of(cell) or stamp_of(with_time(cell))):
            return None
        if self._spelling is None:
            self._days += time_s(stamp) + self._days * _DAY_S < self._latest_s - _DAY_S / 2
            self._latest_s = time_s(stamp) + self._days * _DAY_S
        elif day := midnight(date_of(stamp), self._spelling):
            self._latest_s = self._epoch_s(day + timedelta(seconds=time_s(stamp)), stamp["offset"])
        else:
            return None
        return self._latest_s

    def _epoch_s(self, wall_clock: datetime, offset: str | None) -> float:
        if offset:
            return wall_clock.timestamp() - offset_s(offset)
        # Loggers' stamps can step back a little without a clock change.
        not_before_us = round(max((self._latest_s - 60) * SECOND_US, EARLIEST_US))
        return utc_us(epoch_us(wall_clock), self._zone, not_before_us) / SECOND_US


def time_s(stamp: re.Match[str]) -> float:
    hours, minutes = int(stamp["hours"] or 0), int(stamp["minutes"])
    seconds = float(f"{stamp['seconds']}.{stamp['fraction'] or 0}")
    if stamp["date"] and not stamp["hours"]:
        hours, minutes, seconds = minutes, int(seconds), 0.0
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"][0] in "Pp" else 0)
    return _DAY_S * int(stamp.groupdict().get("days", 0)) + 3600 * hours + 60 * minutes + seconds
