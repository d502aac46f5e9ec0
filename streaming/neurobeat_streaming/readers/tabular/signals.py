"""The conversion of a table's rows into channels of evenly spaced samples, whatever format the rows came in.

A table may mix sample rates. A dense column has a sample in every row. A sparse column belongs to a slower signal,
leaves the other rows empty, and is timed on its own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import MINUTE_US, SECOND_US, Floats
from neurobeat_streaming.readers.errors import format_count, read_error
from neurobeat_streaming.readers.labels import (
    ARTERIAL_MERGE_NOTE,
    SignalSpec,
    assign_channels,
    channel_for_label,
    find_arterial_pair,
    merge_arterial_columns,
)
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone
from neurobeat_streaming.readers.source import (
    MAX_RUNS,
    RATE_UNUSED_NOTE,
    ChannelMapping,
    SourceFile,
    SourcePart,
    make_sampled_part,
    make_source,
    mask_invalid,
)
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer
from neurobeat_streaming.readers.tabular.parser import NO_ROWS_REASON
from neurobeat_streaming.readers.tabular.sample_rate import (
    RowRun,
    RunBuilder,
    SamplePeriod,
    TimeNotation,
    estimate_period,
    find_ticks,
    refine_period,
)
from neurobeat_streaming.readers.tabular.time_axis import RowError, TimeAxis, count_rows_from_end, is_newest_first
from neurobeat_streaming.readers.timezones import CLOCK_CHANGE_NOTE, fold_offset_us, zone_notes

SignalLabel = tuple[str, str | None]  # A column's label and its unit.

_SINGLE_VALUE_PERIOD = SamplePeriod(10.0 * SECOND_US)  # For a value that has no other to show its period.
_MIN_TREND_PERIOD_US = 4.9 * SECOND_US
_MAX_TREND_PERIOD_US = 61 * SECOND_US
_MAX_WAITING_VALUES = 2000
_ESTIMATE_ROWS = 1 << 14
_MIN_ESTIMATE_TICKS = 100


@dataclass(frozen=True)
class SignalRows:
    """The timestamps and the signal values of a table's rows."""

    stamps: SpillBuffer  # In microseconds, as the table gives them.
    values: SpillBuffer
    notes: list[str]

    @classmethod
    def collect(
        cls, labels: Sequence[SignalLabel], blocks: Iterable[tuple[Floats, Floats]], options: ReadOptions
    ) -> "SignalRows":
        """Collect blocks of timestamps and values. Two columns that hold the same arterial line are merged."""
        pair = find_arterial_pair(labels, options)
        rows = cls(SpillBuffer(1), SpillBuffer(len(labels)), [ARTERIAL_MERGE_NOTE] if pair else [])
        for stamps_us, values in blocks:
            rows.stamps.append(stamps_us)
            rows.values.append(merge_arterial_columns(mask_invalid(values), *pair) if pair else mask_invalid(values))
        return rows


@dataclass(frozen=True)
class ColumnRuns:
    """The evenly spaced runs of some columns that share their times."""

    values: SpillBuffer
    columns: list[int]  # Their indices among the table's signals.
    buffer_columns: list[int]  # Their indices in `values`.
    runs: list[RowRun]
    may_be_trend: bool = False

    @property
    def rate_hz(self) -> float:
        """The sample rate of the longest run."""
        return max(self.runs, key=lambda run: len(run.rows)).rate_hz

    @property
    def dropped_rows(self) -> int:
        """The number of rows that are in no run."""
        return len(self.values) - sum(len(run.rows) for run in self.runs)


@dataclass
class SparseColumn:
    """The state of a column that fills only some rows. Bookmarks store these fields."""

    tracker: RunBuilder | None = None  # None until the column's period is known.
    waiting: list[tuple[float, float]] = field(default_factory=list)  # Its times and values until then.


