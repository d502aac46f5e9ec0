"""One signal of an ICM+ HDF5 file: its unbroken blocks, and the spans that its quality rules out."""

from collections.abc import Iterator
from datetime import tzinfo
from functools import partial
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import HIGHEST_RATE_HZ, LOWEST_RATE_HZ
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.apart import apart
from neurobeat_streaming.readers.blanking import Blanks
from neurobeat_streaming.readers.clock import LATEST_US, is_time, utc_us
from neurobeat_streaming.readers.errors import counted, quoted, refusal
from neurobeat_streaming.readers.hdf5.contents import Name, Stored, samples_of
from neurobeat_streaming.readers.sampled import MOST_STRETCHES, cleaned, sampled_part
from neurobeat_streaming.readers.source import Channel, Part, samples_before, time_of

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
            raise refusal(path, f"{fault}. If the clocks went back, give their zone with --timezone.")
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
    if len(stored.index) > MOST_STRETCHES:
        raise refusal(path, f"it has over {MOST_STRETCHES:,} gaps. Export a shorter span.")
    reached = 0
    for first, wall_us, length, rate_hz in sorted(stored.index[stored.index[:, 2] != 0].tolist()):
        if not (reached <= first < 2**62 and 0 < length < 2**62 and is_time(wall_us)):
            raise refusal(path, f"the index of {title.lower()} is damaged. Export the file again.")
        # A file that was closed early can list more than it holds.
        samples, reached = range(int(first), min(int(first + length), stored.length)), first + length
        if samples and LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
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
    values = apart(samples_of, path, name, first, stop)
    # Packing to a few decimals can move the marker a little.
    return [cleaned(np.where(np.abs(values - invalid) <= 1e-6 * abs(invalid), np.nan, values))]
