"""Tells a waveform from a list of intervals. Their range cannot: an ECG may sit near 0.8 mV or 1024 counts.

A column of beat times, in s, in ms or as sample numbers.

A column of RR intervals. A time column, often coarsely rounded, only dates the list and shows its gaps.

The tables that `analyze` and `export` write, apart from the trends, which are an ordinary table of signals.
"""

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import counted, read_error
from neurobeat_streaming.readers.options import DATES_ADVICE, ReadOptions, zone_of
from neurobeat_streaming.readers.source import USUAL_RR_S, Source, beat_part
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer
from neurobeat_streaming.readers.tabular.cells import Heading, Holds, heading_of
from neurobeat_streaming.readers.tabular.datetimes import has_date, has_zone, spelling_notes
from neurobeat_streaming.readers.tabular.list_parser import NOT_A_BEAT, Table
from neurobeat_streaming.readers.tabular.sniff import Column, Kind
from neurobeat_streaming.readers.tabular.time_axis import falls
from neurobeat_streaming.readers.timezones import EXCEL_1970, TIME_UNITS_US, UNIX_TIMES_S, utc_us, zone_notes

_EXCERPTS = 9
_EXCERPT_VALUES = 8192
_FEWEST_VALUES = 150
# Means of a few values take noise and mains hum out of an ECG, but also smooth RR, so they must clear a higher bar.
_BARS = {1: 1.35, 2: 1.55, 5: 1.55}


def excerpts_of(rows: SpillBuffer, column: int) -> list[Floats]:
    """Runs of values from all over a column, without the missing ones."""
    starts = np.unique(np.linspace(0, max(len(rows) - _EXCERPT_VALUES, 0), _EXCERPTS).astype(int))
    runs = (rows.column(column, start, start + _EXCERPT_VALUES) for start in starts)
    return [run[np.isfinite(run)] for run in runs]


def interval_unit_s(values: Floats) -> float | None:
    """The unit, s or ms, in which these would be heartbeat intervals."""
    if not len(values := values[values != 0]) or np.mean(values < 0) > 0.02:
        return None
    return next((unit for unit in (1.0, 1e-3) if USUAL_RR_S[0] <= np.median(values) * unit <= USUAL_RR_S[1]), None)


def keeps_rising(excerpts: list[Floats]) -> bool:
    steps = np.concatenate([np.diff(excerpt) for excerpt in excerpts])
    return bool(len(steps) and np.mean(steps < 0) < 0.02 and np.mean(steps > 0) > 0.25)


def is_waveform(excerpts: list[Floats]) -> bool | None:
    """None where the values are too few or too flat to tell."""
    judged = [excerpt for excerpt in excerpts if len(excerpt) >= _FEWEST_VALUES and np.ptp(excerpt) > 0]
    votes = [any(_has_complexes(_means(excerpt, size), bar) for size, bar in _BARS.items()) for excerpt in judged]
    return sum(votes) >= len(votes) / 2 if votes else None


def _means(values: Floats, size: int) -> Floats:
    means: Floats = values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
    return means


