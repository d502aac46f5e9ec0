"""Reads a column of clock times, with or without dates."""

import math
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from neurobeat_streaming.readers.clock import YEARS
from neurobeat_streaming.readers.options import ReadOptions, zone_of

_DAY_S = 86_400
_STAMP = re.compile(
    r"(?:(?P<date>\w{1,9}[-/. ]\w{1,9}(?:[-/. ]|, )\d{1,4})(?:T|,? +))?"
    r"(?:(?P<hours>\d{1,3}):)?(?P<minutes>\d\d?):(?P<seconds>\d\d(?:[.,]\d+)?)"
    r" ?(?P<half>[AaPp][Mm])?(?P<offset>Z|UTC|[-+][01]\d(?::?[0-5]\d)?)?",
    re.ASCII,
)
_SPELLINGS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell))


def has_date(cell: str) -> bool:
    return bool((stamp := _STAMP.fullmatch(cell)) and stamp["date"])


def has_zone(cell: str) -> bool:
    return bool((stamp := _STAMP.fullmatch(cell)) and stamp["offset"])


def date_spelling(cells: list[str]) -> str | None:
    """The one way to read these dates. None if there are none, or if nothing settles the order of day and month."""
    dates = {stamp["date"] or "" for stamp in map(_STAMP.fullmatch, cells) if stamp}
    readings = {tuple(_midnight(date, spelling) for date in dates): spelling for spelling in reversed(_SPELLINGS)}
    possible = [spelling for days, spelling in readings.items() if days and all(days)]
    return possible[0] if len(possible) == 1 else None


@lru_cache(maxsize=64)
def _midnight(date: str, spelling: str) -> datetime | None:
    try:
        day = datetime.strptime(date, spelling).replace(tzinfo=UTC)
    except ValueError:
        return None
    return day if day.year in YEARS else None


class Stamps:
    """Turns one stamp after another into seconds that rise through midnight and through a clock change."""

    def __init__(self, spelling: str | None, options: ReadOptions) -> None:
        self._spelling, self._zone = spelling, zone_of(options)
        self._latest_s = -math.inf
        self._days = 0

    def seconds(self, cell: str) -> float | None:
        if not (stamp := _STAMP.fullmatch(cell)):
            return None
        if self._spelling is None:
            self._days += _time_s(stamp) + self._days * _DAY_S < self._latest_s - _DAY_S / 2
            self._latest_s = _time_s(stamp) + self._days * _DAY_S
        elif day := _midnight(stamp["date"] or "", self._spelling):
            self._latest_s = self._epoch_s(day + timedelta(seconds=_time_s(stamp)), stamp["offset"])
        else:
            return None
        return self._latest_s

    def _epoch_s(self, wall_clock: datetime, offset: str | None) -> float:
        if offset:
            digits = re.sub(r"\D", "", offset).ljust(4, "0")
            offset_s = 3600 * int(digits[:2]) + 60 * int(digits[2:])
            return wall_clock.timestamp() + (offset_s if offset[0] == "-" else -offset_s)
        first_s, second_s = (wall_clock.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
        # An hour that the clock shows twice is the second one once the times have stepped back.
        return second_s if first_s < self._latest_s - 60 else first_s


def _time_s(stamp: re.Match[str]) -> float:
    hours, minutes, seconds = int(stamp["hours"] or 0), int(stamp["minutes"]), float(stamp["seconds"].replace(",", "."))
    if stamp["date"] and not stamp["hours"]:
        hours, minutes, seconds = minutes, int(seconds), 0.0
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"].upper() == "PM" else 0)
    return 3600 * hours + 60 * minutes + seconds
