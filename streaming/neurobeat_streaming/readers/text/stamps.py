"""Reads a column of clock times, with or without dates."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise

from neurobeat_streaming.readers.clock import YEARS
from neurobeat_streaming.readers.options import ReadOptions, zone_of

_DAY_S = 86_400
_DATE = (
    r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[A-Za-z]{0,6},? )?"
    r"(?P<date>\w{1,9}(?:[-/ ]|\. ?)\w{1,9}(?:[-/ ]|[.,] ?)\d{1,4}|\d{8})"
)
_ZONE = r" ?(?P<half>[AaPp]\.?[Mm]\.?)? ?(?P<offset>[Zz]|(?:UTC|GMT)?[-+][01]\d(?::?[0-5]\d)?|UTC|GMT)?"
_FRACTION = r"(?:[.,:](?P<fraction>\d{1,12}))?"
_STAMP = re.compile(
    rf"(?:{_DATE}(?:[Tt_]|,? +))?(?:(?P<hours>\d{{1,3}}):)?(?P<minutes>\d\d?):(?P<seconds>\d\d){_FRACTION}{_ZONE}",
    re.ASCII,
)
_COMPACT = re.compile(
    rf"(?P<date>(?:19|20)\d\d[01]\d[0-3]\d)[T_ ]?(?P<hours>[012]\d)(?P<minutes>[0-5]\d)(?P<seconds>[0-5]\d)"
    rf"{_FRACTION}{_ZONE}",
    re.ASCII,
)
_CLOCK = rf"(?P<hours>\d\d?)[:.](?P<minutes>\d\d)[:.](?P<seconds>\d\d){_FRACTION}{_ZONE}"
_FORMS = (
    _STAMP,
    _COMPACT,
    re.compile(rf"{_DATE},? +{_CLOCK}", re.ASCII),
    re.compile(rf"\[?{_CLOCK},? +{_DATE}\]?", re.ASCII),
)
# Marks between the fields are made alike before these are tried.
_SPELLINGS = ("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y")
_NAMED_SPELLINGS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_LONGEST_SURE_STEP = timedelta(days=7)


def stamp_of(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)


def is_stamp(cell: str) -> bool:
    return bool(stamp_of(cell))


def is_date(cell: str) -> bool:
    return bool(re.fullmatch(_DATE, cell, re.ASCII)) and bool(_readings([with_time(cell)]))


def with_time(cell: str) -> str:
    """Spreadsheets and ICM+ write midnight as the date alone."""
    return f"{cell} 00:00:00" if re.fullmatch(_DATE, cell := cell.strip(), re.ASCII) else cell


def has_date(cell: str) -> bool:
    return bool((stamp := stamp_of(cell)) and stamp["date"])


def has_zone(cell: str) -> bool:
    return bool((stamp := stamp_of(cell)) and stamp["offset"])


def date_spelling(cells: Iterable[str], order: str | None = None) -> str | None:
    """The one way to read these dates, which are in order. None if there is none, or if nothing settles it."""
    readings = _readings(cells := list(cells))
    if len({tuple(days) for days in readings.values()}) < 2:
        return next(iter(readings), None)
    if order or all(re.match(r"\d+\.", cell) for cell in cells if has_date(cell)):
        return next((one for one in readings if one.startswith("%m") == (order == "month-first")), None)
    # One reading passes from a day to the next, where the other jumps by a month.
    steady = [
        spelling
        for spelling, days in readings.items()
        if all(timedelta(0) <= later - day <= _LONGEST_SURE_STEP for day, later in pairwise(days))
    ]
    return steady[0] if len(steady) == 1 else None


def is_ambiguous(cells: Iterable[str]) -> bool:
    return len(_readings(cells)) > 1


def _readings(cells: Iterable[str]) -> dict[str, list[datetime]]:
    """The spellings that read most of the dates. A damaged one is left for the reader of its row to report."""
    dates = dict.fromkeys(stamp["date"] for stamp in map(stamp_of, cells) if stamp and stamp["date"])
    readings = {
        spelling: [day for date in dates if (day := midnight(date, spelling))]
        for spelling in (*_SPELLINGS, *_NAMED_SPELLINGS)
    }
    most = max(map(len, readings.values()))
    return {spelling: days for spelling, days in readings.items() if days and len(days) == most}


@lru_cache(maxsize=256)
def midnight(date: str, spelling: str) -> datetime | None:
    try:
        day = datetime.strptime(re.sub(r"[-/., ]+", " ", date), spelling).replace(tzinfo=UTC)
    except ValueError:
        return None
    return day if day.year in YEARS else None


def offset_s(offset: str) -> int:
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
        elif day := midnight(stamp["date"] or "", self._spelling):
            self._latest_s = self._epoch_s(day + timedelta(seconds=time_s(stamp)), stamp["offset"])
        else:
            return None
        return self._latest_s

    def _epoch_s(self, wall_clock: datetime, offset: str | None) -> float:
        if offset:
            return wall_clock.timestamp() - offset_s(offset)
        first_s, second_s = (wall_clock.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
        # An hour that the clock shows twice is the second one once the times have stepped back.
        return second_s if first_s < self._latest_s - 60 else first_s


def time_s(stamp: re.Match[str]) -> float:
    hours, minutes = int(stamp["hours"] or 0), int(stamp["minutes"])
    seconds = float(f"{stamp['seconds']}.{stamp['fraction'] or 0}")
    if stamp["date"] and not stamp["hours"]:
        hours, minutes, seconds = minutes, int(seconds), 0.0
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"][0] in "Pp" else 0)
    return 3600 * hours + 60 * minutes + seconds
