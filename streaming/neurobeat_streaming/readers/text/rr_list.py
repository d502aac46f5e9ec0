"""A column of RR intervals. A time column, often coarsely rounded, only dates the list and shows its gaps."""

from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.beats import beat_part
from neurobeat_streaming.readers.clock import EXCEL_1970, TIME_UNITS_US, utc_us, zone_notes
from neurobeat_streaming.readers.errors import counted, refusal
from neurobeat_streaming.readers.options import DATES_ADVICE, ReadOptions, zone_of
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.tables.newest_first import falls
from neurobeat_streaming.readers.text.beat_times import UNIT_NAMES, check_rising, unix_time_us
from neurobeat_streaming.readers.text.headings import Heading, Holds, heading_of
from neurobeat_streaming.readers.text.layout import Column, Kind
from neurobeat_streaming.readers.text.shapes import interval_unit_s
from neurobeat_streaming.readers.text.stamps import has_date, has_zone, spelling_notes
from neurobeat_streaming.readers.text.table import Table

_TIME_UNITS_S = [size_us / SECOND_US for size_us in TIME_UNITS_US.values()]
_SERIAL_DAYS = (33_000, 72_000)  # From 1990 to 2097.
_LEAST_GAP_S = 0.15
_LEAST_STAMPED_GAP_S = 3.0  # Loggers stamp intervals as they arrive, a few at a time.

Rows = NDArray[np.intp]


def open_rr_list(table: Table, column: int, heading: Heading, clocks: list[int], options: ReadOptions) -> Source:
    _check_oldest_first(table)
    values = table.rows.column(column)
    rows = np.flatnonzero(np.isfinite(values) & (values != 0))
    unit_s = _unit_s(table, values[rows], rows, heading)
    rr_s = values[rows] * unit_s
    notes = [] if heading.unit_s else [f"Its values were taken as RR intervals in {UNIT_NAMES[unit_s]}."]
    if spare := len(values) - len(rows):
        notes.append(f"Left out as empty or zero: {counted(spare, 'interval')}.")
    clock_us = None
    if clocks and len(rows) > 2:
        clock, time_unit_s, times_s = _times_s(table, clocks, rows, rr_s)
        if is_serial := time_unit_s == 86_400 and _SERIAL_DAYS[0] < times_s[0] / time_unit_s < _SERIAL_DAYS[1]:
            times_s = _from_serial_days(times_s, options)
        start_s, rr_s, gap_notes = _with_gaps(table, table.layout.columns[clock], times_s, rows, rr_s)
        clock_us, clock_notes = _clock(table.layout.columns[clock], start_s, options)
        notes += gap_notes + (zone_notes(options) if is_serial else clock_notes)
    notes += _unused(table, {column, *clocks}, options)
    part = beat_part(table.path, np.cumsum(np.append(0.0, rr_s)))
    return Source(table.path, "RR list", [part], part.duration_us - 1, [*notes, *table.notes], clock_us)


def _check_oldest_first(table: Table) -> None:
    for index, column in enumerate(table.layout.columns):
        is_time = column.kind is Kind.STAMP or heading_of(column.heading).holds is Holds.TIMES
        if is_time and falls(table.rows.column(index, 0, 1000)):
            raise refusal(table.path, "its newest beat comes first. Save it with its oldest row first.")


def _unit_s(table: Table, values: Floats, rows: Rows, heading: Heading) -> float:
    if not len(values):
        raise refusal(table.path, "its RR column holds no intervals. Check that it was saved whole.")
    if np.any(values < 0):
        raise table.refusal_at(int(rows[np.argmax(values < 0)]), "an interval cannot be negative. Fix or remove it.")
    usual, unit_s = float(np.median(values)), interval_unit_s(values)
    if unit_s is None or (heading.unit_s or unit_s) != unit_s:
        units = UNIT_NAMES[heading.unit_s] if heading.unit_s else "s or ms"
        raise refusal(table.path, f"its values are near {usual:g}, which is no RR interval in {units}. Check the unit.")
    # A few long values are pauses in the recording. Many, or very short ones, are another unit.
    long, short = values > 300 * usual, (values < usual / 300) & (values % 1 > 0)
    odd = (short & (unit_s < 1)) | (long & (long.sum() > max(3, len(values) / 100)))
    if odd.any():
        reason = f"{values[odd.argmax()]:g} is not in the unit of the other intervals, which are near {usual:g}"
        raise table.refusal_at(int(rows[odd.argmax()]), f"{reason}. Use one unit, with no thousands mark.")
    return unit_s


