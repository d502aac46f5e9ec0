"""`SourceFile`, which every format's reader returns for one file, and the functions that build one.

A source is a list of parts. Each part is a span without gaps, whose samples or beats are read on demand.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, BeatTimes, Chunk, Floats, Samples
from neurobeat_streaming.readers.errors import read_error

# Limits on one file, so that a damaged one cannot use up the memory or the time.
MAX_DAYS = 400
MAX_DURATION_US = MAX_DAYS * DAY_US
MAX_SIGNALS = 512
MAX_RUNS = 200_000
MAX_MARKS = 100_000
# A truncated file is read as far as it goes, unless it holds less than this fraction of its stated length.
MIN_FRACTION_PRESENT = 0.01

PLAUSIBLE_RR_S = (0.18, 3.0)  # The median interval of a list of heartbeats lies in this range.
RATE_UNUSED_NOTE = "It states its own times, so --rate was not used."

_MAX_MARK_NAME_CHARS = 100
_MAX_BEATS_PER_S = 100
_MAX_COMPRESSION_RATIO = 200
_ALWAYS_ALLOWED_BYTES = 1 << 27
_ICM_INVALID_VALUE = -99999
MAX_MAGNITUDE = 1e30  # A larger number is not a real time or value.

# Takes the indices `first` and `stop`, and returns the samples between them for each channel, in the file's units.
SampleReader = Callable[[int, int], Iterable[Floats]]


@dataclass(frozen=True)
class EventMark:
    """An event that is marked in a recording, on the recording's own time line."""

    start_us: int
    end_us: int | None  # None if the event has no duration.
    name: str

    def delayed(self, by_us: int) -> "EventMark":
        """Return the same event, moved later in time."""
        return EventMark(self.start_us + by_us, None if self.end_us is None else self.end_us + by_us, self.name)


@dataclass(frozen=True)
class ChannelMapping:
    """The mapping of one of a file's signals to a channel. Bookmarks store these fields by name."""

    name: str  # The channel's name in neurobeat.
    factor: float  # Converts from the file's unit to the channel's unit.
    label: str = ""  # The signal's label in the file.
    unit: str | None = None  # The signal's unit in the file, or the one that --unit gives.


@dataclass(frozen=True)
class SourcePart:
    """A span of a file that has no gaps."""

    start_us: int
    duration_us: int
    rates_hz: Mapping[str, float]  # The max number of values that each channel has in one second.
    # `read(from_us, to_us)` returns a span within the part. The span and the chunks are timed from the part's start.
    read: Callable[[int, int], list[Chunk]]
    channels: Sequence[ChannelMapping] = ()

    @property
    def end_us(self) -> int:
        """The end of the part, on the same time line as `start_us`."""
        return self.start_us + self.duration_us


@dataclass(frozen=True)
class SourceFile:
    """One opened file. Its parts and marks are timed from its start."""

    path: Path
    format: str
    parts: Sequence[SourcePart]
    duration_us: int
    notes: Sequence[str] = ()  # What was assumed or left out.
    clock_us: int | None = None  # The start in UTC, or None if the file has no date.
    elapsed_us: int = 0  # For a file with no date, the start in the file's own elapsed time.
    simulated: bool = False
    companions: Sequence[Path] = ()  # The other files that are read along with this one.
    annotates: Path | None = None  # For a WFDB annotation file, the header of its record.
    marks: Sequence[EventMark] = ()
    fold_us: int = 0  # If it starts in an hour that a clock change repeats, the true start may be this much later.

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels, in order of first appearance."""
        return tuple(dict.fromkeys(channel for part in self.parts for channel in part.rates_hz))


class SpanMask:
    """Spans of time in which a signal is invalid. Each span includes its start and excludes its end."""

    def __init__(self, spans_us: Iterable[tuple[int, int]]) -> None:
        starts_us, ends_us = np.array(sorted(spans_us), np.int64).reshape(-1, 2).T
        self._starts_us = starts_us
        # The running maximum keeps the ends sorted where spans overlap.
        self._ends_us = np.maximum.accumulate(ends_us)

    def apply(self, part: SourcePart, channel: str) -> SourcePart:
        """Return the part with NaN for the channel's samples in the spans, which are on the part's time line."""
        if channel not in part.rates_hz or not self._overlaps(part.start_us, part.end_us):
            return part

        def read(from_us: int, to_us: int) -> list[Chunk]:
            return [
                self._mask(chunk, part.start_us) if isinstance(chunk, Samples) and chunk.channel == channel else chunk
                for chunk in part.read(from_us, to_us)
            ]

        return replace(part, read=read)

    def _overlaps(self, start_us: int, end_us: int) -> bool:
        ended_before = np.searchsorted(self._ends_us, start_us, "right")
        started_before_end = np.searchsorted(self._starts_us, end_us)
        return bool(ended_before < started_before_end)

    def _mask(self, chunk: Samples, origin_us: int) -> Samples:
        # Add a microsecond, because a sample that lies on an edge may have been rounded to just before it.
        times_us = origin_us + chunk.start_us + 1 + np.arange(len(chunk)) * (SECOND_US / chunk.rate_hz)
        last_started = np.searchsorted(self._starts_us, times_us, "right") - 1
        is_masked = (last_started >= 0) & (times_us < self._ends_us[last_started])
        return replace(chunk, values=np.where(is_masked, np.nan, chunk.values))


def make_source(
    path: Path,
    format: str,
    parts: Sequence[SourcePart],
    notes: Sequence[str],
    *,
    has_clock: bool,
    marks: Sequence[EventMark] = (),
) -> SourceFile:
    """Make a source from parts and marks that are timed in UTC or, without a clock, in the file's elapsed time."""
    if not parts:
        raise read_error(path, " ".join(["it holds no signal that can be used.", *notes[-4:]]))
    start_us = min(part.start_us for part in parts)
    end_us = max(part.end_us for part in parts)
    if end_us - start_us > MAX_DURATION_US:
        raise read_error(path, f"it would last over {MAX_DAYS} days. Check its times and rates.")
    return SourceFile(
        path=path,
        format=format,
        parts=[replace(part, start_us=part.start_us - start_us) for part in parts],
        duration_us=end_us - start_us,
        notes=list(dict.fromkeys(notes)),
        clock_us=start_us if has_clock else None,
        elapsed_us=0 if has_clock else start_us,
        marks=[mark.delayed(-start_us) for mark in marks],
    )


