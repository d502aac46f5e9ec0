"""Lists of beats: a column of RR intervals, a column of beat times, or the beats table that neurobeat itself writes.

Beside RR intervals, a time column is often coarsely rounded. It only dates the list and shows its gaps.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import DAY_S, SECOND_US, Floats
from neurobeat_streaming.readers.errors import format_count, read_error
from neurobeat_streaming.readers.options import DATES_ADVICE, ReadOptions, resolve_timezone
from neurobeat_streaming.readers.source import PLAUSIBLE_RR_S, SourceFile, make_beat_part
from neurobeat_streaming.readers.tabular.cells import ColumnContent, ColumnHeading, parse_heading
from neurobeat_streaming.readers.tabular.datetimes import date_format_notes, has_date, has_zone
from neurobeat_streaming.readers.tabular.list_rows import NOT_A_BEAT, ParsedList
from neurobeat_streaming.readers.tabular.sample_rate import RowIndices
from neurobeat_streaming.readers.tabular.sniff import ColumnType, TextColumn
from neurobeat_streaming.readers.tabular.time_axis import is_descending
from neurobeat_streaming.readers.timezones import (
    EXCEL_SERIAL_1970,
    TIME_UNITS_US,
    UNIX_TIME_RANGE_S,
    wall_to_utc_us,
    zone_notes,
)

_UNIT_NAMES = {1.0: "s", 1e-3: "ms"}
_TIME_UNITS_S = [unit_us / SECOND_US for unit_us in TIME_UNITS_US.values()]
_MIN_SERIAL_DAY = 33_000  # In 1990.
_MAX_SERIAL_DAY = 72_000  # In 2097.
_MAX_TIME_S = 3e10

_MIN_GAP_S = 0.15
_MIN_TIMESTAMP_GAP_S = 3.0  # Loggers timestamp the intervals as they arrive, a few at a time.
_OTHER_UNIT_RATIO = 300
_MAX_LEAD_IN_S = 10.0
# Integers that step by less than this are more likely sample numbers than the times of a heart over 150 bpm.
_MIN_CERTAIN_STEP_MS = 400

_BEATS_HEADINGS = ["time", "elapsed_s", "rr_ms", "status"]
_RESULT_HEADINGS = (
    ["time", "elapsed_s", "beats", "d"],
    ["time", "elapsed_s", "kind", "priority"],
    ["time", "elapsed_s", "kind", "note"],
)
_TOO_FEW_BEATS_REASON = "it holds fewer than two beats. Check that it was saved whole."
_RATE_UNUSED_NOTE = "It holds beats, so --rate was not used."


def open_rr_list(
    parsed: ParsedList, column: int, heading: ColumnHeading, time_columns: list[int], options: ReadOptions
) -> SourceFile:
    """Read a column of RR intervals. The first of `time_columns` that agrees with them gives the clock and the gaps."""
    _check_oldest_first(parsed)
    values = parsed.rows.column(column)
    rows = np.flatnonzero(np.isfinite(values) & (values != 0))
    unit_s = _rr_unit_s(parsed, values[rows], rows, heading)
    rr_s = values[rows] * unit_s
    notes = [] if heading.unit_s else [f"Its values were taken as RR intervals in {_UNIT_NAMES[unit_s]}."]
    if dropped := len(values) - len(rows):
        notes.append(f"Left out as empty or zero: {format_count(dropped, 'interval')}.")

    clock_us = None
    if time_columns and len(rows) > 2:
        index, time_unit_s, times_s = _choose_time_column(parsed, time_columns, rows, rr_s)
        time_column = parsed.layout.columns[index]
        is_serial = time_unit_s == DAY_S and _MIN_SERIAL_DAY < times_s[0] / time_unit_s < _MAX_SERIAL_DAY
        if is_serial:
            times_s = _serial_to_unix_s(times_s, options)
        start_s, rr_s, gap_notes = _insert_gaps(parsed, time_column, times_s, rows, rr_s)
        clock_us, clock_notes = _start_clock_us(time_column, start_s, options)
        notes += gap_notes
        notes += zone_notes(options) if is_serial else clock_notes

    notes += _unused_column_notes(parsed, {column, *time_columns})
    if options.rate_hz:
        notes.append(_RATE_UNUSED_NOTE)
    part = make_beat_part(parsed.path, np.cumsum(np.append(0.0, rr_s)))
    return SourceFile(parsed.path, "RR list", [part], part.duration_us - 1, [*notes, *parsed.notes], clock_us)


def open_beat_times(parsed: ParsedList, column: int, heading: ColumnHeading, options: ReadOptions) -> SourceFile:
    """Read a column of beat times in s, in ms or as sample numbers."""
    values = parsed.rows.column(column)
    rows = np.flatnonzero(np.isfinite(values) & ~_non_beat_mask(parsed))
    if len(rows) < 2:
        raise read_error(parsed.path, _TOO_FEW_BEATS_REASON)
    _check_ascending(parsed, values[rows], rows)
    unit_s, notes = _beat_time_unit_s(parsed.path, values[rows], heading, options)
    times_s = values[rows] * unit_s
    origin_s = 0.0 if 0 <= times_s[0] <= _MAX_LEAD_IN_S else float(times_s[0])
    part = make_beat_part(parsed.path, times_s - origin_s)
    clock_us = _as_unix_time_us(origin_s)
    if origin_s and clock_us is None:
        notes.append(f"Time is counted from its first beat, at {origin_s:g} s.")
    if dropped := len(values) - 1 - np.count_nonzero(np.diff(times_s)):
        notes.append(f"Left out as empty, repeated or not a beat: {format_count(int(dropped), 'row')}.")
    notes += parsed.notes
    return SourceFile(
        parsed.path, "beat times", [part], part.duration_us - 1, notes, clock_us, round(origin_s * SECOND_US)
    )


def is_beats_export(path: Path, headings: Sequence[str]) -> bool:
    """Whether the headings are those of the beats table that `analyze` and `export` write.

    Raise ReadError for their tables of windows, alerts and events, whose uneven rows would pass for a trend.
    """
    names = [heading.strip().casefold() for heading in headings]
    if names[:4] in _RESULT_HEADINGS:
        raise read_error(path, "it is a table of results, and no recording. Name the table of beats or of trends.")
    return names == _BEATS_HEADINGS


def open_beats_export(path: Path, times_s: Floats, elapsed_s: Floats) -> SourceFile:
    """Read an exported beats table by its times, because its `rr_ms` column has been corrected.

    `times_s` counts from 1970, and is NaN if the table has no clock.
    """
    rows = np.flatnonzero(np.abs(elapsed_s) < _MAX_TIME_S)
    if len(rows) < 2:
        raise read_error(path, _TOO_FEW_BEATS_REASON)
    first = rows[elapsed_s[rows].argmin()]
    part = make_beat_part(path, elapsed_s[rows] - elapsed_s[first])
    has_clock = abs(times_s[first]) < _MAX_TIME_S
    clock_us = round(times_s[first] * SECOND_US) if has_clock else None
    elapsed_us = 0 if has_clock else round(elapsed_s[first] * SECOND_US)
    return SourceFile(path, "table of beats", [part], part.duration_us - 1, [], clock_us, elapsed_us)


def interval_unit_s(values: Floats) -> float | None:
    """Return the unit, 1 s or 1 ms, in which the values would be RR intervals. Return None if they are in neither."""
    values = values[values != 0]
    if not len(values) or np.mean(values < 0) > 0.02:
        return None
    median = np.median(values)
    return next((unit_s for unit_s in _UNIT_NAMES if PLAUSIBLE_RR_S[0] <= median * unit_s <= PLAUSIBLE_RR_S[1]), None)


def _check_oldest_first(parsed: ParsedList) -> None:
    for index, column in enumerate(parsed.layout.columns):
        holds_times = column.type is ColumnType.TIMESTAMP or parse_heading(column.heading).holds is ColumnContent.TIMES
        if holds_times and is_descending(parsed.rows.column(index, 0, 1000)):
            raise read_error(parsed.path, "its newest beat comes first. Save it with its oldest row first.")


def _check_ascending(parsed: ParsedList, times: Floats, rows: RowIndices, tolerance: float = 0.0) -> None:
    steps_back = np.flatnonzero(np.diff(times) < -tolerance)
    if len(steps_back):
        reason = "the time is earlier than in the row before. Put the rows in order, or split the file here."
        raise parsed.error_at(int(rows[steps_back[0] + 1]), reason)


def _expected_unit_name(heading: ColumnHeading) -> str:
    return _UNIT_NAMES[heading.unit_s] if heading.unit_s else "s or ms"


def _rr_unit_s(parsed: ParsedList, values: Floats, rows: RowIndices, heading: ColumnHeading) -> float:
    """Return the unit of a column of RR intervals, and check that all of them are in it."""
    if not len(values):
        raise read_error(parsed.path, "its RR column holds no intervals. Check that it was saved whole.")
    if np.any(values < 0):
        raise parsed.error_at(int(rows[np.argmax(values < 0)]), "an interval cannot be negative. Fix or remove it.")
    median = float(np.median(values))
    unit_s = interval_unit_s(values)
    if unit_s is None or heading.unit_s not in (None, unit_s):
        reason = f"its values are near {median:g}, which is no RR interval in {_expected_unit_name(heading)}"
        raise read_error(parsed.path, f"{reason}. Check the unit.")
    # A few long values are pauses in the recording. Many long ones, or any very short one, are in another unit.
    is_long = values > _OTHER_UNIT_RATIO * median
    is_short = (values < median / _OTHER_UNIT_RATIO) & (values % 1 > 0)
    has_many_long = is_long.sum() > max(3, len(values) / 100)
    in_other_unit = (is_short & (unit_s < 1)) | (is_long & has_many_long)
    if in_other_unit.any():
        first = in_other_unit.argmax()
        reason = f"{values[first]:g} is not in the unit of the other intervals, which are near {median:g}"
        raise parsed.error_at(int(rows[first]), f"{reason}. Use one unit, with no thousands mark.")
    return unit_s


def _choose_time_column(
    parsed: ParsedList, time_columns: list[int], rows: RowIndices, rr_s: Floats
) -> tuple[int, float, Floats]:
    """Find the first time column that advances as the intervals do. Return its index, its unit and its times in s."""
    lag = min(16, len(rows) - 1)
    beats_s = np.cumsum(rr_s)
    for index in time_columns:
        times = parsed.rows.column(index)[rows]
        is_missing = np.isnan(times)
        if is_missing.any():
            raise parsed.error_at(int(rows[is_missing.argmax()]), "the time is missing. Fix or remove the row.")
        units_per_s = np.median((times[lag:] - times[:-lag]) / (beats_s[lag:] - beats_s[:-lag]).clip(min=1e-9))
        for unit_s in _TIME_UNITS_S:
            if 0.85 < units_per_s * unit_s < 2.5:
                return index, unit_s, times * unit_s
    reason = f"the times in column {time_columns[0] + 1} do not keep pace with the intervals, so a row is not a beat"
    raise read_error(parsed.path, f"{reason}. Use the list as it was before any resampling, or remove that column.")


def _serial_to_unix_s(times_s: Floats, options: ReadOptions) -> Floats:
    """Convert local times that count from 1899, as a spreadsheet's serial days do, to Unix times."""
    local_s = times_s.clip(0, _MAX_SERIAL_DAY * DAY_S) - EXCEL_SERIAL_1970 * DAY_S
    first_us, *later_us = np.rint(local_s * SECOND_US).astype(int).tolist()
    zone = resolve_timezone(options)
    times_us = [wall_to_utc_us(first_us, zone)]
    for local_us in later_us:
        times_us.append(wall_to_utc_us(local_us, zone, times_us[-1]))
    return np.array([time_us / SECOND_US for time_us in times_us])


