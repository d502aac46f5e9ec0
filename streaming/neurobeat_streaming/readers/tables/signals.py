"""From a table's rows to its signals, whatever format the rows came in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.arterial import JOINED_NOTE, arterial_pair, with_one_line
from neurobeat_streaming.readers.clock import CHANGE_NOTE, repeat_us, zone_notes
from neurobeat_streaming.readers.errors import counted, refusal
from neurobeat_streaming.readers.naming import Described, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.sampled import RATE_UNUSED, cleaned, sampled_part, source_of
from neurobeat_streaming.readers.source import Channel, Part, Source
from neurobeat_streaming.readers.tables.lanes import LONE_PACE, Lanes, Stretches, is_trend, pace_of
from neurobeat_streaming.readers.tables.newest_first import TURNED_NOTE, counted_from_end, is_newest_first
from neurobeat_streaming.readers.tables.pace import Pace
from neurobeat_streaming.readers.tables.timing import RowError, Timing
from neurobeat_streaming.readers.tables.tracking import Run
from neurobeat_streaming.readers.text.spool import Spool
from neurobeat_streaming.readers.text.table import NO_ROWS

Label = tuple[str, str | None]  # And its unit.


@dataclass(frozen=True)
class Rows:
    """A table's stamps, in microseconds, and its values."""

    stamps: Spool
    values: Spool
    notes: list[str]

    @classmethod
    def of(cls, labels: Sequence[Label], blocks: Iterable[tuple[Floats, Floats]], options: ReadOptions) -> "Rows":
        pair = arterial_pair(labels, options)
        rows = cls(Spool(1), Spool(len(labels)), [JOINED_NOTE] if pair else [])
        for stamps_us, values in blocks:
            rows.stamps.append(stamps_us)
            rows.values.append(with_one_line(cleaned(values), *pair) if pair else cleaned(values))
        return rows


def table_source(
    path: Path, format: str, labels: Sequence[Label], rows: Rows, timing: Timing | None, options: ReadOptions
) -> Source:
    """With no timing, the rows come at --rate. Raises RowError."""
    if not len(rows.values):
        raise refusal(path, NO_ROWS)
    if timing and is_newest_first(rows.stamps):
        rows = Rows(rows.stamps.turned(), rows.values.turned(), [*rows.notes, TURNED_NOTE])
        with counted_from_end(len(rows.stamps)):
            stretches, notes = laid_out(rows, timing, options)
    else:
        stretches, notes = laid_out(rows, timing, options)
    parts, remarks = parts_from(stretches, labels, options)
    source = source_of(path, format, parts, rows.notes + notes + remarks, has_clock=bool(timing and timing.has_clock))
    return replace(source, fold_us=fold_us(timing, source.clock_us, options))


def laid_out(rows: Rows, timing: Timing | None, options: ReadOptions) -> tuple[list[Stretches], list[str]]:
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


def _at_rate(values: Spool, options: ReadOptions) -> list[Stretches]:
    if not options.rate_hz:
        raise RowError("it has no time column. Give its rows per second with --rate.")
    if not 1e-6 < options.rate_hz < 1e6:
        raise RowError(f"--rate cannot be {options.rate_hz:g}. Give its rows per second.")
    period_us, times = SECOND_US / options.rate_hz, Spool(1)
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


def _columns(values: Spool, places: list[int], first: int, stop: int) -> list[Floats]:
    rows = values.rows(first, stop)
    return [rows[:, place] for place in places]
