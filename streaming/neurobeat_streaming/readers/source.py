"""What people marked in a recording.

What every format's reader returns for one file.

Parts and sources made of evenly spaced samples, whatever their format.

The part of a file that holds beats, whatever its format.

Spans in which a signal is not to be believed.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Floats, Samples
from neurobeat_streaming.readers.errors import read_error

MOST_MARKS = 100_000

_LONGEST_NAME = 100


@dataclass(frozen=True)
class Mark:
    """An event, on the recording's own time line."""

    start_us: int
    end_us: int | None
    name: str

    def delayed(self, by_us: int) -> "Mark":
        return Mark(self.start_us + by_us, None if self.end_us is None else self.end_us + by_us, self.name)


def mark_of(start_us: int, duration_us: int, name: str) -> Mark:
    """With a name that is short, on one line and safe for a terminal."""
    words = "".join(letter if letter.isprintable() else " " for letter in name[:_LONGEST_NAME]).split()
    return Mark(start_us, start_us + duration_us if duration_us > 0 else None, " ".join(words) or "Event")


MAX_DAYS = 400
MAX_DURATION_US = MAX_DAYS * 86_400 * SECOND_US

_ALWAYS_ALLOWED_BYTES = 1 << 27
_MOST_PACKED = 200


@dataclass(frozen=True)
class Channel:
    """Our name for a signal, what brings its values to our unit, and its label and unit in the file."""

    name: str
    factor: float
    label: str = ""
    unit: str | None = None


@dataclass(frozen=True)
class Part:
    """An unbroken stretch of a file.

    `read(from_us, to_us)` returns what lies in that span, which is within the part. The span and the chunks
    are timed from the part's start. `rates_hz` gives the most values that each channel has in a second.
    """

    start_us: int
    duration_us: int
    rates_hz: Mapping[str, float]
    read: Callable[[int, int], list[Chunk]]
    channels: Sequence[Channel] = ()

    @property
    def end_us(self) -> int:
        return self.start_us + self.duration_us


@dataclass(frozen=True)
class Source:
    """One file, understood. Its parts are timed from its start."""

    path: Path
    format: str
    parts: Sequence[Part]
    duration_us: int
    notes: Sequence[str] = ()
    clock_us: int | None = None
    elapsed_us: int = 0  # With no clock: the start by the file's own count of time.
    simulated: bool = False
    companions: Sequence[Path] = ()  # The other files that are read along with this one.
    annotates: Path | None = None
    marks: Sequence[Mark] = ()
    fold_us: int = 0  # It may have started this much later, when the clock showed the same time again.

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(channel for part in self.parts for channel in part.rates_hz))


def check_size(path: Path, unpacked_bytes: int) -> None:
    """No recording packs as well as a compression bomb does."""
    if unpacked_bytes > max(_ALWAYS_ALLOWED_BYTES, _MOST_PACKED * path.stat().st_size):
        claim = f"it claims {unpacked_bytes / 1e6:,.0f} MB of values, over {_MOST_PACKED} times its own size"
        raise read_error(path, f"{claim}. If that is right, save it without compression.")


def samples_before(time_us: int, rate_hz: float) -> int:
    """Rounded to the nearest sample, so that adjacent spans share none and lose none."""
    return round(time_us * rate_hz / SECOND_US)


def time_of(sample: int, rate_hz: float) -> int:
    return round(sample * SECOND_US / rate_hz)


MAX_RUNS = 200_000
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
        raise read_error(path, " ".join(["it holds no signal that can be used.", *notes[-4:]]))
    start_us, end_us = min(part.start_us for part in parts), max(part.end_us for part in parts)
    if end_us - start_us > MAX_DURATION_US:
        raise read_error(path, f"it would last over {MAX_DAYS} days. Check its times and rates.")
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


USUAL_RR_S = (0.18, 3.0)

_MOST_BEATS_A_SECOND = 100


def beat_part(path: Path, times_s: Floats) -> Part:
    """Beats at these times from the file's start, each once. The last beat is the part's last microsecond."""
    if not 0 <= times_s.min() <= times_s.max() <= MAX_DURATION_US / SECOND_US:
        raise read_error(path, f"its beats do not lie within {MAX_DAYS} days of its start. Check its times and units.")
    times_us = np.sort(np.rint(times_s * SECOND_US).astype(np.int64))
    beats = BeatTimes(times_us[np.append(True, np.diff(times_us) > 0)])
    crowd = np.searchsorted(beats.times_us, beats.times_us + SECOND_US) - np.arange(len(beats))
    if crowd.max() > _MOST_BEATS_A_SECOND:
        at_s = beats.times_us[crowd.argmax()] / SECOND_US
        raise read_error(path, f"it has {crowd.max()} beats in the second after {at_s:g} s. Check its times and units.")

    def read(from_us: int, to_us: int) -> list[Chunk]:
        first, stop = beats.count_before(from_us), beats.count_before(to_us)
        return [beats.cut(first, stop)] if first < stop else []

    return Part(0, beats.end_us, {BeatTimes.channel: float(crowd.max())}, read)


class Blanks:
    """Each span holds its start and not its end."""

    def __init__(self, spans_us: Iterable[tuple[int, int]]) -> None:
        starts_us, ends_us = np.array(sorted(spans_us), np.int64).reshape(-1, 2).T
        self._starts_us, self._ends_us = starts_us, np.maximum.accumulate(ends_us)

    def touch(self, start_us: int, end_us: int) -> bool:
        return bool(np.searchsorted(self._ends_us, start_us, "right") < np.searchsorted(self._starts_us, end_us))

    def applied(self, part: Part, channel: str) -> Part:
        """The part with NaN for that channel's samples in the spans, which are timed as the part is."""

        def read(from_us: int, to_us: int) -> list[Chunk]:
            return [
                self._blanked(chunk, part.start_us)
                if isinstance(chunk, Samples) and chunk.channel == channel
                else chunk
                for chunk in part.read(from_us, to_us)
            ]

        return replace(part, read=read) if channel in part.rates_hz and self.touch(part.start_us, part.end_us) else part

    def _blanked(self, chunk: Samples, origin_us: int) -> Samples:
        # A microsecond later, as a sample that is meant to lie on an edge may be rounded to just short of it.
        times_us = origin_us + chunk.start_us + 1 + np.arange(len(chunk)) * (SECOND_US / chunk.rate_hz)
        latest = np.searchsorted(self._starts_us, times_us, "right") - 1
        return replace(chunk, values=np.where((latest >= 0) & (times_us < self._ends_us[latest]), np.nan, chunk.values))
