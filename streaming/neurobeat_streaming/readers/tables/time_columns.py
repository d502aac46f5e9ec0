"""How a text table writes its times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.clock import DAY_US, EXCEL_1970
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.options import DATES_ADVICE, ReadOptions
from neurobeat_streaming.readers.tables.stamp_cells import stamps_us
from neurobeat_streaming.readers.tables.time_units import Scale, is_utc, unit_us_of
from neurobeat_streaming.readers.tables.timing import RowError, Timing
from neurobeat_streaming.readers.text.stamps import date_spelling, is_ambiguous, spelling_notes, stamp_of, with_time

_HOUR_US = DAY_US // 24


@dataclass(frozen=True)
class TimeCells:
    """The places of a time, or of a date and a time. Each holds text or a number, and together they add up."""

    texts: list[int]
    numbers: list[int]
    scale: Scale
    spelling: str | None = None
    starts_with_hours: bool = True

    @property
    def places(self) -> list[int]:
        return self.texts + self.numbers

    def stamps_us(self, numbers: Sequence[Floats], texts: NDArray[np.bytes_] | None) -> Floats:
        """From each column of numbers, and from the texts of each row as one. NaN where there is no time."""
        parts = [self.scale.stamps_us(reduce(np.add, numbers))] if numbers else []
        if texts is not None:
            parts.append(stamps_us(texts, self.spelling, starts_with_hours=self.starts_with_hours))
        return reduce(np.add, parts)


def joined(row: Sequence[str], places: list[int]) -> str:
    return " ".join([row[place] for place in places]).strip()


def text_times(
    texts: list[int], numbers: list[int], heading: str, rows: list[list[str]], options: ReadOptions
) -> tuple[TimeCells, Timing, list[str]]:
    """`numbers` may place a serial date, or a time as part of a day. `rows` reach the file's end. Raises RowError."""
    cells = [with_time(joined(row, texts)) for row in rows]
    if not (stamp := next(filter(None, map(stamp_of, cells)), None)):
        raise RowError("its times are in no known spelling. Write them as 2026-01-05 08:00:00.")
    is_local = not stamp["offset"] and not is_utc(heading)
    if not stamp["date"] and numbers:
        return TimeCells(texts, numbers, Scale(DAY_US, EXCEL_1970)), Timing("text", True, is_local), []
    if not stamp["date"]:
        has_hours = bool(stamp["hours"] or stamp["half"]) or (not stamp["fraction"] and _has_hours(heading, options))
        timing = Timing("text", has_clock=False, wrap_us=DAY_US if has_hours else _HOUR_US)
        return TimeCells(texts, [], Scale(), starts_with_hours=has_hours), timing, []
    if not (spelling := date_spelling(cells, options.dates)):
        if is_ambiguous(cells):
            raise RowError(
                f"nothing shows whether {quoted(stamp['date'])} has its day or its month first. {DATES_ADVICE}"
            )
        raise RowError("its dates are in no known spelling. Write them as 2026-01-05.")
    timing = Timing("days" if numbers else "text", has_clock=True, is_local=is_local)
    notes = spelling_notes(stamp.string, spelling, options.dates)
    return TimeCells(texts, numbers, Scale(DAY_US), spelling), timing, notes


def _has_hours(heading: str, options: ReadOptions) -> bool:
    unit_us = unit_us_of(options.unit_for(heading or "1"))
    if not unit_us and not any(form in heading.casefold() for form in ("h:mm", "m:ss")):
        advice = f"Give --unit {heading or '1'}=h or =min, for the first of them."
        raise RowError(f"its times have two fields, which may be hours and minutes or minutes and seconds. {advice}")
    return unit_us == _HOUR_US if unit_us else "h:mm" in heading.casefold()
