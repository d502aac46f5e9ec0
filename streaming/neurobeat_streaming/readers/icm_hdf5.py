"""Reader for ICM+ HDF5 files, with their waves, numerics, minute summaries and events.

Each signal has an index table, which times its blocks of samples, and a quality table, which flags invalid spans.
Times are wall-clock microseconds.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo
from functools import partial
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import MAX_RATE_HZ, MIN_RATE_HZ
from neurobeat_streaming.core.chunks import DAY_US, MINUTE_US, SECOND_US, Floats
from neurobeat_streaming.readers.errors import ReadError, format_count, quote_text, read_error
from neurobeat_streaming.readers.hdf5_io import (
    DatasetName,
    IcmMetadata,
    IcmSignal,
    read_icm_metadata,
    read_samples,
    read_summaries,
)
from neurobeat_streaming.readers.isolation import run_isolated
from neurobeat_streaming.readers.labels import (
    ARTERIAL_MERGE_NOTE,
    SignalSpec,
    assign_channels,
    channel_for_label,
    find_arterial_pair,
    is_patient_identifier,
)
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone
from neurobeat_streaming.readers.source import (
    MAX_DURATION_US,
    MAX_MARKS,
    MAX_RUNS,
    RATE_UNUSED_NOTE,
    ChannelMapping,
    EventMark,
    SourceFile,
    SourcePart,
    SpanMask,
    make_mark,
    make_sampled_part,
    make_source,
    mask_invalid,
    samples_to_us,
    us_to_samples,
)
from neurobeat_streaming.readers.tabular.cells import parse_number
from neurobeat_streaming.readers.tabular.signals import SignalRows, build_parts, find_column_runs
from neurobeat_streaming.readers.tabular.time_axis import RowError, TimeAxis, TimeScale
from neurobeat_streaming.readers.timezones import (
    EXCEL_SERIAL_1970,
    LATEST_US,
    fold_offset_us,
    is_valid_time,
    wall_to_utc_us,
    zone_notes,
)

# The columns of the index table.
_START_TIME = 1
_LENGTH = 2
_FREQUENCY = 3
# Quality flags: calibration, unavailable, invalid, module unplugged, transducer disconnected, electrode detached or
# disabled. Values that are only questionable, poor or out of range are kept, because an emergency can look like that.
_INVALID_FLAGS = sum(1 << bit for bit in (12, 13, 15, 17, 18, 22, 27))
_DEMO_FLAGS = 1 << 10 | 1 << 11
_MAX_TIME_IN_MS = 1e13  # A smaller time in the quality table is in milliseconds.
_MAX_BLOCK_OVERLAP_US = 10 * MINUTE_US  # A monitor's clock runs a little fast or slow, and does so for days.
_VALUES_PER_READ = 1 << 20


def open_icm_hdf5(path: Path, options: ReadOptions) -> SourceFile:
    """Open an ICM+ HDF5 file."""
    metadata = run_isolated(read_icm_metadata, path)
    if not metadata.signals and not metadata.summary_units:
        raise read_error(path, "it is HDF5, but has none of the waves, numerics or summaries of ICM+. Save it as CSV.")
    notes = [RATE_UNUSED_NOTE] if options.rate_hz else []
    # The file's own zone overrides --timezone, unless it is not a known zone.
    with suppress(ReadError):
        options = replace(options, timezone=metadata.attributes.get("timeZone") or options.timezone)

    parts = _open_signals(path, metadata, options, notes)
    signal_channels = {name for part in parts for name in part.rates_hz}
    parts += _open_summaries(path, metadata, signal_channels, options, notes)
    start_us = min((part.start_us for part in parts), default=0)
    marks = list(_convert_events(metadata, options, start_us))
    source = make_source(path, "ICM+ HDF5", parts, zone_notes(options) + notes, has_clock=True, marks=marks)
    simulated = metadata.attributes.get("simulated", "").casefold() == "true" or any(map(_is_demo, metadata.signals))
    return replace(source, simulated=simulated, fold_us=fold_offset_us(source.clock_us, resolve_timezone(options)))


def _open_signals(path: Path, metadata: IcmMetadata, options: ReadOptions, notes: list[str]) -> list[SourcePart]:
    """Return the parts of all usable waves and numerics, and add to the notes."""
    signals = _select_signals(metadata, options, notes)
    specs = [SignalSpec(signal.label, signal.unit, _main_rate_hz(signal)) for signal in signals]
    channels, channel_notes = assign_channels(specs, options)

    if pair := find_arterial_pair([(signal.label, signal.unit) for signal in signals], options):
        abp_index, art_index = pair
        abp = channels[abp_index]
        art = channels[art_index]
        if abp and art and _never_overlap(signals[abp_index], signals[art_index]):
            channels[abp_index] = replace(abp, name="abp")
            channels[art_index] = replace(art, name="abp")
            channel_notes = [ARTERIAL_MERGE_NOTE, *(note for note in channel_notes if "is called abp_" not in note)]
    notes += channel_notes

    parts = []
    for signal, channel in zip(signals, channels, strict=True):
        if channel:
            parts += _open_signal(path, signal, channel, _invalid_value(metadata), resolve_timezone(options), notes)
    return parts


def _select_signals(metadata: IcmMetadata, options: ReadOptions, notes: list[str]) -> list[IcmSignal]:
    """Choose the signals to read. A numeric is skipped if there is a wave of the same channel."""
    selected = []
    wave_channels: set[str | None] = set()
    for signal in metadata.signals:
        if not signal.length:
            continue
        if not len(signal.index):
            notes.append(f"Signal {quote_text(signal.label)} was left out: it has no index, and so no times.")
            continue
        if is_patient_identifier(signal.label):
            continue
        name = channel_for_label(signal.label, options)
        if signal.is_wave:
            wave_channels.add(name)
        if signal.is_wave or name not in wave_channels:
            selected.append(signal)
    return selected


def _main_rate_hz(signal: IcmSignal) -> float:
    """Return the sample rate of the signal's longest block."""
    return float(signal.index[signal.index[:, _LENGTH].argmax(), _FREQUENCY])


