"""Finds the order of a date's fields. A spelling names them as strftime does, with M%m for a month by name.

Reads a column of clock times, with or without dates.

Reads many dates and times at once. Cells with their digits in the same places are read together.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.timezones import EARLIEST_US, YEARS, epoch_us, utc_us

_SPELLINGS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d M%m %Y", "M%m %d %Y", "%d M%m %y", "%Y M%m %d", "%y M%m %d"),
)
_WIDTHS = {"%Y": (4,), "%y": (2,), "%m": (1, 2), "%d": (1, 2)}
_STARTS = {"day-first": "%d", "month-first": "%m", "year-first": "%y"}
# How the months start in English, Dutch, French, German, Italian, Portuguese and Spanish, less any accented letter.
_MONTHS = (
    *("jan|jn|ene|gen", "fe[bv]|fv", "mar|mr|maa", "a[bpv]r", "ma[giy]|mei", "jui?n|giu"),
    *("jui?l|lug", "aug|ago|ao", "se[pt]", "o[cktu]t", "nov", "d[ei]?[cz]"),
)
_LONGEST_SURE_STEP = timedelta(days=7)

Readings = dict[str, list[datetime]]


def spelling_of(dates: Sequence[str], order: str | None) -> str | None:
    """The one way to read these dates, which are in order. None if there is none, or if nothing settles it."""
    readings = readings_of(dates, order)
    if order and (asked := [one for one in readings if one.startswith(_STARTS[order])]):
        return asked[0]
    # One reading passes from a day to the next, where the others jump by a month or a year.
    readings = {one: days for one, days in readings.items() if _is_steady(days)} or readings
    year_last = {one: days for one, days in readings.items() if not one.startswith("%y")}
    if len(year_last) < len(readings) and all(map(_lies_ahead, year_last.values())):
        return next(one for one in readings if one not in year_last)
    if len({tuple(days) for days in year_last.values()}) > 1 and not all(re.match(r"\d+\.", date) for date in dates):
        return None
    return next(iter(year_last), None)


def readings_of(dates: Sequence[str], order: str | None = None) -> Readings:
    """The spellings that read most of the dates. A damaged one is left for the reader of its row to report."""
    every = {spelling: [day for date in dates if (day := midnight(date, spelling))] for spelling in _SPELLINGS}
    readings = {
        spelling: days
        for spelling, days in every.items()
        if days and (order == "year-first" or not spelling.startswith("%y") or not _lies_ahead(days))
    }
    most = max(map(len, readings.values()), default=0)
    return {spelling: days for spelling, days in readings.items() if len(days) == most}


def year_notes(date: str, spelling: str, order: str | None) -> list[str]:
    """Says how a date was read, if its year could be at either end."""
    days = {day for one in _SPELLINGS if (day := midnight(date, one))}
    if "%y" not in spelling or len(days) < 2 or (order and spelling.startswith(_STARTS[order])):
        return []
    end, other = ("first", "day-first or month-first") if spelling.startswith("%y") else ("last", "year-first")
    taken = f", as in {day:%Y-%m-%d}" if (day := midnight(date, spelling)) else ""
    return [f"Its years have two digits, and were taken to come {end}{taken}. If not, give --dates {other}."]


def _is_steady(days: list[datetime]) -> bool:
    return all(abs(later - day) <= _LONGEST_SURE_STEP for day, later in pairwise(days))


def _lies_ahead(days: list[datetime]) -> bool:
    return min(days) > datetime.now(UTC) + timedelta(days=1)


@lru_cache(maxsize=256)
def midnight(date: str, spelling: str) -> datetime | None:
    spaced = re.sub(r"(?<=\d)[^\0-\x7f]+", " ", date)
    plain = re.sub(r"[^\0-\x7f]|(?<=\d)(st|nd|rd|th)\b", "", spaced).lower()
    texts = re.findall(r"[a-z]+|\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", plain))
    if len(texts) != 3:
        return None
    fields = {code[-1]: _field(text, code) for text, code in zip(texts, spelling.split(), strict=True)}
    year = fields["Y"] if "Y" in fields else fields["y"] + (2000 if fields["y"] < 69 else 1900)
    if year not in YEARS or -1 in fields.values():
        return None
    try:
        return datetime(year, fields["m"], fields["d"], tzinfo=UTC)
    except ValueError:
        return None


def _field(text: str, code: str) -> int:
    """-1 if the text is no such field."""
    if code == "M%m":
        return next((number for number, start in enumerate(_MONTHS, start=1) if re.match(start, text)), -1)
    return int(text) if text.isdigit() and len(text) in _WIDTHS[code] else -1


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


WIDEST_STAMP = 64

Letters = NDArray[np.uint8]

_MOST_SHAPES = 200


def stamps_us(cells: NDArray[np.bytes_], spelling: str | None, *, starts_with_hours: bool) -> Floats:
    """NaN for a cell that is no time. `starts_with_hours` says how to read one with two fields, such as 08:15."""
    letters = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    if (ticks := _whole_seconds(letters)) is None:
        return _by_shape_us(letters, spelling, starts_with_hours)
    starts, fractions_us = ticks
    seconds_us = _by_shape_us(letters[starts], spelling, starts_with_hours) - fractions_us[starts]
    return np.repeat(seconds_us, np.diff(starts, append=len(cells))) + fractions_us


def _whole_seconds(letters: Letters) -> tuple[NDArray[np.intp], Floats] | None:
    """If all cells end in a fraction, the rest changes seldom: the rows where it does, and every fraction."""
    stamp, (rows, width) = stamp_of(letters[0].tobytes().decode("latin-1")), letters.shape
    if not stamp or stamp.end("fraction") != width or (head := stamp.start("fraction")) < 8:
        return None
    is_new, fractions = np.arange(rows) == 0, np.zeros(rows, np.int32)
    for place in range(head, width):
        if (digits := letters[:, place] - ord("0")).max() > 9:
            return None
        fractions = 10 * fractions + digits if place < head + 6 else fractions
    for place in (*range(0, head - 8, 8), head - 8):
        words = letters[:, place : place + 8].view(np.uint64)[:, 0]
        is_new[1:] |= words[1:] != words[:-1]
    return np.flatnonzero(is_new), fractions * 10.0 ** max(6 - width + head, 0)


def _by_shape_us(letters: Letters, spelling: str | None, starts_with_hours: bool) -> Floats:
    digits, rows = letters - ord("0"), len(letters)
    shapes = (letters - digits * (digits < 10).view(np.uint8)).view(f"S{letters.shape[1]}")[:, 0]
    if _are_equal(shapes):
        return np.zeros(rows) + _alike_us(letters, spelling, starts_with_hours)
    times_us, left = np.full(rows, np.nan), np.arange(rows)
    for _ in range(_MOST_SHAPES):
        if not len(left):
            break
        alike = shapes == shapes[0]
        times_us[left[alike]] = _alike_us(letters[alike], spelling, starts_with_hours)
        left, letters, shapes = left[~alike], letters[~alike], shapes[~alike]
    return times_us


def _are_equal(texts: NDArray[np.bytes_]) -> bool:
    """As bytes, which is much faster than as strings."""
    letters = texts.view(np.uint8)
    return np.array_equal(letters[texts.itemsize :], letters[: -texts.itemsize])


def _alike_us(letters: Letters, spelling: str | None, starts_with_hours: bool) -> Floats | float:
    text = letters[0].tobytes().decode("latin-1").rstrip("\0 ")
    letters, cell = letters[:, len(text) - len(text.lstrip()) :], text.strip()
    if not (stamp := stamp_of(cell) or stamp_of(with_time(cell))) or bool(stamp["date"]) != bool(spelling):
        return np.nan
    times_us = _time_us(letters, stamp, starts_with_hours) if stamp.string == cell else np.zeros(len(letters))
    if spelling:
        dates = letters[:, slice(*stamp.span("date"))]
        if "year" in stamp.re.groupindex:
            dates = np.hstack([dates, letters[:, stamp.start("year") - 1 : stamp.end("year")]])
        times_us += _each(dates, lambda date: _midnight_us(date, spelling))
    if stamp["offset"]:
        times_us -= _each(letters[:, slice(*stamp.span("offset"))], lambda offset: offset_s(offset) * 1e6)
    return times_us


def _time_us(letters: Letters, stamp: re.Match[str], starts_with_hours: bool) -> Floats:
    def field(name: str) -> NDArray[np.int32]:
        value = np.zeros(len(letters), np.int32)
        for place in range(*stamp.span(name))[:6]:
            value *= 10
            value += letters[:, place] - ord("0")
        return value

    hours, minutes, seconds = field("hours"), field("minutes"), field("seconds")
    if not stamp["hours"] and starts_with_hours:
        hours, minutes, seconds = minutes, seconds, hours
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"][0] in "Pp" else 0)
    if "days" in stamp.re.groupindex:
        hours += 24 * field("days")
    is_time = ((minutes < 60) | (not stamp["hours"] and not starts_with_hours)) & (seconds <= 60)
    fraction_us = field("fraction") * 10.0 ** max(6 - len(stamp["fraction"] or ""), 0)
    return np.where(is_time, (hours * 3600 + minutes * 60 + seconds) * 1e6 + fraction_us, np.nan)


def _each(letters: Letters, value_of: Callable[[str], float]) -> Floats | float:
    """A date changes seldom, so it is read only where it does."""
    texts = letters.view(f"S{letters.shape[1]}")[:, 0].copy()
    if _are_equal(texts):
        return value_of(texts[0].decode("latin-1"))
    starts = np.flatnonzero(np.append(True, texts[1:] != texts[:-1]))
    values = [value_of(text.decode("latin-1")) for text in texts[starts].tolist()]
    return np.repeat(values, np.diff(starts, append=len(texts)))


def _midnight_us(date: str, spelling: str) -> float:
    return float(epoch_us(day)) if (day := midnight(date, spelling)) else np.nan
