"""Opens an ICM+ HDF5 file: waves, numerics, summaries and events."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.apart import apart
from neurobeat_streaming.readers.arterial import JOINED_NOTE, arterial_pair
from neurobeat_streaming.readers.clock import DAY_US, EXCEL_1970, is_time, repeat_us, utc_us, zone_notes
from neurobeat_streaming.readers.errors import ReadError, quoted, refusal
from neurobeat_streaming.readers.hdf5.blocks import is_demo, signal_parts, take_turns, usual_rate_hz
from neurobeat_streaming.readers.hdf5.contents import Contents, contents_of, summaries_of
from neurobeat_streaming.readers.marks import MOST_MARKS, Mark, mark_of
from neurobeat_streaming.readers.naming import Described, identifies, name_of, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.sampled import RATE_UNUSED, source_of
from neurobeat_streaming.readers.source import LONGEST_US, Part, Source
from neurobeat_streaming.readers.tables.signals import Rows, laid_out, parts_from
from neurobeat_streaming.readers.tables.time_units import Scale
from neurobeat_streaming.readers.tables.timing import RowError, Timing
from neurobeat_streaming.readers.text.cells import number

_BLOCK_VALUES = 1 << 20


def open_hdf5(path: Path, options: ReadOptions) -> Source:
    contents = apart(contents_of, path)
    if not contents.signals and not contents.summary_units:
        raise refusal(path, "it is HDF5, but has none of the waves, numerics or summaries of ICM+. Save it as CSV.")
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
    rows = Rows.of(labels, _summary_blocks(path, contents, [time, *fields]), options)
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
        rows = apart(summaries_of, path, fields, first, first + step)
        values = np.where(rows[:, 1:] == _invalid(contents), np.nan, rows[:, 1:])
        yield Scale(DAY_US, EXCEL_1970).stamps_us(rows[:, 0]), values


def _marks(contents: Contents, options: ReadOptions, latest_us: int) -> Iterator[Mark]:
    is_exact = len(contents.events_utc_us) == len(contents.events)
    for row, (wall_us, duration_us, name) in enumerate(contents.events[:MOST_MARKS]):
        if is_time(wall_us) and (not is_exact or is_time(contents.events_utc_us[row])):
            latest_us = contents.events_utc_us[row] if is_exact else utc_us(round(wall_us), zone_of(options), latest_us)
            yield mark_of(latest_us, round(duration_us) if 0 < duration_us < LONGEST_US else 0, name)