def _never_overlap(first: IcmSignal, second: IcmSignal) -> bool:
    """Return whether each block of two signals starts after the previous block of either has ended."""
    blocks = sorted([*first.index, *second.index], key=lambda block: block[_START_TIME])
    _, starts_us, lengths, rates_hz = np.array(blocks).T
    with np.errstate(all="ignore"):
        ends_us = starts_us + (lengths - 0.5) / rates_hz * SECOND_US  # Allow an overlap of half a sample.
        return bool(np.all(starts_us[1:] >= ends_us[:-1]))


def _open_signal(
    path: Path, signal: IcmSignal, channel: ChannelMapping, invalid_value: float, zone: tzinfo, notes: list[str]
) -> list[SourcePart]:
    """Return a part for each block of a signal, with its invalid spans masked, and add to the notes."""
    title = f"Signal {quote_text(channel.label)}"
    read = partial(_read_values, path, signal.dataset_name, invalid_value)
    parts: list[SourcePart] = []
    for samples, wall_us, rate_hz in _index_blocks(path, signal, title):
        if parts:
            previous_end_us = parts[-1].end_us
            start_us = wall_to_utc_us(wall_us, zone, previous_end_us - MINUTE_US)
            overlap_us = max(previous_end_us - start_us, 0)
        else:
            start_us = wall_to_utc_us(wall_us, zone)
            overlap_us = 0
        if overlap_us > _MAX_BLOCK_OVERLAP_US + SECOND_US / rate_hz:
            overlap = f"{overlap_us / SECOND_US:,.0f} s before the last one ends"
            advice = "If the clocks went back, give their zone with --timezone."
            raise read_error(path, f"a block of {quote_text(channel.label)} starts {overlap}. {advice}")
        # Drop the samples that overlap the previous block.
        skipped = us_to_samples(overlap_us, rate_hz)
        if kept := samples[skipped:]:
            parts.append(make_sampled_part(start_us + samples_to_us(skipped, rate_hz), rate_hz, kept, [channel], read))

    used_count = sum(us_to_samples(part.duration_us, part.rates_hz[channel.name]) for part in parts)
    if unused_count := signal.length - used_count:
        unused = format_count(unused_count, "sample")
        notes.append(f"{title} has {unused} with no time of their own in its index. They were left out.")
    if parts and (spans := list(_invalid_spans(signal, zone, parts[0].start_us))):
        mask = SpanMask(spans)
        parts = [mask.apply(part, channel.name) for part in parts]
        notes.append(
            f"{title} is marked as invalid or unplugged in {format_count(len(spans), 'span')}, taken as missing."
        )
    return parts


def _index_blocks(path: Path, signal: IcmSignal, title: str) -> Iterator[tuple[range, int, float]]:
    """Yield the samples, the wall-clock start and the rate of each usable block in the index table."""
    if len(signal.index) > MAX_RUNS:
        raise read_error(path, f"it has over {MAX_RUNS:,} gaps. Export a shorter span.")
    previous_stop = 0
    for first, wall_us, length, rate_hz in sorted(signal.index[signal.index[:, _LENGTH] != 0].tolist()):
        if not (previous_stop <= first < 2**62 and 0 < length < 2**62 and is_valid_time(wall_us)):
            raise read_error(path, f"the index of {title.lower()} is damaged. Export the file again.")
        previous_stop = first + length
        # A file that was closed early can list more samples than it holds.
        samples = range(int(first), min(int(first + length), signal.length))
        if samples and MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            yield samples, round(wall_us), rate_hz


