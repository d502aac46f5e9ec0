"""One signal of an ICM+ HDF5 file: its unbroken blocks, and the spans that its quality rules out.

Opens an ICM+ HDF5 file: waves, numerics, summaries and events.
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
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import ReadError, counted, quoted, read_error
from neurobeat_streaming.readers.hdf5_io import Contents, Name, Stored, contents_of, samples_of, summaries_of
from neurobeat_streaming.readers.isolation import run_isolated
from neurobeat_streaming.readers.labels import JOINED_NOTE, Described, arterial_pair, identifies, name_of, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.source import (
    MAX_DURATION_US,
    MAX_RUNS,
    MOST_MARKS,
    RATE_UNUSED,
    Blanks,
    Channel,
    Mark,
    Part,
    Source,
    cleaned,
    mark_of,
    sampled_part,
    samples_before,
    source_of,
    time_of,
)
from neurobeat_streaming.readers.tabular.cells import number
from neurobeat_streaming.readers.tabular.signals import RowBlock, laid_out, parts_from
from neurobeat_streaming.readers.tabular.time_axis import RowError, Scale, Timing
from neurobeat_streaming.readers.timezones import DAY_US, EXCEL_1970, LATEST_US, is_time, repeat_us, utc_us, zone_notes

# Calibration, unavailable, invalid, module unplugged, transducer disconnected, electrode detached or disabled.
# Values that are only questionable, poor or out of range stay, as an emergency can look so.
_BAD_BITS = sum(1 << bit for bit in (12, 13, 15, 17, 18, 22, 27))
_DEMO_BITS = 1 << 10 | 1 << 11
_LONGEST_OVERLAP_US = 600 * SECOND_US  # A monitor's clock runs a little fast or slow, for days.


def usual_rate_hz(stored: Stored) -> float:
    return float(stored.index[stored.index[:, 2].argmax(), 3])


def take_turns(one: Stored, other: Stored) -> bool:
    """Whether no block of either starts before the one before it ends."""
    _, starts_us, lengths, rates_hz = np.array(sorted([*one.index, *other.index], key=lambda block: block[1])).T
    with np.errstate(all="ignore"):
        return bool(np.all(starts_us[1:] >= (starts_us + (lengths - 0.5) / rates_hz * SECOND_US)[:-1]))


def is_demo(stored: Stored) -> bool:
    return any(bits & _DEMO_BITS for _, bits in _quality(stored))


def signal_parts(
    path: Path, stored: Stored, channel: Channel, invalid: float, zone: tzinfo
) -> tuple[list[Part], list[str]]:
    title, fetch = f"Signal {quoted(channel.label)}", partial(_fetch, path, stored.name, invalid)
    parts: list[Part] = []
    for samples, wall_us, rate_hz in _blocks(path, stored, title):
        end_us = parts[-1].end_us if parts else None
        start_us = utc_us(wall_us, zone) if end_us is None else utc_us(wall_us, zone, end_us - 60 * SECOND_US)
        if (early_us := 0 if end_us is None else max(end_us - start_us, 0)) > _LONGEST_OVERLAP_US + SECOND_US / rate_hz:
            fault = f"a block of {quoted(channel.label)} starts {early_us / SECOND_US:,.0f} s before the last one ends"
            raise read_error(path, f"{fault}. If the clocks went back, give their zone with --timezone.")
        if samples[(spare := samples_before(early_us, rate_hz)) :]:
            parts.append(sampled_part(start_us + time_of(spare, rate_hz), rate_hz, samples[spare:], [channel], fetch))
    notes = []
    if lost := stored.length - sum(samples_before(part.duration_us, part.rates_hz[channel.name]) for part in parts):
        notes.append(f"{title} has {counted(lost, 'sample')} that its index gives no time of their own, left out.")
    if parts and (spans := list(_bad_spans(stored, zone, parts[0].start_us))):
        blanks = Blanks(spans)
        parts = [blanks.applied(part, channel.name) for part in parts]
        notes.append(f"{title} is marked as invalid or unplugged in {counted(len(spans), 'span')}, taken as missing.")
    return parts, notes


def _blocks(path: Path, stored: Stored, title: str) -> Iterator[tuple[range, int, float]]:
    if len(stored.index) > MAX_RUNS:
        raise read_error(path, f"it has over {MAX_RUNS:,} gaps. Export a shorter span.")
    reached = 0
    for first, wall_us, length, rate_hz in sorted(stored.index[stored.index[:, 2] != 0].tolist()):
        if not (reached <= first < 2**62 and 0 < length < 2**62 and is_time(wall_us)):
            raise read_error(path, f"the index of {title.lower()} is damaged. Export the file again.")
        # A file that was closed early can list more than it holds.
        samples, reached = range(int(first), min(int(first + length), stored.length)), first + length
        if samples and MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            yield samples, round(wall_us), rate_hz


def _quality(stored: Stored) -> list[tuple[int, int]]:
    # ICM+ labels these milliseconds, but writes microseconds. Other writers believe the label.
    rows = [(time * 1000 if time < 1e13 else time, bits) for time, bits in stored.quality.tolist()]
    return [(round(time_us), int(bits)) for time_us, bits in rows if is_time(time_us) and 0 <= bits < 2**53]


def _bad_spans(stored: Stored, zone: tzinfo, latest_us: int) -> Iterator[tuple[int, int]]:
    since_us = None
    for wall_us, bits in _quality(stored):
        latest_us = utc_us(wall_us, zone, latest_us)
        if bits & _BAD_BITS and since_us is None:
            since_us = latest_us
        elif not bits & _BAD_BITS and since_us is not None:
            yield since_us, latest_us
            since_us = None
    if since_us is not None:
        yield since_us, LATEST_US


def _fetch(path: Path, name: Name, invalid: float, first: int, stop: int) -> list[Floats]:
    values = run_isolated(samples_of, path, name, first, stop)
    # Packing to a few decimals can move the marker a little.
    return [cleaned(np.where(np.abs(values - invalid) <= 1e-6 * abs(invalid), np.nan, values))]


_BLOCK_VALUES = 1 << 20


def open_hdf5(path: Path, options: ReadOptions) -> Source:
    contents = run_isolated(contents_of, path)
    if not contents.signals and not contents.summary_units:
        raise read_error(path, "it is HDF5, but has none of the waves, numerics or summaries of ICM+. Save it as CSV.")
    notes = [RATE_UNUSED] if options.rate_hz else []
    with suppress(ReadError):
        options = replace(options, timezone=contents.settings.get("timeZone") or options.timezone)
    parts = _signals(path, contents, options, notes)
    parts += _summaries(path, contents, {name for part in parts for name in part.rates_hz}, options, notes)
    marks = list(_marks(contents, options, min((part.start_us for part in parts), default=0)))
    source = source_of(path, "ICM+ HDF5", parts, zone_notes(options) + notes, has_clock=True, marks=marks)
    simulated = contents.settings.get("simulated", "").casefold() == "true" or any(map(is_demo, contents.signals))
    return replace(source, simulated=simulated, fold_us=repeat_us(source.clock_us, zone_of(options)))


def _invalid(contents: Contents) -> float:
    value = number(contents.settings.get("invalidValue", ""))
    return value if value is not None and math.isfinite(value) else math.nan


def _signals(path: Path, contents: Contents, options: ReadOptions, notes: list[str]) -> list[Part]:
    usable, described, waves = [], [], set[str | None]()
    for stored in contents.signals:
        label, is_wave = stored.label, stored.is_wave
        if not len(stored.index) and stored.length:
            notes.append(f"Signal {quoted(label)} was left out: it has no index, and so no times.")
        elif stored.length and not identifies(label) and (is_wave or name_of(label, options) not in waves):
            usable.append(stored)
            described.append(Described(label, stored.unit, usual_rate_hz(stored)))
            waves |= {name_of(label, options)} if is_wave else set()
    channels, remarks = named(described, options)
    pair = arterial_pair([(one.label, one.unit) for one in usable], options)
    if pair and (abp := channels[pair[0]]) and (art := channels[pair[1]]) and take_turns(*(usable[n] for n in pair)):
        channels[pair[0]], channels[pair[1]] = replace(abp, name="abp"), replace(art, name="abp")
        remarks = [JOINED_NOTE, *(remark for remark in remarks if "is called abp_" not in remark)]
    notes += remarks
    parts = []
    for stored, channel in zip(usable, channels, strict=True):
        if channel:
            found, remarks = signal_parts(path, stored, channel, _invalid(contents), zone_of(options))
            parts += found
            notes += remarks
    return parts


def _summaries(path: Path, contents: Contents, taken: set[str], options: ReadOptions, notes: list[str]) -> list[Part]:
    """A signal's own samples go before ICM+'s means of them."""
    time = next((field for field in contents.summary_units if field.casefold() == "datetime"), None)
    fields = [field for field in contents.summary_units if field != time and not identifies(field)]
    if spare := [field for field in fields if name_of(field, options) in taken]:
        notes.append(f"Summaries not used, as the signals themselves are there: {', '.join(map(quoted, spare))}.")
    if not time or not contents.summary_rows or not (fields := [field for field in fields if field not in spare]):
        return []
    labels = [(field, contents.summary_units[field]) for field in fields]
    rows = RowBlock.of(labels, _summary_blocks(path, contents, [time, *fields]), options)
    timing = Timing("days", has_clock=True, is_local=True)
    if contents.first_row_utc_us:
        timing.start_after(rows.stamps, contents.first_row_utc_us[0], zone_of(options))
    try:
        stretches, remarks = laid_out(rows, timing, replace(options, rate_hz=None))
    except RowError as error:
        notes.append(f"Its summaries were left out: {error.reason}")
        return []
    parts, more = parts_from(stretches, labels, options)
    notes += rows.notes + remarks + more
    return parts


def _summary_blocks(path: Path, contents: Contents, fields: list[str]) -> Iterator[tuple[Floats, Floats]]:
    step = _BLOCK_VALUES // len(fields) + 1
    for first in range(0, contents.summary_rows, step):
        rows = run_isolated(summaries_of, path, fields, first, first + step)
        values = np.where(rows[:, 1:] == _invalid(contents), np.nan, rows[:, 1:])
        yield Scale(DAY_US, EXCEL_1970).stamps_us(rows[:, 0]), values


def _marks(contents: Contents, options: ReadOptions, latest_us: int) -> Iterator[Mark]:
    is_exact = len(contents.events_utc_us) == len(contents.events)
    for row, (wall_us, duration_us, name) in enumerate(contents.events[:MOST_MARKS]):
        if is_time(wall_us) and (not is_exact or is_time(contents.events_utc_us[row])):
            latest_us = contents.events_utc_us[row] if is_exact else utc_us(round(wall_us), zone_of(options), latest_us)
            yield mark_of(latest_us, round(duration_us) if 0 < duration_us < MAX_DURATION_US else 0, name)
