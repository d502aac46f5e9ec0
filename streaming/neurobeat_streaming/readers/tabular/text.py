"""One column of ECG, at the rate that --rate gives.

Decides what a text file holds. Where its heading, its values and --rate do not agree, it asks.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, check_rate, split_label, unit_factor
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import counted, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import Channel, Source, sampled_part
from neurobeat_streaming.readers.tabular.cells import Heading, Holds, heading_of
from neurobeat_streaming.readers.tabular.datetimes import has_zone
from neurobeat_streaming.readers.tabular.list_parser import Table, read_table
from neurobeat_streaming.readers.tabular.rr_lists import (
    excerpts_of,
    interval_unit_s,
    is_own_beats,
    is_waveform,
    keeps_rising,
    open_beat_times,
    open_own_beats,
    open_rr_list,
)
from neurobeat_streaming.readers.tabular.sniff import Kind, first_lines, is_table


def open_ecg_column(table: Table, column: int, heading: Heading, options: ReadOptions) -> Source:
    rate_hz, is_headed = options.rate_hz or 0.0, heading.holds is Holds.ECG
    label = table.layout.columns[column].heading if is_headed else ""
    unit = (
        options.unit_for(label or str(column + 1)) or options.unit_for("ecg") or (heading.unit if is_headed else None)
    )
    try:
        check_rate("ecg", rate_hz)
    except ChannelError as error:
        raise read_error(table.path, f"--rate is out of range: {error}") from error
    try:
        factor = unit_factor("ecg", unit)
    except ChannelError as error:
        raise read_error(table.path, f"the heading cannot be used: {error}") from error

    channels = [Channel("ecg", factor, label or str(column + 1), unit)]
    part = sampled_part(0, rate_hz, range(len(table.rows)), channels, lambda *rows: [table.rows.column(column, *rows)])
    notes = [] if unit else ["It states no unit, and was taken as ECG in mV."]
    if table.blank_lines:
        notes.append(f"Passed over: {counted(table.blank_lines, 'blank line')}. Write NaN for a missing sample.")
    return Source(table.path, "ECG column", [part], part.duration_us, [*notes, *table.notes])


@dataclass(frozen=True)
class _Numbers:
    """A numeric column and a sample of its values."""

    index: int
    heading: Heading
    excerpts: list[Floats]
    length: int

    @property
    def values(self) -> Floats:
        return np.concatenate(self.excerpts)

    @property
    def steps(self) -> Floats:
        return np.concatenate([np.diff(excerpt) for excerpt in self.excerpts])

    @property
    def counts_rows(self) -> bool:
        return bool(len(self.steps) and np.all(self.steps == 1) and np.ptp(self.values) == self.length - 1)

    @property
    def in_range(self) -> bool:
        return interval_unit_s(self.values) is not None

    @property
    def is_times(self) -> bool:
        if not keeps_rising(self.excerpts):
            return False
        # A few intervals can rise by chance, but only by little.
        return len(self.steps) > 30 or not self.in_range or bool(np.median(self.steps) > 0.05 * np.median(self.values))


def open_text(path: Path, options: ReadOptions) -> Source:
    lines, layout = first_lines(path, options)
    if layout is None:
        raise read_error(path, "it holds no rows of numbers. Name a table of signals, an ECG column or an RR list.")
    if is_own_beats(path, [column.heading for column in layout.columns]):
        return _open_own_beats(read_table(path, layout, options))
    if not is_table(layout, options) and (source := _open_list(read_table(path, layout, options), options)):
        return source
    from neurobeat_streaming.readers.tabular.parser import open_table

    return open_table(path, lines, layout, options)


def _open_own_beats(table: Table) -> Source:
    # A spreadsheet may have saved the times again with no date, or with no zone.
    clock, elapsed_s = table.layout.columns[0], table.rows.column(1)
    is_dated = clock.date_spelling and has_zone(clock.example)
    return open_own_beats(table.path, table.rows.column(0) if is_dated else elapsed_s * np.nan, elapsed_s)


def _open_list(table: Table, options: ReadOptions) -> Source | None:
    """None if it turns out to be a table of signals."""
    numbers = [
        _Numbers(
            index, heading_of(_mapped(column.heading, index, options)), excerpts_of(table.rows, index), len(table.rows)
        )
        for index, column in enumerate(table.layout.columns)
        if column.kind is Kind.NUMBER
    ]
    times = [column for column in numbers if column.is_times]
    values = [column for column in numbers if not column.is_times]
    if not values:
        chosen = next((column for column in times if not column.counts_rows), times[-1])
        if _stamp_columns(table) and chosen.heading.name and chosen.heading.holds is Holds.UNKNOWN:
            return None
        return open_beat_times(table, chosen.index, chosen.heading, options)
    clocks = _stamp_columns(table) + [column.index for column in times if not column.counts_rows]
    if rr := _rr_column(table, values, options, is_alone=len(values) == 1 and not clocks):
        return open_rr_list(table, rr.index, rr.heading, clocks, options)
    if len(values) > 1 or clocks:
        return None
    return open_ecg_column(table, values[0].index, _ecg_heading(table, values[0], options), options)


def _mapped(heading: str, index: int, options: ReadOptions) -> str:
    """The heading as --channel and --unit would have it."""
    label, unit = split_label(heading or str(index + 1))
    name, given = options.name_for(label), options.unit_for(label)
    return f"{name or label} [{given or unit or ''}]" if name or given else heading


def _stamp_columns(table: Table) -> list[int]:
    return [index for index, column in enumerate(table.layout.columns) if column.kind is Kind.STAMP]


def _rr_column(table: Table, values: list[_Numbers], options: ReadOptions, *, is_alone: bool) -> _Numbers | None:
    if headed := [column for column in values if column.heading.holds is Holds.RR]:
        return headed[0]
    if any(column.heading.holds is Holds.ECG for column in values):
        return None
    likely = [column for column in values if column.heading.holds is not Holds.OTHER_SIGNAL and column.in_range]
    # Beside RR, a column of a few small codes is a label; any other might be a second signal.
    rivals = [column for column in values if len(values) > 1 and not _is_codes(column) and not column.in_range]
    if len(likely) > 1:
        likely = [column for column in likely if not _is_codes(column)]
    if len(likely) != 1 or (waveform := is_waveform(likely[0].excerpts)):
        return None
    if not all(_is_heart_rate(rival, likely[0]) for rival in rivals):
        return None
    if options.rate_hz and is_alone:
        if waveform is None:
            return None
        raise read_error(
            table.path, "it looks like RR intervals, so leave out --rate. If it is ECG, add 'ecg' as its first line."
        )
    return likely[0]


def _is_codes(column: _Numbers) -> bool:
    values = column.values
    return bool(np.all(values == np.round(values)) and np.all(np.abs(values) < 50) and len(np.unique(values)) <= 12)


def _is_heart_rate(column: _Numbers, rr: _Numbers) -> bool:
    return bool(54 < np.median(column.values) * np.median(rr.values) * (interval_unit_s(rr.values) or 0) < 66)


def _ecg_heading(table: Table, column: _Numbers, options: ReadOptions) -> Heading:
    if options.rate_hz is None:
        is_plain = column.heading.holds is Holds.ECG or is_waveform(column.excerpts)
        what = "it looks like ECG" if is_plain else "its values are not RR intervals in s or ms"
        advice = " If it is an RR list, add 'rr' as its first line." if column.in_range else ""
        raise read_error(table.path, f"{what}. To read it as ECG, give its samples per second with --rate.{advice}")
    return column.heading
