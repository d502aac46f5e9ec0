"""Parts and sources made of evenly spaced samples, whatever their format."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import Chunk, Floats, Samples
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.marks import Mark
from neurobeat_streaming.readers.source import LONGEST_DAYS, LONGEST_US, Channel, Part, Source, samples_before, time_of

MOST_STRETCHES = 200_000
RATE_UNUSED = "It states its own times, so --rate was not used."

_INVALID = -99999  # As ICM+ writes it.
_ABSURD = 1e30

Fetch = Callable[[int, int], Iterable[Floats]]


def cleaned(values: Floats) -> Floats:
    """With NaN for each marker of a missing value."""
    lowest, highest = (limit.reduce(values, None, initial=0) for limit in (np.fmin, np.fmax))
    if lowest > _INVALID and highest <= _ABSURD:
        return values
    return np.where((values == _INVALID) | (np.abs(values) > _ABSURD), np.nan, values)


def sampled_part(start_us: int, rate_hz: float, samples: range, channels: Sequence[Channel], fetch: Fetch) -> Part:
    """`fetch(first, stop)` gives each channel's values in the file's own unit, for a span within `samples`."""

    def read(from_us: int, to_us: int) -> list[Chunk]:
        first, stop = samples_before(from_us, rate_hz), min(samples_before(to_us, rate_hz), len(samples))
        if first >= stop:
            return []
        columns = zip(channels, fetch(samples.start + first, samples.start + stop), strict=True)
        return [Samples(one.name, time_of(first, rate_hz), rate_hz, values * one.factor) for one, values in columns]

    rates_hz = {channel.name: rate_hz for channel in channels}
    return Part(start_us, time_of(len(samples), rate_hz), rates_hz, read, channels)


def source_of(
    path: Path, format: str, parts: Sequence[Part], notes: Sequence[str], *, has_clock: bool, marks: Sequence[Mark] = ()
) -> Source:
    """The parts and marks come timed by the file's clock, or by its own count of time."""
    if not parts:
        raise refusal(path, " ".join(["it holds no signal that can be used.", *notes[-4:]]))
    start_us, end_us = min(part.start_us for part in parts), max(part.end_us for part in parts)
    if end_us - start_us > LONGEST_US:
        raise refusal(path, f"it would last over {LONGEST_DAYS} days. Check its times and rates.")
    return Source(
        path=path,
        format=format,
        parts=[replace(part, start_us=part.start_us - start_us) for part in parts],
        duration_us=end_us - start_us,
        notes=list(dict.fromkeys(notes)),
        clock_us=start_us if has_clock else None,
        elapsed_us=0 if has_clock else start_us,
        marks=[mark.delayed(-start_us) for mark in marks],
    )
