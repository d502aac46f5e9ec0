"""How a text table writes its times."""

from collections.abc import Sequence
from dataclasses import dataclass

from neurobeat_streaming.readers.clock import DAY_US
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.options import DATES_ADVICE, ReadOptions
from neurobeat_streaming.readers.tables.time_units import Scale, is_utc, unit_us_of
from neurobeat_streaming.readers.tables.timing import RowError, Timing
from neurobeat_streaming.readers.text.stamps import date_spelling, is_ambiguous, stamp_of, with_time

_HOUR_US = DAY_US // 24


@dataclass(frozen=True)
class TimeCells:
    """`places` are a column of times, perhaps after one of dates. They hold numbers if there is a `scale`."""

    places: list[int]
    scale: Scale | None = None
    spelling: str | None = None
    starts_with_hours: bool = True


def text_times(
    places: list[int], heading: str, samples: Sequence[list[list[str]]], options: ReadOptions
) -> tuple[TimeCells, Timing]:
    """`samples` are runs of rows, which together reach the file's end. Raises RowError."""
    cells = [with_time(" ".join(row[place] for place in places)) for rows in samples for row in rows]
    if not (stamp := next(filter(None, map(stamp_of, cells)), None)):
        raise RowError("its times are in no known spelling. Write them as 2026-01-05 08:00:00.")
    if not stamp["date"]:
        has_hours = bool(stamp["hours"] or stamp["half"]) or (not stamp["fraction"] and _has_hours(heading, options))
        timing = Timing("text", has_clock=False, wrap_us=DAY_US if has_hours else _HOUR_US)
        return TimeCells(places, starts_with_hours=has_hours), timing
    if not (spelling := date_spelling(cells, options.dates)):
        if is_ambiguous(cells):
            raise RowError(
                f"nothing shows whether {quoted(stamp['date'])} has its day or its month first. {DATES_ADVICE}"
            )
        raise RowError("its dates are in no known spelling. Write them as 2026-01-05.")
    is_local = not stamp["offset"] and not is_utc(heading)
    return TimeCells(places, spelling=spelling), Timing("text", has_clock=True, is_local=is_local)


def _has_hours(heading: str, options: ReadOptions) -> bool:
    unit_us = unit_us_of(options.unit_for(heading or "1"))
    if not unit_us and not any(form in heading.casefold() for form in ("h:mm", "m:ss")):
        advice = f"Give --unit {heading or '1'}=h or =min, for the first of them."
        raise RowError(f"its times have two fields, which may be hours and minutes or minutes and seconds. {advice}")
    return unit_us == _HOUR_US if unit_us else "h:mm" in heading.casefold()
