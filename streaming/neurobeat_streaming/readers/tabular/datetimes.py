"""Parsing of dates, times and timestamps in many formats: one cell at a time, or a whole column at once.

A date format names the order of a date's three fields with the codes of strftime, as in "%d %m %Y". The code M%m
stands for a month by name.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import DAY_S, SECOND_US, Floats
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone
from neurobeat_streaming.readers.timezones import EARLIEST_US, VALID_YEARS, datetime_to_us, wall_to_utc_us

MAX_TIMESTAMP_BYTES = 64

_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d M%m %Y", "M%m %d %Y", "%d M%m %y", "%Y M%m %d", "%y M%m %d"),
)
_FIELD_DIGITS = {"%Y": (4,), "%y": (2,), "%m": (1, 2), "%d": (1, 2)}
_FIRST_FIELDS = {"day-first": "%d", "month-first": "%m", "year-first": "%y"}  # For each value of --dates.
# How the months start in English, Dutch, French, German, Italian, Portuguese and Spanish, without accented letters.
_MONTH_PREFIXES = (
    *("jan|jn|ene|gen", "fe[bv]|fv", "mar|mr|maa", "a[bpv]r", "ma[giy]|mei", "jui?n|giu"),
    *("jui?l|lug", "aug|ago|ao", "se[pt]", "o[cktu]t", "nov", "d[ei]?[cz]"),
)
_CENTURY_PIVOT = 69  # A two-digit year below this is in the 2000s, as in POSIX.
_MAX_DATE_STEP = timedelta(days=7)
_MAX_LOGGER_STEP_BACK_S = 60
_MAX_CELL_PATTERNS = 200
_MICROSECOND_DIGITS = 6
_WORD_BYTES = 8

_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[A-Za-z]{0,6},? )?"
_DATE = _WEEKDAY + (
    r"(?P<date>\w{1,9}(?:[-/ ]|\. ?)[\w\x80-\xff]{1,10}(?:[-/ ]|[.,][- ]?)\d{1,4}|\d\d?[A-Za-z]{3}\d{4}|\d{8}"
    r"|\d{4}:\d\d:\d\d(?= )|\d{4}(?:[^\0-\x7f]{1,3}\d\d?){2}[^\0-\x7f]{1,3})"
)
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_OFFSET = rf"[Zz]|(?:UTC|GMT)?[-+][01]\d(?::?[0-5]\d)?(?: [A-Z]{{3,4}})?|(?i:{'|'.join(_ZONE_HOURS)})"
_SUFFIX = rf" ?(?P<am_pm>[AaPp]\.?[Mm]\.?)? ?(?P<offset>{_OFFSET})?"
_FRACTION = r"(?:[.,:](?P<fraction>\d{1,12}))?"
_TIME = rf"(?P<hours>\d\d?)[-:.](?P<minutes>\d\d)[-:.](?P<seconds>\d\d){_FRACTION}{_SUFFIX}"
# A database pads a date with midnight, and a time with its day 0.
_DATABASE_PADDING = r"(?: 00:00(?::00(?:\.0+)?)?)?(?: 1899-12-3[01]| 1900-01-01)?"
_TIMESTAMP_PATTERNS = tuple(
    re.compile(pattern, re.ASCII)
    for pattern in (
        # 2026-01-25 08:00:00.004, where the date and the hours are optional
        rf"(?:{_DATE}(?:[Tt_]|(?<=[A-Za-z]\d{{4}}):|,? +))?"
        rf"(?:(?P<hours>\d{{1,3}}):)?(?P<minutes>\d\d?):(?P<seconds>\d\d){_FRACTION}{_SUFFIX}",
        # 20260125T080000
        rf"(?P<date>(?:19|20)\d\d[01]\d[0-3]\d)[T_ ]?(?P<hours>[012]\d)(?P<minutes>[0-5]\d)(?P<seconds>[0-5]\d)"
        rf"(?:(?:[.,:]|(?=\d{{3}}$))(?P<fraction>\d{{1,12}}))?{_SUFFIX}",
        # 2026-01-25_08-00-00
        rf"{_DATE}{_DATABASE_PADDING}(?:[-:_Tt]|[.,]? +(?:- |at )?){_TIME}",
        # [08:00:00 25/01/2026]
        rf"\[?{_TIME},? +{_DATE}\]?",
        # Sun Jan 25 08:00:00 2026, as ctime writes it
        rf"{_WEEKDAY}(?P<date>[A-Za-z]{{3}} +\d\d?) {_TIME} (?P<year>\d{{4}})",
        # 0 days 00:00:01.004, which is a duration
        rf"(?P<date>)(?P<days>\d{{1,3}})(?: (?i:days?),? |\.(?=\d\d:)){_TIME}",
    )
)

_Chars = NDArray[np.uint8]  # One row for each cell, and one column for each byte.


def match_timestamp(cell: str) -> re.Match[str] | None:
    """Match a cell as a time, with or without a date."""
    for pattern in _TIMESTAMP_PATTERNS:
        if stamp := pattern.fullmatch(cell):
            return stamp
    return None


def is_timestamp(cell: str) -> bool:
    """Whether a cell is a time, with or without a date."""
    return bool(match_timestamp(cell))


def is_date(cell: str) -> bool:
    """Whether a cell is a valid date with no time."""
    return bool(re.fullmatch(_DATE, cell, re.ASCII)) and bool(_candidate_formats(_distinct_dates([pad_midnight(cell)])))


def pad_midnight(cell: str) -> str:
    """Add 00:00:00 to a cell that is only a date, which is how spreadsheets and ICM+ write midnight."""
    cell = cell.strip()
    return f"{cell} 00:00:00" if re.fullmatch(_DATE, cell, re.ASCII) else cell


def has_date(cell: str) -> bool:
    """Whether a cell is a timestamp with a date."""
    stamp = match_timestamp(cell)
    return bool(stamp and stamp["date"])


def has_zone(cell: str) -> bool:
    """Whether a cell is a timestamp with a time zone or a UTC offset."""
    stamp = match_timestamp(cell)
    return bool(stamp and stamp["offset"])


def time_of_day_s(stamp: re.Match[str]) -> float:
    """Return the time of a matched timestamp in seconds since midnight, or the length of a duration."""
    hours = int(stamp["hours"] or 0)
    minutes = int(stamp["minutes"])
    seconds = float(f"{stamp['seconds']}.{stamp['fraction'] or 0}")
    if stamp["date"] and not stamp["hours"]:
        # After a date, two fields are hours and minutes.
        hours, minutes, seconds = minutes, int(seconds), 0.0
    if stamp["am_pm"]:
        hours = hours % 12 + _pm_hours(stamp)
    return DAY_S * int(stamp.groupdict().get("days", 0)) + 3600 * hours + 60 * minutes + seconds


def detect_date_format(cells: Iterable[str], order: str | None = None) -> str | None:
    """Detect the date format of timestamps that are in order. Return None if none fits, or if several fit equally.

    `order` is the value of --dates.
    """
    dates = _distinct_dates(cells)
    candidates = _candidate_formats(dates, order)
    if order:
        for date_format in candidates:
            if date_format.startswith(_FIRST_FIELDS[order]):
                return date_format
    # The right format steps from one day to the next, where the others jump by a month or a year.
    steady = {date_format: days for date_format, days in candidates.items() if _has_small_steps(days)}
    candidates = steady or candidates
    short_year_first = [date_format for date_format in candidates if date_format.startswith("%y")]
    others = {date_format: days for date_format, days in candidates.items() if date_format not in short_year_first}
    if short_year_first and all(map(_is_in_future, others.values())):
        return short_year_first[0]
    formats_disagree = len({tuple(days) for days in others.values()}) > 1
    # Dates that are written with points have the day first.
    if formats_disagree and not all(re.match(r"\d+\.", date) for date in dates):
        return None
    return next(iter(others), None)


def has_ambiguous_dates(cells: Iterable[str]) -> bool:
    """Whether the day and the month of these timestamps could be either way round."""
    return sum(not date_format.startswith("%y") for date_format in _candidate_formats(_distinct_dates(cells))) > 1


def date_format_notes(cell: str, date_format: str, order: str | None) -> list[str]:
    """Say how a timestamp was read, if its two-digit year could be at either end of its date."""
    dates = _distinct_dates([cell])
    is_requested = order and date_format.startswith(_FIRST_FIELDS[order])
    if not dates or "%y" not in date_format or is_requested:
        return []
    possible_days = {parse_date(dates[0], other_format) for other_format in _DATE_FORMATS} - {None}
    if len(possible_days) < 2:
        return []
    if date_format.startswith("%y"):
        position, other_order = "first", "day-first or month-first"
    else:
        position, other_order = "last", "year-first"
    day = parse_date(dates[0], date_format)
    example = f", as in {day:%Y-%m-%d}" if day else ""
    return [
        f"Its years have two digits, and were taken to come {position}{example}. If not, give --dates {other_order}."
    ]


@lru_cache(maxsize=256)
def parse_date(date: str, date_format: str) -> datetime | None:
    """Return the midnight, in UTC, that starts a date. Return None if the date does not fit the format."""
    # A non-ASCII character after a digit is a separator, as in Japanese dates. Elsewhere it is an accented letter.
    text = re.sub(r"(?<=\d)[^\0-\x7f]+", " ", date)
    text = re.sub(r"[^\0-\x7f]|(?<=\d)(st|nd|rd|th)\b", "", text).lower()
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text)
    parts = re.findall(r"[a-z]+|\d+", text)
    if len(parts) != 3:
        return None
    fields = {}
    for part, code in zip(parts, date_format.split(), strict=True):
        value = _parse_date_field(part, code)
        if value is None:
            return None
        fields[code[-1]] = value
    if "Y" in fields:
        year = fields["Y"]
    else:
        century = 2000 if fields["y"] < _CENTURY_PIVOT else 1900
        year = century + fields["y"]
    if year not in VALID_YEARS:
        return None
    try:
        return datetime(year, fields["m"], fields["d"], tzinfo=UTC)
    except ValueError:
        return None


class TimestampParser:
    """Parses consecutive timestamps into seconds that keep rising through midnight and through a clock change.

    With a date format, the seconds count from 1970 in UTC. Without one, they count from the first day's midnight.
    """

    def __init__(self, date_format: str | None, options: ReadOptions) -> None:
        self._date_format = date_format
        self._zone = resolve_timezone(options)
        self._latest_s = -math.inf
        self._days_passed = 0

    def parse_s(self, cell: str) -> float | None:
        """Parse the next timestamp. Return None if the cell is not one."""
        stamp = match_timestamp(cell) or match_timestamp(pad_midnight(cell))
        if not stamp:
            return None
        of_day_s = time_of_day_s(stamp)
        if self._date_format is None:
            if of_day_s + self._days_passed * DAY_S < self._latest_s - DAY_S / 2:
                self._days_passed += 1
            self._latest_s = of_day_s + self._days_passed * DAY_S
        elif day := parse_date(_date_text(stamp), self._date_format):
            self._latest_s = self._to_unix_s(day + timedelta(seconds=of_day_s), stamp["offset"])
        else:
            return None
        return self._latest_s

    def _to_unix_s(self, wall_clock: datetime, offset: str | None) -> float:
        if offset:
            return wall_clock.timestamp() - _parse_offset_s(offset)
        # A logger's timestamps can step back a little without a clock change.
        not_before_us = round(max((self._latest_s - _MAX_LOGGER_STEP_BACK_S) * SECOND_US, EARLIEST_US))
        return wall_to_utc_us(datetime_to_us(wall_clock), self._zone, not_before_us) / SECOND_US


def parse_timestamps_us(cells: NDArray[np.bytes_], date_format: str | None, *, starts_with_hours: bool) -> Floats:
    """Parse a column of timestamps into microseconds, with NaN for a cell that is not one.

    Cells that have their digits in the same positions are parsed together. `starts_with_hours` says whether a time
    with two fields, such as 08:15, is hours and minutes or else minutes and seconds.
    """
    chars = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    split = _split_off_fractions(chars)
    if split is None:
        return _parse_by_pattern_us(chars, date_format, starts_with_hours)
    starts, fractions_us = split
    whole_seconds_us = _parse_by_pattern_us(chars[starts], date_format, starts_with_hours) - fractions_us[starts]
    return np.repeat(whole_seconds_us, np.diff(starts, append=len(cells))) + fractions_us


def _date_text(stamp: re.Match[str]) -> str:
    """Return the date of a matched timestamp, or an empty string."""
    if "year" in stamp.re.groupindex:
        return f"{stamp['date']} {stamp['year']}"
    return stamp["date"] or ""


def _distinct_dates(cells: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(_date_text(stamp) for stamp in map(match_timestamp, cells) if stamp and stamp["date"]))


def _candidate_formats(dates: Sequence[str], order: str | None = None) -> dict[str, list[datetime]]:
    """Return the formats that parse the most dates, each with the days that it gives.

    A damaged date is left for the parser to report with its line.
    """
    candidates = {}
    for date_format in _DATE_FORMATS:
        days = [day for date in dates if (day := parse_date(date, date_format))]
        if days and (order == "year-first" or not date_format.startswith("%y") or not _is_in_future(days)):
            candidates[date_format] = days
    max_parsed = max(map(len, candidates.values()), default=0)
    return {date_format: days for date_format, days in candidates.items() if len(days) == max_parsed}


def _has_small_steps(days: list[datetime]) -> bool:
    return all(abs(later - day) <= _MAX_DATE_STEP for day, later in pairwise(days))


def _is_in_future(days: list[datetime]) -> bool:
    return min(days) > datetime.now(UTC) + timedelta(days=1)


def _parse_date_field(text: str, code: str) -> int | None:
    if code == "M%m":
        return next((month for month, prefix in enumerate(_MONTH_PREFIXES, start=1) if re.match(prefix, text)), None)
    return int(text) if text.isdigit() and len(text) in _FIELD_DIGITS[code] else None


def _parse_offset_s(offset: str) -> int:
    """Return the UTC offset that a zone's name or a text such as +01:00 stands for."""
    if offset.upper() in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[offset.upper()]
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    size_s = 3600 * int(digits[:2]) + 60 * int(digits[2:])
    return -size_s if "-" in offset else size_s


