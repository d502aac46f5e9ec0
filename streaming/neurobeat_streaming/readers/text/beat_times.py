"""A column of beat times, in s, in ms or as sample numbers."""

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.beats import beat_part
from neurobeat_streaming.readers.clock import UNIX_TIMES_S
from neurobeat_streaming.readers.errors import counted, refusal
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.text.headings import Heading, Holds
from neurobeat_streaming.readers.text.layout import Kind
from neurobeat_streaming.readers.text.rows import NOT_A_BEAT
from neurobeat_streaming.readers.text.shapes import interval_unit_s
from neurobeat_streaming.readers.text.table import Table

UNIT_NAMES = {1.0: "s", 1e-3: "ms"}

_LONGEST_LEAD_IN_S = 10.0
# Whole numbers that step by less are more likely to count samples than to be a heart over 150 a minute.
_SHORTEST_SURE_MS = 400


def open_beat_times(table: Table, column: int, heading: Heading, options: ReadOptions) -> Source:
    values = table.rows.column(column)
    rows = np.flatnonzero(np.isfinite(values) & ~_other_marks(table))
    if len(rows) < 2:
        raise refusal(table.path, "it holds fewer than two beats. Check that it was saved whole.")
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
        raise refusal(table.path, f"its values rise like beat times, in a unit that is not plain. {advice}")
    if unit_s is None or (heading.unit_s or unit_s) != unit_s:
        units = UNIT_NAMES[heading.unit_s] if heading.unit_s else "s or ms"
        reason = f"its values rise by {np.median(steps):g} a row, which is not a heartbeat in {units}"
        raise refusal(table.path, f"{reason}. Check the column and its unit.")
    notes = [] if heading.unit_s else [f"Its values were taken as beat times in {UNIT_NAMES[unit_s]}."]
    return unit_s, notes + (["It holds beats, so --rate was not used."] if options.rate_hz else [])