@dataclass
class ColumnGroups:
    """A table's columns, grouped by how they are timed. Bookmarks store these fields."""

    rows: RunBuilder  # Times the dense columns.
    full: list[int]  # The dense columns, in which an empty cell is a missing sample.
    sparse: dict[int, SparseColumn]

    @classmethod
    def detect(cls, period: SamplePeriod, notation: TimeNotation, values: SpillBuffer) -> "ColumnGroups":
        """Classify each column as dense or sparse, by the first block in which it has a value."""
        columns = range(values.width)
        is_dense: dict[int, bool] = {}
        for block in values.blocks():
            for column in columns:
                if column not in is_dense and (is_filled := ~np.isnan(block[:, column])).any():
                    is_dense[column] = not _is_sparse(is_filled)
            if len(is_dense) == values.width:
                break
        dense = [column for column in columns if is_dense.get(column) or period.period_us >= _MIN_TREND_PERIOD_US]
        sparse = {column: SparseColumn() for column in columns if column not in dense}
        return cls(RunBuilder(period, notation), dense, sparse)

    def push(self, times: SpillBuffer, values: SpillBuffer, *, is_last: bool) -> Iterator[ColumnRuns]:
        """Split the next rows into runs. `is_last` says that no more rows may come, so no value is kept waiting."""
        dense = self.full
        if _is_trend_period(self.rows.pace.period_us):
            # A trend has a column for each channel that it might have had.
            dense = _drop_empty_columns(values, dense)
        if dense:
            yield ColumnRuns(values, dense, dense, _build_runs(self.rows, times), may_be_trend=True)
        sparse_samples = _gather_sparse_samples(times, values, self.sparse)
        for (column, state), samples in zip(self.sparse.items(), sparse_samples, strict=True):
            state.waiting = []
            if len(samples) and (builder := state.tracker or self._start_sparse_column(state, samples, is_last)):
                yield ColumnRuns(samples, [column], [1], _build_runs(builder, samples))

    def _start_sparse_column(self, state: SparseColumn, samples: SpillBuffer, is_last: bool) -> RunBuilder | None:
        """Return a run builder for a sparse column, or None if its samples must wait until they show their period."""
        period = measure_period(samples, self.rows.notation, self.rows.pace.period_us)
        if period and (period.is_sure or len(samples) > _MAX_WAITING_VALUES):
            state.tracker = RunBuilder(period, self.rows.notation)
            return state.tracker
        if not is_last and len(samples) <= _MAX_WAITING_VALUES:
            state.waiting = [(time_us, value) for time_us, value in samples.rows(0, len(samples)).tolist()]
            return None
        return RunBuilder(period or _SINGLE_VALUE_PERIOD, self.rows.notation)


def build_table_source(
    path: Path,
    format: str,
    labels: Sequence[SignalLabel],
    rows: SignalRows,
    time_axis: TimeAxis | None,
    options: ReadOptions,
) -> SourceFile:
    """Build the source of a whole table. With no time axis, its rows come at --rate. Raises RowError."""
    if not len(rows.values):
        raise read_error(path, NO_ROWS_REASON)
    if time_axis and is_newest_first(rows.stamps):
        note = "Its newest row comes first, so it was read from its end."
        rows = SignalRows(rows.stamps.reversed_copy(), rows.values.reversed_copy(), [*rows.notes, note])
        with count_rows_from_end(len(rows.stamps)):
            groups, time_notes = find_column_runs(rows, time_axis, options)
    else:
        groups, time_notes = find_column_runs(rows, time_axis, options)
    parts, channel_notes = build_parts(groups, labels, options)
    has_clock = bool(time_axis and time_axis.has_clock)
    source = make_source(path, format, parts, rows.notes + time_notes + channel_notes, has_clock=has_clock)
    return replace(source, fold_us=_fold_us(time_axis, source.clock_us, options))