def _with_gaps(
    table: Table, clock: Column, times_s: Floats, rows: Rows, rr_s: Floats
) -> tuple[float, Floats, list[str]]:
    """When the first interval starts, and the intervals with one more wherever the times jump."""
    is_stamped = clock.kind is Kind.STAMP or unix_time_us(times_s[0]) is not None
    check_rising(table, times_s, rows, _LEAST_STAMPED_GAP_S if is_stamped else _LEAST_GAP_S)
    # A row's time may be that of the start or of the end of its interval.
    at_end, at_start = np.diff(times_s) - rr_s[1:], np.diff(times_s) - rr_s[:-1]
    marks_end = np.abs(at_end).clip(max=0.1).sum() <= np.abs(at_start).clip(max=0.1).sum()
    unexplained_s = at_end if marks_end else at_start
    gaps = np.flatnonzero(unexplained_s > (_LEAST_STAMPED_GAP_S if is_stamped else _rounding_s(times_s, unexplained_s)))
    note = f"Its times show {counted(len(gaps), 'gap')}, {unexplained_s[gaps].sum():,.1f} s in all, kept as such."
    start_s = float(times_s[0] - rr_s[0] * marks_end)
    return start_s, np.insert(rr_s, gaps + 1, unexplained_s[gaps]), [note] if len(gaps) else []


def _times_s(table: Table, clocks: list[int], rows: Rows, rr_s: Floats) -> tuple[int, float, Floats]:
    """The first time column that keeps pace with the intervals in some unit."""
    lag = min(16, len(rows) - 1)
    beats_s = np.cumsum(rr_s)
    for clock in clocks:
        times = table.rows.column(clock)[rows]
        if (missing := np.isnan(times)).any():
            raise table.refusal_at(int(rows[missing.argmax()]), "the time is missing. Fix or remove the row.")
        pace = np.median((times[lag:] - times[:-lag]) / (beats_s[lag:] - beats_s[:-lag]).clip(min=1e-9))
        if unit_s := next((unit_s for unit_s in _TIME_UNITS_S if 0.85 < pace * unit_s < 2.5), None):
            return clock, unit_s, times * unit_s
    reason = f"the times in column {clocks[0] + 1} do not keep pace with the intervals, so a row is not a beat"
    raise refusal(table.path, f"{reason}. Use the list as it was before any resampling, or remove that column.")


def _from_serial_days(times_s: Floats, options: ReadOptions) -> Floats:
    """They are local, and start in 1899."""
    walls_us, zone = (
        np.rint((times_s.clip(0, _SERIAL_DAYS[1] * 86_400) - EXCEL_1970 * 86_400) * SECOND_US).astype(int).tolist(),
        zone_of(options),
    )
    times_us = accumulate(
        walls_us[1:], lambda latest, wall: utc_us(wall, zone, latest), initial=utc_us(walls_us[0], zone)
    )
    return np.array([time_us / SECOND_US for time_us in times_us])


def _rounding_s(times_s: Floats, unexplained_s: Floats) -> Floats:
    """The largest jump that rounding explains. Rounding also steps back, which a gap never does."""
    is_coarse = (times_s[1:] % 1 == 0) & (times_s[:-1] % 1 == 0)
    back_s = 0.0 if is_coarse.all() else -np.quantile(unexplained_s[~is_coarse], 0.01)
    return np.where(is_coarse, 1.0, 0.0) + max(_LEAST_GAP_S, 2 * back_s)


def _clock(clock: Column, start_s: float, options: ReadOptions) -> tuple[int | None, list[str]]:
    if clock.date_spelling:
        notes = spelling_notes(clock.example, clock.date_spelling, options.dates)
        return round(start_s * SECOND_US), notes + ([] if has_zone(clock.example) else zone_notes(options))
    if has_date(clock.example):
        return None, [f"Its dates can be read in more than one way, and went unused. {DATES_ADVICE}"]
    return unix_time_us(start_s), []


def _unused(table: Table, used: set[int], options: ReadOptions) -> list[str]:
    numbers = [
        str(index + 1)
        for index, column in enumerate(table.layout.columns)
        if index not in used and column.kind is not Kind.EMPTY
    ]
    notes = [f"Not used, as beats are judged by their timing: column {', '.join(numbers)}."] if numbers else []
    return notes + (["It holds beats, so --rate was not used."] if options.rate_hz else [])
