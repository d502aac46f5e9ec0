"""Opens an EDF, EDF+ or BDF file."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.clock import repeat_us, start_of
from neurobeat_streaming.readers.edf.annotations import read_annotations
from neurobeat_streaming.readers.edf.header import Header, Signal, read_header
from neurobeat_streaming.readers.errors import quoted, refusal
from neurobeat_streaming.readers.naming import Described, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.sampled import RATE_UNUSED, sampled_part, source_of
from neurobeat_streaming.readers.source import Channel, Source

_LEAST_SHARE_PRESENT = 0.01


def open_edf(path: Path, options: ReadOptions) -> Source:
    header = read_header(path)
    if not header.records or header.records < _LEAST_SHARE_PRESENT * header.stated_records:
        claim = f"it claims {header.stated_records:,} records and holds {header.records:,}"
        raise refusal(path, f"{claim}. Check that it was saved or copied whole.")
    clock_us, notes = start_of(header.start, options) if header.start else (0, [])
    notes += [RATE_UNUSED] if options.rate_hz else []
    if header.records < header.stated_records:
        notes.append(f"It is cut off at {100 * header.records // header.stated_records}% of its stated length.")
    by_count = _by_count(header, options, notes)
    starts, marks = read_annotations(header)
    parts = [
        sampled_part(
            clock_us + start_us,
            _rate_hz(header, count),
            range(first * count, stop * count),
            list(signals.values()),
            partial(_fetch, header, list(signals)),
        )
        for (first, start_us), (stop, _) in pairwise([*starts, (header.records, 0)])
        for count, signals in by_count.items()
    ]
    marks = [mark.delayed(clock_us) for mark in marks]
    source = source_of(path, header.format.removesuffix("C"), parts, notes, has_clock=bool(header.start), marks=marks)
    return replace(source, simulated=header.simulated, fold_us=repeat_us(source.clock_us, zone_of(options)))


def _rate_hz(header: Header, count: int) -> float:
    return float(f"{count / header.record_s:.12g}")


def _by_count(header: Header, options: ReadOptions, notes: list[str]) -> dict[int, dict[Signal, Channel]]:
    """The usable signals, by their samples in a record."""
    signals = [signal for signal in header.signals if not signal.is_annotations]
    notes += [
        f"Signal {quoted(signal.label)} was left out: its limits are equal or missing, so its scale is not known."
        for signal in signals
        if math.isnan(signal.gain)
    ]
    signals = [signal for signal in signals if not math.isnan(signal.gain)]
    channels, remarks = named([Described(one.label, one.unit, _rate_hz(header, one.count)) for one in signals], options)
    notes += remarks
    groups: dict[int, dict[Signal, Channel]] = {}
    for signal, channel in zip(signals, channels, strict=True):
        if channel:
            groups.setdefault(signal.count, {})[signal] = channel
    return groups


def _fetch(header: Header, signals: list[Signal], first: int, stop: int) -> list[Floats]:
    count, size = signals[0].count, header.record_bytes
    records = -(-stop // count) - first // count
    data = np.fromfile(header.path, np.uint8, records * size, offset=header.size + first // count * size)
    if len(data) < records * size:
        raise refusal(header.path, "it became shorter while it was read. Try again once it is whole.")
    columns = []
    for signal in signals:
        stored = data.reshape(records, size)[:, signal.place : signal.place + count * header.sample_bytes]
        digits = stored.reshape(-1, header.sample_bytes)[first % count :][: stop - first]
        steps = digits[:, -1].view(np.int8).astype(np.float64)
        for byte in reversed(range(header.sample_bytes - 1)):
            steps = steps * 256 + digits[:, byte]
        # The format has no marker for a missing sample, so writers use a value outside the limits.
        is_inside = (steps >= min(signal.digital)) & (steps <= max(signal.digital))
        columns.append(np.where(is_inside, (steps - signal.digital[0]) * signal.gain + signal.physical[0], np.nan))
    return columns
