"""Finds the order of a date's fields. A spelling names them as strftime does, with M%m for a month by name."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise

from neurobeat_streaming.readers.clock import YEARS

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