def find_column_runs(
    rows: SignalRows, time_axis: TimeAxis | None, options: ReadOptions
) -> tuple[list[ColumnRuns], list[str]]:
    """Split all of a table's rows into evenly spaced runs, and return them with notes. Raises RowError."""
    if time_axis is None:
        return _runs_at_given_rate(rows.values, options), []
    times = time_axis.convert(rows.stamps, resolve_timezone(options))
    period = measure_period(times, time_axis.notation)
    notes = []
    if options.rate_hz and period is None:
        period = SamplePeriod(SECOND_US / options.rate_hz, jitter_us=MINUTE_US, quantum_us=MINUTE_US, lead_us=0)
    elif options.rate_hz:
        notes.append(RATE_UNUSED_NOTE)
    elif period is None and len(times) > 1:
        raise RowError("its times are too few to show its rate. Give the rows per second with --rate.")
    columns = ColumnGroups.detect(period or _SINGLE_VALUE_PERIOD, time_axis.notation, rows.values)
    groups = list(columns.push(times, rows.values, is_last=True))

    if dropped := max((group.dropped_rows for group in groups), default=0):
        notes.append(f"Left out, as earlier rows already cover their times: {format_count(dropped, 'row')}.")
    if any(group.may_be_trend and group.runs and _is_trend_period(group.runs[0].period_us) for group in groups):
        notes.append("It is a trend, so each row was taken as the mean of the period that ends at its time.")
    if time_axis.is_local:
        start_us = int(times.column(0, 0, 1)[0])
        notes += [CLOCK_CHANGE_NOTE] if _fold_us(time_axis, start_us, options) else zone_notes(options)
    return groups, notes


def measure_period(times: SpillBuffer, notation: TimeNotation, grid_us: float = 0.0) -> SamplePeriod | None:
    """Estimate the sample period from the first times in column 0, and refine it over all of them."""
    if not len(times):
        return None
    first_times_us = times.column(0, 0, _ESTIMATE_ROWS)
    if len(find_ticks(first_times_us)) <= _MIN_ESTIMATE_TICKS:
        # Rows that share their timestamps must be many more to show their period.
        first_times_us = times.column(0, 0, 32 * _ESTIMATE_ROWS)
    period = estimate_period(first_times_us, notation, grid_us)
    return refine_period(period, _time_blocks(times)) if period else None


def build_parts(
    groups: Sequence[ColumnRuns], labels: Sequence[SignalLabel], options: ReadOptions
) -> tuple[list[SourcePart], list[str]]:
    """Name the channel of each column and make a part of each run. Return the parts and notes on the channels."""
    rates_hz = column_rates_hz(groups)
    columns = sorted(rates_hz)
    channels, notes = assign_channels([SignalSpec(*labels[column], rates_hz[column]) for column in columns], options)
    return runs_to_parts(groups, dict(zip(columns, channels, strict=True))), notes


def column_rates_hz(groups: Sequence[ColumnRuns]) -> dict[int, float]:
    """Return the sample rate of each column that has a run."""
    return {column: group.rate_hz for group in groups if group.runs for column in group.columns}


def runs_to_parts(groups: Sequence[ColumnRuns], channels: dict[int, ChannelMapping | None]) -> list[SourcePart]:
    """Make a part of each run, with the columns that have a channel."""
    parts = []
    for group in groups:
        columns = zip(group.columns, group.buffer_columns, strict=True)
        used = {buffer_column: channel for column, buffer_column in columns if (channel := channels.get(column))}
        if not used:
            continue
        fetch = partial(_fetch_columns, group.values, list(used))
        used_channels = list(used.values())
        for run in group.runs:
            start_us = run.start_us
            if group.may_be_trend and _is_trend_period(run.period_us):
                start_us -= run.period_us
            parts.append(make_sampled_part(round(start_us), run.rate_hz, run.rows, used_channels, fetch))
    return parts


def has_ecg_label(labels: Sequence[SignalLabel], options: ReadOptions) -> bool:
    """Whether any of the labels names an ECG lead."""
    return any(is_ecg(channel_for_label(label, options) or "") for label, _ in labels)


def _is_trend_period(period_us: float) -> bool:
    """Whether rows this far apart are means, each with the timestamp of the end of its period."""
    return _MIN_TREND_PERIOD_US <= period_us <= _MAX_TREND_PERIOD_US


