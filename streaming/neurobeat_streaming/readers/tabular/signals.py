"""Sorts a table's columns by the rows that they fill. A slower channel leaves empty cells, and is timed apart.

From a table's rows to its signals, whatever format the rows came in.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import counted, read_error
from neurobeat_streaming.readers.labels import JOINED_NOTE, Described, arterial_pair, named, with_one_line
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.source import (
    MAX_RUNS,
    RATE_UNUSED,
    Channel,
    Part,
    Source,
    cleaned,
    sampled_part,
    source_of,
)
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer
from neurobeat_streaming.readers.tabular.list_parser import NO_ROWS
from neurobeat_streaming.readers.tabular.sample_rate import Notation, Pace, Run, Tracker, guessed, refined, ticks_of
from neurobeat_streaming.readers.tabular.time_axis import (
    TURNED_NOTE,
    RowError,
    Timing,
    counted_from_end,
    is_newest_first,
)
from neurobeat_streaming.readers.timezones import CHANGE_NOTE, repeat_us, zone_notes

LONE_PACE = Pace(10.0 * SECOND_US)  # For a value with no other to show its period.

_TREND_PERIODS_US = (4.9 * SECOND_US, 61 * SECOND_US)
_MOST_WAITING = 2000
_JUDGED_ROWS = 1 << 14


@dataclass(frozen=True)
class Stretches:
    """Runs of rows in `values`, which holds each of `columns` at its place in `places`."""

    values: SpillBuffer
    columns: list[int]
    places: list[int]
    runs: list[Run]
    is_trend: bool = False

    @property
    def rate_hz(self) -> float:
        return max(self.runs, key=lambda run: len(run.rows)).rate_hz

    @property
    def dropped(self) -> int:
        return len(self.values) - sum(len(run.rows) for run in self.runs)


@dataclass
class Lane:
    """One column that fills only some rows. Its first values wait until they show its period."""

    tracker: Tracker | None = None
    waiting: list[tuple[float, float]] = field(default_factory=list)


@dataclass
class Lanes:
    """`full` are the columns with a cell in every row, where an empty one is a missing sample."""

    rows: Tracker
    full: list[int]
    sparse: dict[int, Lane]

    @classmethod
    def of(cls, pace: Pace, notation: Notation, values: SpillBuffer) -> "Lanes":
        is_full: dict[int, bool] = {}
        for block in values.blocks():
            for column in (column for column in range(values.width) if column not in is_full):
                if (filled := ~np.isnan(block[:, column])).any():
                    is_full[column] = not _is_slower(filled)
            if len(is_full) == values.width:
                break
        full = [c for c in range(values.width) if is_full.get(c) or pace.period_us >= _TREND_PERIODS_US[0]]
        return cls(Tracker(pace, notation), full, {c: Lane() for c in range(values.width) if c not in full})

    def stretches(self, times: SpillBuffer, values: SpillBuffer, *, is_last: bool) -> Iterator[Stretches]:
        """Lay out the next rows. `is_last` says that no more may come, so that nothing is kept waiting."""
        if filled := _filled(values, self.full, is_trend(self.rows.pace.period_us)):
            yield Stretches(values, filled, filled, _runs(self.rows, times), is_trend=True)
        for (column, lane), picked in zip(self.sparse.items(), _picked(times, values, self.sparse), strict=True):
            lane.waiting = []
            if len(picked) and (tracker := lane.tracker or self._tracker(lane, picked, is_last)):
                yield Stretches(picked, [column], [1], _runs(tracker, picked))

    def _tracker(self, lane: Lane, picked: SpillBuffer, is_last: bool) -> Tracker | None:
        pace = pace_of(picked, self.rows.notation, self.rows.pace.period_us)
        if pace and (pace.is_sure or len(picked) > _MOST_WAITING):
            lane.tracker = Tracker(pace, self.rows.notation)
        elif not is_last and len(picked) <= _MOST_WAITING:
            lane.waiting = [(time_us, value) for time_us, value in picked.rows(0, len(picked)).tolist()]
            return None
        return lane.tracker or Tracker(pace or LONE_PACE, self.rows.notation)


def is_trend(period_us: float) -> bool:
    """Whether rows this far apart are means, each stamped at its period's end."""
    return _TREND_PERIODS_US[0] <= period_us <= _TREND_PERIODS_US[1]