def _insert_gaps(
    parsed: ParsedList, time_column: TextColumn, times_s: Floats, rows: RowIndices, rr_s: Floats
) -> tuple[float, Floats, list[str]]:
    """Insert an interval wherever the times jump. Return the start of the first interval, the intervals and notes."""
    are_timestamps = time_column.type is ColumnType.TIMESTAMP or _as_unix_time_us(times_s[0]) is not None
    _check_ascending(parsed, times_s, rows, _MIN_TIMESTAMP_GAP_S if are_timestamps else _MIN_GAP_S)
    # A row's time may be that of the start or of the end of its interval.
    residuals_if_end_s = np.diff(times_s) - rr_s[1:]
    residuals_if_start_s = np.diff(times_s) - rr_s[:-1]
    if np.abs(residuals_if_end_s).clip(max=0.1).sum() <= np.abs(residuals_if_start_s).clip(max=0.1).sum():
        residuals_s = residuals_if_end_s
        start_s = float(times_s[0] - rr_s[0])
    else:
        residuals_s = residuals_if_start_s
        start_s = float(times_s[0])
    min_gap_s = _MIN_TIMESTAMP_GAP_S if are_timestamps else _max_rounding_error_s(times_s, residuals_s)
    gaps = np.flatnonzero(residuals_s > min_gap_s)
    note = f"Its times show {format_count(len(gaps), 'gap')}, {residuals_s[gaps].sum():,.1f} s in all, kept as such."
    return start_s, np.insert(rr_s, gaps + 1, residuals_s[gaps]), [note] if len(gaps) else []