def _pm_hours(stamp: re.Match[str]) -> int:
    return 12 if stamp["am_pm"][0] in "Pp" else 0


def _split_off_fractions(chars: _Chars) -> tuple[NDArray[np.intp], Floats] | None:
    """Return the rows at which the whole second changes, and each row's fraction of a second in microseconds.

    Return None unless all the cells end in a fraction. If they do, the rest changes seldom and is parsed only there.
    """
    stamp = match_timestamp(chars[0].tobytes().decode("latin-1"))
    row_count, width = chars.shape
    if not stamp or stamp.end("fraction") != width or stamp.start("fraction") < _WORD_BYTES:
        return None
    fraction_start = stamp.start("fraction")
    fractions = np.zeros(row_count, np.int32)
    for position in range(fraction_start, width):
        digits = chars[:, position] - ord("0")
        if digits.max() > 9:
            return None
        if position < fraction_start + _MICROSECOND_DIGITS:
            fractions = 10 * fractions + digits
    # The text before the fraction is compared eight bytes at a time.
    is_new = np.arange(row_count) == 0
    last_word = fraction_start - _WORD_BYTES
    for position in (*range(0, last_word, _WORD_BYTES), last_word):
        words = chars[:, position : position + _WORD_BYTES].view(np.uint64)[:, 0]
        is_new[1:] |= words[1:] != words[:-1]
    missing_digits = max(_MICROSECOND_DIGITS - (width - fraction_start), 0)
    return np.flatnonzero(is_new), fractions * 10.0**missing_digits


