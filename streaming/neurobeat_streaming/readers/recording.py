"""One or more files on one time line, handed out in batches."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.readers.errors import reading
from neurobeat_streaming.readers.marks import Mark
from neurobeat_streaming.readers.source import Part

_LONGEST_BATCH_S = 300
_BATCH_VALUES = 190_000  # Under 200,000 by enough for rounding at the edges of a span.


@dataclass(frozen=True)
class Recording:
    """What `open_recording` understood. `notes` says what was assumed or left out."""

    format: str
    has_clock: bool
    start_us: int
    duration_us: int
    channels: tuple[str, ...]
    simulated: bool
    notes: tuple[str, ...]
    _parts: Sequence[tuple[Path, Part]] = field(repr=False)
    marks: tuple[Mark, ...] = ()
    files: tuple[Path, ...] = ()  # Every file that is read, also those that a header names.

    def batches(self) -> Iterator[list[Chunk]]:
        """Every channel over one span after another, each of at most 5 min and 200,000 values. None is empty."""
        return batches_of(self._parts, self.start_us)


def parts_of(recording: Recording) -> list[Part]:
    return [part for _, part in recording._parts]


def batches_of(parts: Sequence[tuple[Path, Part]], start_us: int) -> Iterator[list[Chunk]]:
    """What the parts hold from that time on."""
    ahead = deque(sorted((placed for placed in parts if placed[1].end_us > start_us), key=lambda p: p[1].start_us))
    step_us = _step_us([part for _, part in ahead]) if ahead else 0
    current: list[tuple[Path, Part]] = []
    to_us = start_us
    while ahead or current:
        from_us = to_us if current else max(to_us, ahead[0][1].start_us)
        to_us = from_us + step_us
        while ahead and ahead[0][1].start_us < to_us:
            current.append(ahead.popleft())
        if chunks := [chunk for path, part in current for chunk in _read(path, part, from_us, to_us)]:
            yield _with_beats_joined(chunks)
        current = [(path, part) for path, part in current if part.end_us > to_us]


def _step_us(parts: Sequence[Part]) -> int:
    rates_hz: dict[str, float] = {}
    for part in parts:
        rates_hz |= {channel: max(rate_hz, rates_hz.get(channel, 0)) for channel, rate_hz in part.rates_hz.items()}
    step_s = min(_BATCH_VALUES / sum(rates_hz.values()), _LONGEST_BATCH_S)
    return int(step_s) * SECOND_US or int(step_s * SECOND_US)


def _read(path: Path, part: Part, from_us: int, to_us: int) -> list[Chunk]:
    with reading(path):
        chunks = part.read(max(from_us - part.start_us, 0), min(to_us - part.start_us, part.duration_us))
    return [_delayed(chunk, part.start_us) for chunk in chunks if len(chunk)]


def _delayed(chunk: Chunk, by_us: int) -> Chunk:
    if isinstance(chunk, BeatTimes):
        return BeatTimes(chunk.times_us + by_us)
    return replace(chunk, start_us=chunk.start_us + by_us)


def _with_beats_joined(chunks: list[Chunk]) -> list[Chunk]:
    marks = [chunk.times_us for chunk in chunks if isinstance(chunk, BeatTimes)]
    if len(marks) < 2:
        return chunks
    # Two lists that follow one another share the beat at their join.
    return [*(chunk for chunk in chunks if not isinstance(chunk, BeatTimes)), BeatTimes(np.unique(np.hstack(marks)))]