def _quality_rows(signal: IcmSignal) -> Iterator[tuple[int, int]]:
    """Yield the wall-clock time and the flags of each valid row in the quality table."""
    for time, flags in signal.quality.tolist():
        # ICM+ labels this column as milliseconds, but writes microseconds. Other writers follow the label.
        wall_us = time * 1000 if time < _MAX_TIME_IN_MS else time
        if is_valid_time(wall_us) and 0 <= flags < 2**53:
            yield round(wall_us), int(flags)


def _is_demo(signal: IcmSignal) -> bool:
    return any(flags & _DEMO_FLAGS for _, flags in _quality_rows(signal))


def _invalid_spans(signal: IcmSignal, zone: tzinfo, start_us: int) -> Iterator[tuple[int, int]]:
    """Yield the spans, in UTC, that the quality table flags as invalid."""
    time_us = start_us
    invalid_since_us = None
    for wall_us, flags in _quality_rows(signal):
        time_us = wall_to_utc_us(wall_us, zone, time_us)
        is_invalid = flags & _INVALID_FLAGS
        if is_invalid and invalid_since_us is None:
            invalid_since_us = time_us
        elif not is_invalid and invalid_since_us is not None:
            yield invalid_since_us, time_us
            invalid_since_us = None
    if invalid_since_us is not None:
        yield invalid_since_us, LATEST_US


def _invalid_value(metadata: IcmMetadata) -> float:
    """Return the file's marker of a missing value, or NaN if it states none."""
    value = parse_number(metadata.attributes.get("invalidValue", ""))
    return value if value is not None and math.isfinite(value) else math.nan


def _read_values(path: Path, name: DatasetName, invalid_value: float, first: int, stop: int) -> list[Floats]:
    values = run_isolated(read_samples, path, name, first, stop)
    # Lossy compression to a few decimals can change the marker a little.
    is_invalid = np.abs(values - invalid_value) <= 1e-6 * abs(invalid_value)
    return [mask_invalid(np.where(is_invalid, np.nan, values))]


def _open_summaries(
    path: Path, metadata: IcmMetadata, signal_channels: set[str], options: ReadOptions, notes: list[str]
) -> list[SourcePart]:
    """Return the parts of the minute summaries, for the channels that have no samples of their own."""
    time_field = next((field for field in metadata.summary_units if field.casefold() == "datetime"), None)
    fields = [field for field in metadata.summary_units if field != time_field and not is_patient_identifier(field)]
    redundant = [field for field in fields if channel_for_label(field, options) in signal_channels]
    if redundant:
        notes.append(
            f"Summaries not used, as the signals themselves are there: {', '.join(map(quote_text, redundant))}."
        )
    fields = [field for field in fields if field not in redundant]
    if not time_field or not metadata.summary_row_count or not fields:
        return []

    labels = [(field, metadata.summary_units[field]) for field in fields]
    rows = SignalRows.collect(labels, _read_summary_blocks(path, metadata, [time_field, *fields]), options)
    timing = TimeAxis("days", has_clock=True, is_local=True)
    if metadata.first_row_utc_us:
        timing.start_after(rows.stamps, metadata.first_row_utc_us[0], resolve_timezone(options))
    try:
        runs, timing_notes = find_column_runs(rows, timing, replace(options, rate_hz=None))
    except RowError as error:
        notes.append(f"Its summaries were left out: {error.reason}")
        return []
    parts, channel_notes = build_parts(runs, labels, options)
    notes += rows.notes + timing_notes + channel_notes
    return parts


def _read_summary_blocks(path: Path, metadata: IcmMetadata, fields: list[str]) -> Iterator[tuple[Floats, Floats]]:
    """Yield the times and the values of the summaries in blocks. The first field is an Excel serial date."""
    rows_per_read = _VALUES_PER_READ // len(fields) + 1
    for first in range(0, metadata.summary_row_count, rows_per_read):
        rows = run_isolated(read_summaries, path, fields, first, first + rows_per_read)
        values = np.where(rows[:, 1:] == _invalid_value(metadata), np.nan, rows[:, 1:])
        yield TimeScale(DAY_US, EXCEL_SERIAL_1970).stamps_us(rows[:, 0]), values


def _convert_events(metadata: IcmMetadata, options: ReadOptions, start_us: int) -> Iterator[EventMark]:
    """Yield the events in UTC, skipping those whose time is invalid."""
    has_utc_times = len(metadata.events_utc_us) == len(metadata.events)
    time_us = start_us
    for row, event in enumerate(metadata.events[:MAX_MARKS]):
        if not is_valid_time(event.wall_us):
            continue
        if not has_utc_times:
            time_us = wall_to_utc_us(round(event.wall_us), resolve_timezone(options), time_us)
        elif is_valid_time(metadata.events_utc_us[row]):
            time_us = metadata.events_utc_us[row]
        else:
            continue
        duration_us = round(event.duration_us) if 0 < event.duration_us < MAX_DURATION_US else 0
        yield make_mark(time_us, duration_us, event.name)