def _is_sparse(is_filled: NDArray[np.bool_]) -> bool:
    """Whether a column's empty cells outnumber its values, or come at even intervals, as when two rates share rows."""
    rows = np.flatnonzero(is_filled)
    steps = np.diff(rows)
    if not len(steps):
        return len(is_filled) > 1
    if np.median(steps) > 1:
        # Samples that are lost at random leave both adjacent values and long holes.
        return bool(np.mean(steps == 1) < 0.1 or np.mean(steps > 3) < 0.1)
    holes = rows[:-1][steps > 1]
    spacing_counts = np.sort(np.unique(np.diff(holes), return_counts=True)[1])
    return bool(len(holes) > 8 and spacing_counts[-3:].sum() > 0.95 * spacing_counts.sum())


def _drop_empty_columns(values: SpillBuffer, columns: list[int]) -> list[int]:
    empty = columns
    for block in values.blocks():
        empty = [column for column in empty if np.isnan(block[:, column]).all()]
        if not empty:
            break
    return [column for column in columns if column not in empty]


def _gather_sparse_samples(
    times: SpillBuffer, values: SpillBuffer, sparse: dict[int, SparseColumn]
) -> list[SpillBuffer]:
    """Return rows of time and value for each sparse column, starting with those that were waiting, in one pass."""
    if not sparse:
        return []
    samples = {column: SpillBuffer(2) for column in sparse}
    for column, state in sparse.items():
        samples[column].append(np.array(state.waiting, np.float64).reshape(-1, 2))
    first_row = 0
    for block in values.blocks():
        times_us = times.rows(first_row, first_row + len(block))[:, 0]
        first_row += len(block)
        for column, buffer in samples.items():
            cells = block[:, column]
            filled = np.flatnonzero(~np.isnan(cells))
            if len(filled):
                buffer.append(np.column_stack([times_us[filled], cells[filled]]))
    return list(samples.values())


def _time_blocks(times: SpillBuffer) -> Iterator[Floats]:
    return (np.ascontiguousarray(block[:, 0]) for block in times.blocks())


def _build_runs(builder: RunBuilder, times: SpillBuffer) -> list[RowRun]:
    """Push all the times through a builder, and join the runs that only the end of a block separates."""
    runs: list[RowRun] = []
    first_row = 0
    for times_us in _time_blocks(times):
        for run in builder.push(times_us, first_row):
            if runs and _is_continuation(run, runs[-1]):
                last = runs[-1]
                runs[-1] = RowRun(range(last.rows.start, run.rows.stop), last.start_us, last.period_us)
            elif len(runs) < MAX_RUNS:
                runs.append(run)
            else:
                raise RowError(f"its times show over {MAX_RUNS:,} gaps. Check them, or split the file.")
        first_row += len(times_us)
    return runs


def _is_continuation(run: RowRun, previous: RowRun) -> bool:
    is_adjacent = previous.rows.stop == run.rows.start and previous.period_us == run.period_us
    return is_adjacent and abs(previous.start_us + len(previous.rows) * previous.period_us - run.start_us) < 2


def _runs_at_given_rate(values: SpillBuffer, options: ReadOptions) -> list[ColumnRuns]:
    """Time the rows of a table that has no time column by --rate."""
    if not options.rate_hz:
        raise RowError("it has no time column. Give its rows per second with --rate.")
    if not 1e-6 < options.rate_hz < 1e6:
        raise RowError(f"--rate cannot be {options.rate_hz:g}. Give its rows per second.")
    period_us = SECOND_US / options.rate_hz
    times = SpillBuffer(1)
    for block in values.blocks():
        times.append(np.arange(len(times), len(times) + len(block), dtype=np.float64) * period_us)
    groups = ColumnGroups.detect(SamplePeriod(period_us), "count", values).push(times, values, is_last=True)
    return [replace(group, may_be_trend=False) for group in groups]


def _fold_us(time_axis: TimeAxis | None, start_us: int | None, options: ReadOptions) -> int:
    """Return how much later the table may have started. Rows that never left a repeated hour could be in either."""
    may_be_ambiguous = time_axis and time_axis.is_local and time_axis.clock.passed_us is None
    return fold_offset_us(start_us, resolve_timezone(options)) if may_be_ambiguous else 0


def _fetch_columns(values: SpillBuffer, columns: list[int], first: int, stop: int) -> list[Floats]:
    rows = values.rows(first, stop)
    return [rows[:, column] for column in columns]