def _has_complexes(values: Floats, bar: float) -> bool:
    """An ECG makes its changes in short bursts, which run one way for several samples or which recur on time.

    RR intervals change all the time, or else by single odd beats, where each step is undone by the next.
    """
    if len(values) < _FEWEST_VALUES:
        return False
    slopes = _without_outliers(values[2:] - values[:-2])
    if not (energy := np.sort(slopes**2)).any():
        return False
    burstiness = energy[-len(energy) // 10 :].sum() / energy.sum()
    if _correlations(_without_outliers(np.diff(values)))[1] + 1.5 * burstiness > bar:
        return True
    recurs = _recurrence(slopes) > 0.3 + 5 / np.sqrt(len(values))
    return bool(recurs and burstiness > 0.35 and _correlations(values)[1] > 0.5)


def _without_outliers(values: Floats) -> Floats:
    limit = float(np.quantile(np.abs(values), 0.99))
    return np.clip(values, -limit, limit)


def _recurrence(slopes: Floats) -> float:
    correlations = _correlations(np.convolve(np.abs(slopes), np.ones(8), "valid"))
    return float(correlations[max(int(np.argmax(correlations < 0)), 20) : len(slopes) // 2].max(initial=0))


def _correlations(values: Floats) -> Floats:
    size = 1 << (len(values) - 1).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(values - values.mean(), 2 * size)) ** 2)[: len(values)]
    return products / products[0] if products[0] > 0 else products


UNIT_NAMES = {1.0: "s", 1e-3: "ms"}

_LONGEST_LEAD_IN_S = 10.0
# Whole numbers that step by less are more likely to count samples than to be a heart over 150 a minute.
_SHORTEST_SURE_MS = 400


def open_beat_times(table: Table, column: int, heading: Heading, options: ReadOptions) -> Source:
    values = table.rows.column(column)
    rows = np.flatnonzero(np.isfinite(values) & ~_other_marks(table))
    if len(rows) < 2:
        raise read_error(table.path, "it holds fewer than two beats. Check that it was saved whole.")
    check_rising(table, values[rows], rows)
    unit_s, notes = _unit_s(table, values[rows], heading, options)
    times_s = values[rows] * unit_s
    origin_s = 0.0 if 0 <= times_s[0] <= _LONGEST_LEAD_IN_S else float(times_s[0])
    part = beat_part(table.path, times_s - origin_s)
    clock_us = unix_time_us(origin_s)
    if origin_s and clock_us is None:
        notes.append(f"Time is counted from its first beat, at {origin_s:g} s.")
    if spare := len(values) - 1 - np.count_nonzero(np.diff(times_s)):
        notes.append(f"Left out as empty, repeated or not a beat: {counted(int(spare), 'row')}.")
    elapsed_us = round(origin_s * SECOND_US)
    return Source(table.path, "beat times", [part], part.duration_us - 1, [*notes, *table.notes], clock_us, elapsed_us)


def unix_time_us(time_s: float) -> int | None:
    return round(time_s * SECOND_US) if UNIX_TIMES_S[0] < time_s < UNIX_TIMES_S[1] else None


def check_rising(table: Table, times: Floats, rows: NDArray[np.intp], slack: float = 0.0) -> None:
    if len(back := np.flatnonzero(np.diff(times) < -slack)):
        reason = "the time is earlier than in the row before. Put the rows in order, or split the file here."
        raise table.refusal_at(int(rows[back[0] + 1]), reason)


def _other_marks(table: Table) -> NDArray[np.bool_]:
    marks = np.zeros(len(table.rows), np.bool_)
    for index, column in enumerate(table.layout.columns):
        if column.kind is Kind.TEXT:
            marks |= table.rows.column(index) == NOT_A_BEAT
    return marks


def _unit_s(table: Table, times: Floats, heading: Heading, options: ReadOptions) -> tuple[float, list[str]]:
    steps = np.diff(times)
    unit_s = interval_unit_s(steps)
    may_be_samples = not heading.unit_s and unit_s != 1.0 and bool(np.all(times == np.round(times)))
    if may_be_samples and options.rate_hz and interval_unit_s(steps / options.rate_hz) == 1.0:
        return 1 / options.rate_hz, [f"Its values were taken as the sample numbers of beats at {options.rate_hz:g} Hz."]
    if may_be_samples and (heading.holds is Holds.SAMPLE_NUMBERS or 20 < np.median(steps) < _SHORTEST_SURE_MS):
        advice = "Give --rate if they are sample numbers, or add 'time_ms' as the first line."
        raise read_error(table.path, f"its values rise like beat times, in a unit that is not plain. {advice}")
    if unit_s is None or (heading.unit_s or unit_s) != unit_s:
        units = UNIT_NAMES[heading.unit_s] if heading.unit_s else "s or ms"
        reason = f"its values rise by {np.median(steps):g} a row, which is not a heartbeat in {units}"
        raise read_error(table.path, f"{reason}. Check the column and its unit.")
    notes = [] if heading.unit_s else [f"Its values were taken as beat times in {UNIT_NAMES[unit_s]}."]
    return unit_s, notes + (["It holds beats, so --rate was not used."] if options.rate_hz else [])


_TIME_UNITS_S = [size_us / SECOND_US for size_us in TIME_UNITS_US.values()]
_SERIAL_DAYS = (33_000, 72_000)  # From 1990 to 2097.
_LEAST_GAP_S = 0.15
_LEAST_STAMPED_GAP_S = 3.0  # Loggers stamp intervals as they arrive, a few at a time.

Rows = NDArray[np.intp]


def open_rr_list(table: Table, column: int, heading: Heading, clocks: list[int], options: ReadOptions) -> Source:
    _check_oldest_first(table)
    values = table.rows.column(column)
    rows = np.flatnonzero(np.isfinite(values) & (values != 0))
    unit_s = _rr_list_unit_s(table, values[rows], rows, heading)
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
            raise read_error(table.path, "its newest beat comes first. Save it with its oldest row first.")


def _rr_list_unit_s(table: Table, values: Floats, rows: Rows, heading: Heading) -> float:
    if not len(values):
        raise read_error(table.path, "its RR column holds no intervals. Check that it was saved whole.")
    if np.any(values < 0):
        raise table.refusal_at(int(rows[np.argmax(values < 0)]), "an interval cannot be negative. Fix or remove it.")
    usual, unit_s = float(np.median(values)), interval_unit_s(values)
    if unit_s is None or (heading.unit_s or unit_s) != unit_s:
        units = UNIT_NAMES[heading.unit_s] if heading.unit_s else "s or ms"
        raise read_error(
            table.path, f"its values are near {usual:g}, which is no RR interval in {units}. Check the unit."
        )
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
    raise read_error(table.path, f"{reason}. Use the list as it was before any resampling, or remove that column.")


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


_FARTHEST_S = 3e10
_BEATS = ["time", "elapsed_s", "rr_ms", "status"]
_RESULTS = (
    ["time", "elapsed_s", "beats", "d"],
    ["time", "elapsed_s", "kind", "priority"],
    ["time", "elapsed_s", "kind", "note"],
)


def is_own_beats(path: Path, headings: Sequence[str]) -> bool:
    """Refuses a table of windows, alerts or events, whose uneven rows would pass for a trend."""
    names = [heading.strip().casefold() for heading in headings]
    if names[:4] in _RESULTS:
        raise read_error(path, "it is a table of results, and no recording. Name the table of beats or of trends.")
    return names == _BEATS


def open_own_beats(path: Path, times_s: Floats, elapsed_s: Floats) -> Source:
    """By their times, since `rr_ms` was repaired. `times_s` counts from 1970, and is NaN if there is no clock."""
    if len(rows := np.flatnonzero(np.abs(elapsed_s) < _FARTHEST_S)) < 2:
        raise read_error(path, "it holds fewer than two beats. Check that it was saved whole.")
    first = rows[elapsed_s[rows].argmin()]
    has_clock = bool(abs(times_s[first]) < _FARTHEST_S)
    part = beat_part(path, elapsed_s[rows] - elapsed_s[first])
    clock_us, elapsed_us = (
        (round(times_s[first] * SECOND_US), 0) if has_clock else (None, round(elapsed_s[first] * SECOND_US))
    )
    return Source(path, "table of beats", [part], part.duration_us - 1, [], clock_us, elapsed_us)