def make_sampled_part(
    start_us: int, rate_hz: float, samples: range, channels: Sequence[ChannelMapping], fetch: SampleReader
) -> SourcePart:
    """Make a part of evenly spaced samples. `fetch` is called only with indices within `samples`."""

    def read(from_us: int, to_us: int) -> list[Chunk]:
        first = us_to_samples(from_us, rate_hz)
        stop = min(us_to_samples(to_us, rate_hz), len(samples))
        if first >= stop:
            return []
        columns = fetch(samples.start + first, samples.start + stop)
        first_us = samples_to_us(first, rate_hz)
        return [
            Samples(channel.name, first_us, rate_hz, values * channel.factor)
            for channel, values in zip(channels, columns, strict=True)
        ]

    rates_hz = {channel.name: rate_hz for channel in channels}
    return SourcePart(start_us, samples_to_us(len(samples), rate_hz), rates_hz, read, channels)


def make_beat_part(path: Path, times_s: Floats) -> SourcePart:
    """Make a part from beat times that are counted from the file's start.

    The times are sorted, and duplicates are dropped. The last beat is at the part's last microsecond.
    """
    if not 0 <= times_s.min() <= times_s.max() <= MAX_DURATION_US / SECOND_US:
        raise read_error(path, f"its beats do not lie within {MAX_DAYS} days of its start. Check its times and units.")
    times_us = np.sort(np.rint(times_s * SECOND_US).astype(np.int64))
    beats = BeatTimes(times_us[np.append(True, np.diff(times_us) > 0)])
    beats_in_next_second = np.searchsorted(beats.times_us, beats.times_us + SECOND_US) - np.arange(len(beats))
    peak_count = beats_in_next_second.max()
    if peak_count > _MAX_BEATS_PER_S:
        at_s = beats.times_us[beats_in_next_second.argmax()] / SECOND_US
        raise read_error(path, f"it has {peak_count} beats in the second after {at_s:g} s. Check its times and units.")

    def read(from_us: int, to_us: int) -> list[Chunk]:
        first = beats.count_before(from_us)
        stop = beats.count_before(to_us)
        return [beats.cut(first, stop)] if first < stop else []

    return SourcePart(0, beats.end_us, {BeatTimes.channel: float(peak_count)}, read)


def make_mark(start_us: int, duration_us: int, name: str) -> EventMark:
    """Make an event from a file's own text. A duration that is not positive means that it has none."""
    end_us = start_us + duration_us if duration_us > 0 else None
    return EventMark(start_us, end_us, clean_mark_name(name))


def clean_mark_name(name: str) -> str:
    """Make an event's name short, on one line and safe for a terminal. An empty name becomes "Event"."""
    printable = "".join(char if char.isprintable() else " " for char in name[:_MAX_MARK_NAME_CHARS])
    return " ".join(printable.split()) or "Event"


def mask_invalid(values: Floats) -> Floats:
    """Replace the markers of a missing value with NaN. They are ICM+'s -99999 and any magnitude over 1e30."""
    lowest = np.fmin.reduce(values, None, initial=0)
    highest = np.fmax.reduce(values, None, initial=0)
    if lowest > _ICM_INVALID_VALUE and highest <= MAX_MAGNITUDE:
        return values
    return np.where((values == _ICM_INVALID_VALUE) | (np.abs(values) > MAX_MAGNITUDE), np.nan, values)


def check_unpacked_size(path: Path, unpacked_bytes: int) -> None:
    """Raise ReadError for a decompression bomb, which compresses far better than any recording does."""
    if unpacked_bytes > max_unpacked_bytes(path):
        claim = f"it claims {unpacked_bytes / 1e6:,.0f} MB of values, over {_MAX_COMPRESSION_RATIO} times its own size"
        raise read_error(path, f"{claim}. If that is right, save it without compression.")


def max_unpacked_bytes(path: Path) -> int:
    """Return the largest size to which a compressed file may expand."""
    return max(_ALWAYS_ALLOWED_BYTES, _MAX_COMPRESSION_RATIO * path.stat().st_size)


def us_to_samples(time_us: int, rate_hz: float) -> int:
    """Convert a time to the index of the nearest sample, so that adjacent spans share no sample and lose none."""
    return round(time_us * rate_hz / SECOND_US)


def samples_to_us(sample: int, rate_hz: float) -> int:
    """Convert the index of a sample to its time after the first sample."""
    return round(sample * SECOND_US / rate_hz)
