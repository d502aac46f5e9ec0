"""Reads a column of clock times, with or without dates."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.clock import EARLIEST_US, YEARS, epoch_us, utc_us
from neurobeat_streaming.readers.options import ReadOptions, zone_of

_DAY_S = 86_400
_DATE = (
    r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[A-Za-z]{0,6},? )?"
    r"(?P<date>\w{1,9}(?:[-/ ]|\. ?)[\w\x80-\xff]{1,10}(?:[-/ ]|[.,][- ]?)\d{1,4}|\d\d?[A-Za-z]{3}\d{4}|\d{8})"
)
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_OFFSET = rf"[Zz]|(?:UTC|GMT)?[-+][01]\d(?::?[0-5]\d)?|{'|'.join(_ZONE_HOURS)}"
_ZONE = rf" ?(?P<half>[AaPp]\.?[Mm]\.?)? ?(?P<offset>{_OFFSET})?"
_FRACTION = r"(?:[.,:](?P<fraction>\d{1,12}))?"
_STAMP = re.compile(
    rf"(?:{_DATE}(?:[Tt_]|(?<=[A-Za-z]\d{{4}}):|,? +))?"
    rf"(?:(?P<hours>\d{{1,3}}):)?(?P<minutes>\d\d?):(?P<seconds>\d\d){_FRACTION}{_ZONE}",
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
_NAMED_SPELLINGS = ("%d M%m %Y", "M%m %d %Y", "%d M%m %y", "%Y M%m %d")
# How the months start in English, Dutch, French, German, Italian, Portuguese and Spanish, less any accented letter.
_MONTHS = (
    *("jan|jn|ene|gen", "fe[bv]|fv", "mar|mr|maa", "a[bpv]r", "ma[giy]|mei", "jui?n|giu"),
    *("jui?l|lug", "aug|ago|ao", "se[pt]", "o[cktu]t", "nov", "d[ei]?[cz]"),
)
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
        day = datetime.strptime(" ".join(map(_field, re.findall(r"[a-z]+|\d+", _plain(date)))), spelling).replace(
            tzinfo=UTC
        )
    except ValueError:
        return None
    return day if day.year in YEARS else None


def _plain(date: str) -> str:
    return re.sub(r"[^\0-\x7f]|(?<=\d)(st|nd|rd|th)\b", "", date).lower()


def _field(text: str) -> str:
    return next((f"M{number}" for number, start in enumerate(_MONTHS, start=1) if re.match(start, text)), text)


def offset_s(offset: str) -> int:
    if offset in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[offset]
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
    return 3600 * hours + 60 * minutes + seconds