def _max_rounding_error_s(times_s: Floats, residuals_s: Floats) -> Floats:
    """Return the largest jump that rounding explains at each step. Rounding also steps back, which a gap never does."""
    in_whole_seconds = (times_s[1:] % 1 == 0) & (times_s[:-1] % 1 == 0)
    step_back_s = 0.0 if in_whole_seconds.all() else -np.quantile(residuals_s[~in_whole_seconds], 0.01)
    return np.where(in_whole_seconds, 1.0, 0.0) + max(_MIN_GAP_S, 2 * step_back_s)


def _start_clock_us(time_column: TextColumn, start_s: float, options: ReadOptions) -> tuple[int | None, list[str]]:
    """Return the list's start in UTC, if its time column gives a clock, and notes on what was assumed."""
    if time_column.date_format:
        notes = date_format_notes(time_column.example, time_column.date_format, options.dates)
        if not has_zone(time_column.example):
            notes += zone_notes(options)
        return round(start_s * SECOND_US), notes
    if has_date(time_column.example):
        return None, [f"Its dates can be read in more than one way, and went unused. {DATES_ADVICE}"]
    return _as_unix_time_us(start_s), []


def _as_unix_time_us(seconds: float) -> int | None:
    """Convert seconds to microseconds if they are a plausible Unix time."""
    return round(seconds * SECOND_US) if UNIX_TIME_RANGE_S[0] < seconds < UNIX_TIME_RANGE_S[1] else None