def _parse_by_pattern_us(chars: _Chars, date_format: str | None, starts_with_hours: bool) -> Floats:
    """Group the cells by their pattern, which is the cell with every digit set to 0, and parse each group."""
    row_count, width = chars.shape
    digits = chars - ord("0")
    patterns = (chars - digits * (digits < 10).view(np.uint8)).view(f"S{width}")[:, 0]
    if _are_all_equal(patterns):
        return np.zeros(row_count) + _parse_group_us(chars, date_format, starts_with_hours)
    times_us = np.full(row_count, np.nan)
    remaining = np.arange(row_count)
    for _ in range(_MAX_CELL_PATTERNS):
        if not len(remaining):
            break
        in_group = patterns == patterns[0]
        times_us[remaining[in_group]] = _parse_group_us(chars[in_group], date_format, starts_with_hours)
        remaining = remaining[~in_group]
        chars = chars[~in_group]
        patterns = patterns[~in_group]
    return times_us


def _are_all_equal(texts: NDArray[np.bytes_]) -> bool:
    """Compare the texts as bytes, which is much faster than as strings."""
    chars = texts.view(np.uint8)
    return np.array_equal(chars[texts.itemsize :], chars[: -texts.itemsize])


def _parse_group_us(chars: _Chars, date_format: str | None, starts_with_hours: bool) -> Floats | float:
    """Parse cells that share a pattern. A match of the first cell gives the positions of the fields in all."""
    text = chars[0].tobytes().decode("latin-1").rstrip("\0 ")
    chars = chars[:, len(text) - len(text.lstrip()) :]
    cell = text.strip()
    stamp = match_timestamp(cell) or match_timestamp(pad_midnight(cell))
    if not stamp or bool(stamp["date"]) != bool(date_format):
        return np.nan
    has_time = stamp.string == cell
    times_us = _parse_times_of_day_us(chars, stamp, starts_with_hours) if has_time else np.zeros(len(chars))
    if date_format:
        dates = chars[:, slice(*stamp.span("date"))]
        if "year" in stamp.re.groupindex:
            dates = np.hstack([dates, chars[:, stamp.start("year") - 1 : stamp.end("year")]])
        times_us += _parse_where_changed(dates, lambda date: _midnight_us(date, date_format))
    if stamp["offset"]:
        offsets = chars[:, slice(*stamp.span("offset"))]
        times_us -= _parse_where_changed(offsets, lambda offset: _parse_offset_s(offset) * 1e6)
    return times_us