def pace_of(times: SpillBuffer, notation: Notation, grid_us: float = 0.0) -> Pace | None:
    # Rows that share their stamps need to be many more to show it.
    stamps_us = times.column(0, 0, _JUDGED_ROWS)
    stamps_us = stamps_us if len(ticks_of(stamps_us)) > 100 else times.column(0, 0, 32 * _JUDGED_ROWS)
    pace = guessed(stamps_us, notation, grid_us) if len(times) else None
    return pace and refined(pace, _stamps(times))


def _stamps(times: SpillBuffer) -> Iterator[Floats]:
    return (np.ascontiguousarray(block[:, 0]) for block in times.blocks())


def _is_slower(filled: NDArray[np.bool_]) -> bool:
    """Its empty cells outnumber its values, or come at even intervals, as when rows are shared by two rates."""
    rows = np.flatnonzero(filled)
    if not len(steps := np.diff(rows)):
        return len(filled) > 1
    if np.median(steps) > 1:
        # Samples that are lost at random leave both neighbours and long holes.
        return bool(np.mean(steps == 1) < 0.1 or np.mean(steps > 3) < 0.1)
    holes = rows[:-1][steps > 1]
    counts = np.sort(np.unique(np.diff(holes), return_counts=True)[1])
    return bool(len(holes) > 8 and counts[-3:].sum() > 0.95 * counts.sum())


def _filled(values: SpillBuffer, columns: list[int], may_be_empty: bool) -> list[int]:
    """A trend has a column for each channel that it might have had."""
    empty = columns if may_be_empty else []
    for block in values.blocks():
        if not (empty := [column for column in empty if np.isnan(block[:, column]).all()]):
            break
    return [column for column in columns if column not in empty]


def _picked(times: SpillBuffer, values: SpillBuffer, lanes: dict[int, Lane]) -> list[SpillBuffer]:
    """The times and values of each lane, in one pass."""
    picked, row = {column: SpillBuffer(2) for column in lanes}, 0
    for column, lane in lanes.items():
        picked[column].append(np.array(lane.waiting, np.float64).reshape(-1, 2))
    for block in values.blocks() if lanes else ():
        times_us = times.rows(row, row := row + len(block))[:, 0]
        for column, spool in picked.items():
            if len(filled := np.flatnonzero(~np.isnan(cells := block[:, column]))):
                spool.append(np.column_stack([times_us[filled], cells[filled]]))
    return list(picked.values())


def _runs(tracker: Tracker, times: SpillBuffer) -> list[Run]:
    runs: list[Run] = []
    row = 0
    for stamps_us in _stamps(times):
        for run in tracker.runs(stamps_us, row):
            if runs and _goes_on(last := runs[-1], run):
                runs[-1] = Run(range(last.rows.start, run.rows.stop), last.start_us, last.period_us)
            elif len(runs) < MAX_RUNS:
                runs.append(run)
            else:
                raise RowError(f"its times show over {MAX_RUNS:,} gaps. Check them, or split the file.")
        row += len(stamps_us)
    return runs


def _goes_on(run: Run, following: Run) -> bool:
    is_adjacent = run.rows.stop == following.rows.start and run.period_us == following.period_us
    return is_adjacent and abs(run.start_us + len(run.rows) * run.period_us - following.start_us) < 2


Label = tuple[str, str | None]  # And its unit.


@dataclass(frozen=True)
class RowBlock:
    """A table's stamps, in microseconds, and its values."""

    stamps: SpillBuffer
    values: SpillBuffer
    notes: list[str]

    @classmethod
    def of(cls, labels: Sequence[Label], blocks: Iterable[tuple[Floats, Floats]], options: ReadOptions) -> "RowBlock":
        pair = arterial_pair(labels, options)
        rows = cls(SpillBuffer(1), SpillBuffer(len(labels)), [JOINED_NOTE] if pair else [])
        for stamps_us, values in blocks:
            rows.stamps.append(stamps_us)
            rows.values.append(with_one_line(cleaned(values), *pair) if pair else cleaned(values))
        return rows