def _unused_column_notes(parsed: ParsedList, used: set[int]) -> list[str]:
    unused = [
        str(index + 1)
        for index, column in enumerate(parsed.layout.columns)
        if index not in used and column.type is not ColumnType.EMPTY
    ]
    return [f"Not used, as beats are judged by their timing: column {', '.join(unused)}."] if unused else []


def _non_beat_mask(parsed: ParsedList) -> NDArray[np.bool_]:
    """Flag the rows whose label is an annotation other than a beat."""
    mask = np.zeros(len(parsed.rows), np.bool_)
    for index, column in enumerate(parsed.layout.columns):
        if column.type is ColumnType.TEXT:
            mask |= parsed.rows.column(index) == NOT_A_BEAT
    return mask


def _beat_time_unit_s(
    path: Path, times: Floats, heading: ColumnHeading, options: ReadOptions
) -> tuple[float, list[str]]:
    """Return the unit of a column of beat times, and notes on what was assumed."""
    steps = np.diff(times)
    unit_s = interval_unit_s(steps)
    may_be_samples = not heading.unit_s and unit_s != 1.0 and bool(np.all(times == np.round(times)))
    if may_be_samples and options.rate_hz and interval_unit_s(steps / options.rate_hz) == 1.0:
        return 1 / options.rate_hz, [f"Its values were taken as the sample numbers of beats at {options.rate_hz:g} Hz."]
    if may_be_samples and (
        heading.holds is ColumnContent.SAMPLE_NUMBERS or 20 < np.median(steps) < _MIN_CERTAIN_STEP_MS
    ):
        advice = "Give --rate if they are sample numbers, or add 'time_ms' as the first line."
        raise read_error(path, f"its values rise like beat times, in a unit that is not plain. {advice}")
    if unit_s is None or heading.unit_s not in (None, unit_s):
        unit_name = _expected_unit_name(heading)
        reason = f"its values rise by {np.median(steps):g} a row, which is not a heartbeat in {unit_name}"
        raise read_error(path, f"{reason}. Check the column and its unit.")
    notes = [] if heading.unit_s else [f"Its values were taken as beat times in {_UNIT_NAMES[unit_s]}."]
    if options.rate_hz:
        notes.append(_RATE_UNUSED_NOTE)
    return unit_s, notes