def _parse_times_of_day_us(chars: _Chars, stamp: re.Match[str], starts_with_hours: bool) -> Floats:
    def parse_field(name: str) -> NDArray[np.int32]:
        value = np.zeros(len(chars), np.int32)
        for position in range(*stamp.span(name))[:_MICROSECOND_DIGITS]:
            value *= 10
            value += chars[:, position] - ord("0")
        return value

    hours = parse_field("hours")
    minutes = parse_field("minutes")
    seconds = parse_field("seconds")
    if not stamp["hours"] and starts_with_hours:
        hours, minutes, seconds = minutes, seconds, hours  # The hours were all zero.
    if stamp["am_pm"]:
        hours = hours % 12 + _pm_hours(stamp)
    if "days" in stamp.re.groupindex:
        hours += 24 * parse_field("days")
    starts_with_minutes = not stamp["hours"] and not starts_with_hours
    is_valid = ((minutes < 60) | starts_with_minutes) & (seconds <= 60)
    missing_digits = max(_MICROSECOND_DIGITS - len(stamp["fraction"] or ""), 0)
    fraction_us = parse_field("fraction") * 10.0**missing_digits
    return np.where(is_valid, (hours * 3600 + minutes * 60 + seconds) * 1e6 + fraction_us, np.nan)


def _parse_where_changed(chars: _Chars, parse: Callable[[str], float]) -> Floats | float:
    """Parse a field that seldom changes, such as the date, only in the rows where it does."""
    texts = chars.view(f"S{chars.shape[1]}")[:, 0].copy()
    if _are_all_equal(texts):
        return parse(texts[0].decode("latin-1"))
    starts = np.flatnonzero(np.append(True, texts[1:] != texts[:-1]))
    values = [parse(text.decode("latin-1")) for text in texts[starts].tolist()]
    return np.repeat(values, np.diff(starts, append=len(texts)))


def _midnight_us(date: str, date_format: str) -> float:
    day = parse_date(date, date_format)
    return float(datetime_to_us(day)) if day else np.nan
