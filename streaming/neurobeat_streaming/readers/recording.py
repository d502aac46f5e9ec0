"""One or more files on one time line, handed out in batches.

Lays several files out as one recording.

What was understood of a recording's channels.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from heapq import heapify, heappop, heappush
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, unit_of
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.readers.errors import read_error, reading
from neurobeat_streaming.readers.source import Mark, Part, Source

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


_LARGEST_OVERLAP_US = SECOND_US  # Files often state their start only to the second.


def joined(sources: Sequence[Source], notes: Sequence[str]) -> Recording:
    sources, left_out = _without_own_annotations(sources)
    _check_alike(sources)
    placed = list(_by_clock(sources) if sources[0].clock_us is not None else _in_turn(sources))
    start_us = min(at_us for _, at_us in placed)
    return Recording(
        format=" and ".join(dict.fromkeys(source.format for source in sources)),
        has_clock=sources[0].clock_us is not None,
        start_us=start_us,
        duration_us=max(at_us + source.duration_us for source, at_us in placed) - start_us,
        channels=tuple(dict.fromkeys(channel for source in sources for channel in source.channels)),
        simulated=any(source.simulated for source in sources),
        notes=tuple(dict.fromkeys([*notes, *left_out, *_notes(placed)])),
        _parts=[
            (source.path, replace(part, start_us=at_us + part.start_us))
            for source, at_us in placed
            for part in source.parts
        ],
        marks=tuple(
            sorted((m.delayed(at_us) for source, at_us in placed for m in source.marks), key=lambda m: m.start_us)
        ),
    )


def _has_ecg(source: Source) -> bool:
    return any(map(is_ecg, source.channels))


def _without_own_annotations(sources: Sequence[Source]) -> tuple[list[Source], list[str]]:
    """Beats found in the ECG are timed between samples, so they are preferred to marks on the same ECG."""
    with_ecg = {source.path.resolve() for source in sources if _has_ecg(source)}
    spare = [source for source in sources if source.annotates and source.annotates.resolve() in with_ecg]
    return [source for source in sources if source not in spare], [
        f"{source.path.name}: Left out, as beats are found in the record's ECG. Name it alone to use its beats."
        for source in spare
    ]


def _check_alike(sources: Sequence[Source]) -> None:
    ecg = next(filter(_has_ecg, sources), None)
    clocked = next((source for source in sources if source.clock_us is not None), None)
    for source in sources:
        if ecg and BeatTimes.channel in source.channels:
            raise read_error(source.path, f"it holds beats and {ecg.path.name} holds ECG. Name one kind or the other.")
        if clocked and source.clock_us is None:
            raise read_error(
                source.path, f"it has no date to place it beside {clocked.path.name}. Read them separately."
            )
        if source.annotates and (twin := next(s for s in sources if s.annotates == source.annotates)) is not source:
            raise read_error(source.path, f"it marks the same record as {twin.path.name}. Name one of them.")


def _signals(source: Source) -> set[str]:
    """A change of lead does not make a file a different kind of signal."""
    return {"ecg" if is_ecg(channel) else channel for channel in source.channels}


def _by_clock(sources: Sequence[Source]) -> Iterator[tuple[Source, int]]:
    latest: dict[str, tuple[Source, int]] = {}
    ahead = [(source.clock_us or 0, order, source) for order, source in enumerate(sources)]
    heapify(ahead)
    while ahead:
        at_us, order, source = heappop(ahead)
        spans = _spans(source, at_us)
        overlaps = [(latest[name][1] - span[0], name) for name, span in spans.items() if name in latest]
        overlap_us, channel = max(overlaps, default=(0, ""))
        if overlap_us > _LARGEST_OVERLAP_US and source.fold_us:
            heappush(ahead, (at_us + source.fold_us, order, replace(source, fold_us=0)))
            continue
        if overlap_us > _LARGEST_OVERLAP_US:
            overlap = f"{overlap_us / SECOND_US:,.0f} s before that of {latest[channel][0].path.name} ends"
            raise read_error(source.path, f"its {channel} starts {overlap}. Read the files separately.")
        latest |= {name: (source, span[1]) for name, span in spans.items()}
        yield source, at_us


def _spans(source: Source, at_us: int) -> dict[str, tuple[int, int]]:
    """When each channel starts and ends."""
    spans: dict[str, tuple[int, int]] = {}
    for part in source.parts:
        for name in part.rates_hz:
            start_us, end_us = spans.get(name, (at_us + part.start_us, at_us))
            spans[name] = min(start_us, at_us + part.start_us), max(end_us, at_us + part.end_us)
    return spans


def _in_turn(sources: Sequence[Source]) -> Iterator[tuple[Source, int]]:
    latest: dict[str, tuple[Source, int]] = {}
    for source in sources:
        before = [latest[signal] for signal in _signals(source) if signal in latest]
        at_us = max((end_us + _pause_us(earlier, source) for earlier, end_us in before), default=0)
        latest |= dict.fromkeys(_signals(source), (source, at_us + source.duration_us))
        yield source, at_us


def _pause_us(earlier: Source, later: Source) -> int:
    """Beat times that go on counting from one file to the next keep their distance."""
    return max(later.elapsed_us - earlier.elapsed_us - earlier.duration_us, 0)


def _notes(placed: Sequence[tuple[Source, int]]) -> Iterator[str]:
    for index, (source, at_us) in enumerate(placed):
        yield from (f"{source.path.name}: {note}" for note in source.notes)
        if index and source.clock_us is None:
            where = "to follow the files named before it" if at_us else f"to start with {placed[0][0].path.name}"
            yield f"{source.path.name}: It has no date, and was taken {where}."


_SHORTEST_BEAT_GAP_US = 3 * SECOND_US


@dataclass
class ChannelSurvey:
    """`label` and `stated_unit` are the file's own. The range is in `unit`, or of RR in ms for beats."""

    name: str
    label: str | None
    stated_unit: str | None
    unit: str | None
    rates_hz: list[float]
    gaps_us: list[tuple[int, int]]
    start_us: int | None = None
    end_us: int | None = None
    values: int = 0
    missing: int = 0
    lowest: float | None = None
    highest: float | None = None

    def add(self, chunk: Chunk) -> None:
        if isinstance(chunk, BeatTimes):
            times_us = chunk.times_us if self.end_us is None else np.append(self.end_us - 1, chunk.times_us)
            gaps = np.flatnonzero(np.diff(times_us) > _SHORTEST_BEAT_GAP_US)
            self.gaps_us += zip(times_us[gaps].tolist(), times_us[gaps + 1].tolist(), strict=True)
            present = np.delete(np.diff(times_us), gaps) / 1000
        else:
            if self.end_us is not None and chunk.start_us - self.end_us > SECOND_US / chunk.rate_hz / 2:
                self.gaps_us.append((self.end_us, chunk.start_us))
            present = chunk.values[~np.isnan(chunk.values)]
            self.missing += len(chunk) - len(present)
            self.rates_hz += [chunk.rate_hz] if chunk.rate_hz not in self.rates_hz else []
        if len(present):
            self.lowest = float(present.min(initial=np.inf if self.lowest is None else self.lowest))
            self.highest = float(present.max(initial=-np.inf if self.highest is None else self.highest))
        self.start_us = chunk.start_us if self.start_us is None else self.start_us
        self.end_us, self.values = chunk.end_us, self.values + len(chunk)


def survey(recording: Recording) -> list[ChannelSurvey]:
    """It reads the recording through, so a fault anywhere in it raises ReadError."""
    described = {channel.name: channel for part in reversed(parts_of(recording)) for channel in part.channels}
    surveys = {}
    for name in recording.channels:
        label, stated = (one.label, one.unit) if (one := described.get(name)) else (None, None)
        unit = "ms" if name == BeatTimes.channel else unit_of(name) or stated
        surveys[name] = ChannelSurvey(name, label, stated, unit, [], [])
    for batch in recording.batches():
        for chunk in batch:
            surveys[chunk.channel].add(chunk)
    return list(surveys.values())