def table_source(
    path: Path, format: str, labels: Sequence[Label], rows: RowBlock, timing: Timing | None, options: ReadOptions
) -> Source:
    """With no timing, the rows come at --rate. Raises RowError."""
    if not len(rows.values):
        raise read_error(path, NO_ROWS)
    if timing and is_newest_first(rows.stamps):
        rows = RowBlock(rows.stamps.turned(), rows.values.turned(), [*rows.notes, TURNED_NOTE])
        with counted_from_end(len(rows.stamps)):
            stretches, notes = laid_out(rows, timing, options)
    else:
        stretches, notes = laid_out(rows, timing, options)
    parts, remarks = parts_from(stretches, labels, options)
    source = source_of(path, format, parts, rows.notes + notes + remarks, has_clock=bool(timing and timing.has_clock))
    return replace(source, fold_us=fold_us(timing, source.clock_us, options))


def laid_out(rows: RowBlock, timing: Timing | None, options: ReadOptions) -> tuple[list[Stretches], list[str]]:
    if timing is None:
        return _at_rate(rows.values, options), []
    times = timing.times(rows.stamps, zone_of(options))
    pace, notes = pace_of(times, timing.notation), [RATE_UNUSED] if options.rate_hz else []
    if pace is None and options.rate_hz:
        pace, notes = Pace(SECOND_US / options.rate_hz, jitter_us=60e6, quantum_us=60e6, lead_us=0), []
    if pace is None and len(times) > 1:
        raise RowError("its times are too few to show its rate. Give the rows per second with --rate.")
    stretches = list(
        Lanes.of(pace or LONE_PACE, timing.notation, rows.values).stretches(times, rows.values, is_last=True)
    )
    if dropped := max((one.dropped for one in stretches), default=0):
        notes.append(f"Left out, as earlier rows already cover their times: {counted(dropped, 'row')}.")
    if any(one.is_trend and is_trend(run.period_us) for one in stretches for run in one.runs[:1]):
        notes.append("It is a trend, so each row was taken as the mean of the period that ends at its time.")
    if timing.is_local:
        notes += [CHANGE_NOTE] if fold_us(timing, int(times.column(0, 0, 1)[0]), options) else zone_notes(options)
    return stretches, notes


def fold_us(timing: Timing | None, start_us: int | None, options: ReadOptions) -> int:
    """Rows that never left a repeated hour could lie in either."""
    is_open = timing and timing.is_local and timing.clock.passed_us is None
    return repeat_us(start_us, zone_of(options)) if is_open else 0


def _at_rate(values: SpillBuffer, options: ReadOptions) -> list[Stretches]:
    if not options.rate_hz:
        raise RowError("it has no time column. Give its rows per second with --rate.")
    if not 1e-6 < options.rate_hz < 1e6:
        raise RowError(f"--rate cannot be {options.rate_hz:g}. Give its rows per second.")
    period_us, times = SECOND_US / options.rate_hz, SpillBuffer(1)
    for block in values.blocks():
        times.append(np.arange(len(times), len(times) + len(block), dtype=np.float64) * period_us)
    stretches = Lanes.of(Pace(period_us), "count", values).stretches(times, values, is_last=True)
    return [replace(one, is_trend=False) for one in stretches]


def parts_from(
    stretches: Sequence[Stretches], labels: Sequence[Label], options: ReadOptions
) -> tuple[list[Part], list[str]]:
    rates_hz = {column: one.rate_hz for one in stretches if one.runs for column in one.columns}
    channels, notes = named([Described(*labels[column], rates_hz[column]) for column in sorted(rates_hz)], options)
    by_column = dict(zip(sorted(rates_hz), channels, strict=True))
    return [part for one in stretches for part in stretch_parts(one, by_column)], notes


def stretch_parts(stretches: Stretches, by_column: dict[int, Channel | None]) -> list[Part]:
    places = zip(stretches.columns, stretches.places, strict=True)
    used = {place: channel for column, place in places if (channel := by_column.get(column))}
    fetch, channels = partial(_columns, stretches.values, list(used)), list(used.values())
    return [
        sampled_part(_start_us(run, stretches.is_trend), run.rate_hz, run.rows, channels, fetch)
        for run in (stretches.runs if used else [])
    ]


def _start_us(run: Run, may_be_trend: bool) -> int:
    return round(run.start_us - (run.period_us if may_be_trend and is_trend(run.period_us) else 0))


def _columns(values: SpillBuffer, places: list[int], first: int, stop: int) -> list[Floats]:
    rows = values.rows(first, stop)
    return [rows[:, place] for place in places]
