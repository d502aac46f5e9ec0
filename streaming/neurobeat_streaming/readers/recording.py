"""`Recording`: one or more files merged onto one time line, read in batches or summarised by channel."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from heapq import heapify, heappop, heappush
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, unit_of
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Floats, Samples
from neurobeat_streaming.readers.errors import read_error, wrap_os_errors
from neurobeat_streaming.readers.source import EventMark, SourceFile, SourcePart

_MAX_BATCH_S = 300
_BATCH_VALUES = 190_000  # Far enough under 200,000 to allow for rounding at the edges of a span.
_MAX_OVERLAP_US = SECOND_US  # Files often state their start only to the second.
_MIN_BEAT_GAP_US = 3 * SECOND_US


@dataclass(frozen=True)
class Recording:
    """The files that `open_recording` opened, on one time line."""

    format: str
    has_clock: bool  # Whether the times are real dates. If not, they count from 0.
    start_us: int
    duration_us: int
    channels: tuple[str, ...]
    simulated: bool
    notes: tuple[str, ...]  # What was assumed or left out.
    _parts: Sequence[tuple[Path, SourcePart]] = field(repr=False)
    marks: tuple[EventMark, ...] = ()
    files: tuple[Path, ...] = ()  # Every file that is read, including those that a header names.

    def batches(self) -> Iterator[list[Chunk]]:
        """Read the recording in time order, as batches that each hold every channel over one span.

        A batch is never empty, and holds at most 5 min and 200,000 values.
        """
        return read_batches(self._parts, self.start_us)


@dataclass
class ChannelSurvey:
    """A summary of one channel of a recording: its rates, gaps, counts and range."""

    name: str
    label: str | None  # As the file states it.
    stated_unit: str | None  # As the file states it.
    unit: str | None  # The unit of `lowest` and `highest`. For beats, these are RR intervals in ms.
    rates_hz: list[float]
    gaps_us: list[tuple[int, int]]
    start_us: int | None = None
    end_us: int | None = None
    values: int = 0
    missing: int = 0
    lowest: float | None = None
    highest: float | None = None

    def add(self, chunk: Chunk) -> None:
        """Add the channel's next chunk to the summary."""
        present = self._add_beats(chunk) if isinstance(chunk, BeatTimes) else self._add_samples(chunk)
        if len(present):
            self.lowest = float(present.min(initial=np.inf if self.lowest is None else self.lowest))
            self.highest = float(present.max(initial=-np.inf if self.highest is None else self.highest))
        if self.start_us is None:
            self.start_us = chunk.start_us
        self.end_us = chunk.end_us
        self.values += len(chunk)

    def _add_beats(self, chunk: BeatTimes) -> Floats:
        """Record the gaps between beats, and return the other intervals in ms."""
        # The previous chunk ended one microsecond after its last beat.
        times_us = chunk.times_us if self.end_us is None else np.append(self.end_us - 1, chunk.times_us)
        intervals_us = np.diff(times_us)
        gaps = np.flatnonzero(intervals_us > _MIN_BEAT_GAP_US)
        self.gaps_us += zip(times_us[gaps].tolist(), times_us[gaps + 1].tolist(), strict=True)
        rr_ms: Floats = np.delete(intervals_us, gaps) / 1000
        return rr_ms

    def _add_samples(self, chunk: Samples) -> Floats:
        """Record the chunk's rate, its missing values and any gap before it, and return the values that it has."""
        if self.end_us is not None and chunk.start_us - self.end_us > SECOND_US / chunk.rate_hz / 2:
            self.gaps_us.append((self.end_us, chunk.start_us))
        if chunk.rate_hz not in self.rates_hz:
            self.rates_hz.append(chunk.rate_hz)
        present = chunk.values[~np.isnan(chunk.values)]
        self.missing += len(chunk) - len(present)
        return present


def merge_sources(sources: Sequence[SourceFile], notes: Sequence[str]) -> Recording:
    """Merge opened files into one recording: by their dates if they have any, and otherwise in the order given."""
    sources, dropped_notes = _drop_redundant_annotations(sources)
    _check_compatible(sources)
    has_clock = sources[0].clock_us is not None
    placed = list(_place_by_clock(sources) if has_clock else _place_in_order(sources))
    start_us = min(offset_us for _, offset_us in placed)
    end_us = max(offset_us + source.duration_us for source, offset_us in placed)
    parts = [
        (source.path, replace(part, start_us=offset_us + part.start_us))
        for source, offset_us in placed
        for part in source.parts
    ]
    marks = [mark.delayed(offset_us) for source, offset_us in placed for mark in source.marks]
    return Recording(
        format=" and ".join(dict.fromkeys(source.format for source in sources)),
        has_clock=has_clock,
        start_us=start_us,
        duration_us=end_us - start_us,
        channels=tuple(dict.fromkeys(channel for source in sources for channel in source.channels)),
        simulated=any(source.simulated for source in sources),
        notes=tuple(dict.fromkeys([*notes, *dropped_notes, *_file_notes(placed)])),
        _parts=parts,
        marks=tuple(sorted(marks, key=lambda mark: mark.start_us)),
    )


def list_parts(recording: Recording) -> list[SourcePart]:
    """Return the parts of all the recording's files, on the recording's time line."""
    return [part for _, part in recording._parts]


def read_batches(parts: Sequence[tuple[Path, SourcePart]], start_us: int) -> Iterator[list[Chunk]]:
    """Read the parts from `start_us` on, in batches. Each part comes with its path, for error messages."""
    unread = [(path, part) for path, part in parts if part.end_us > start_us]
    if not unread:
        return
    pending = deque(sorted(unread, key=lambda pair: pair[1].start_us))
    step_us = _batch_duration_us([part for _, part in pending])
    active: list[tuple[Path, SourcePart]] = []
    to_us = start_us
    while pending or active:
        # Skip a gap in which no part is active.
        from_us = to_us if active else max(to_us, pending[0][1].start_us)
        to_us = from_us + step_us
        while pending and pending[0][1].start_us < to_us:
            active.append(pending.popleft())
        chunks = [chunk for path, part in active for chunk in _read_part(path, part, from_us, to_us)]
        if chunks:
            yield _merge_beat_chunks(chunks)
        active = [(path, part) for path, part in active if part.end_us > to_us]


def survey_channels(recording: Recording) -> list[ChannelSurvey]:
    """Summarise each channel. This reads the whole recording, so a fault anywhere in it raises ReadError."""
    # The parts are reversed, so that the first one with a channel gives its label and unit.
    mappings = {channel.name: channel for part in reversed(list_parts(recording)) for channel in part.channels}
    surveys = {}
    for name in recording.channels:
        mapping = mappings.get(name)
        label = mapping.label if mapping else None
        stated_unit = mapping.unit if mapping else None
        unit = "ms" if name == BeatTimes.channel else unit_of(name) or stated_unit
        surveys[name] = ChannelSurvey(name, label, stated_unit, unit, rates_hz=[], gaps_us=[])
    for batch in recording.batches():
        for chunk in batch:
            surveys[chunk.channel].add(chunk)
    return list(surveys.values())


def _batch_duration_us(parts: Sequence[SourcePart]) -> int:
    """Choose the span of a batch from the channels' highest rates. It is in whole seconds, unless it is under one."""
    max_rates_hz: dict[str, float] = {}
    for part in parts:
        for channel, rate_hz in part.rates_hz.items():
            max_rates_hz[channel] = max(rate_hz, max_rates_hz.get(channel, 0))
    duration_s = min(_BATCH_VALUES / sum(max_rates_hz.values()), _MAX_BATCH_S)
    return int(duration_s) * SECOND_US if duration_s >= 1 else int(duration_s * SECOND_US)


def _read_part(path: Path, part: SourcePart, from_us: int, to_us: int) -> list[Chunk]:
    """Read what a part holds of a span. The span and the chunks are on the recording's time line."""
    with wrap_os_errors(path):
        chunks = part.read(max(from_us - part.start_us, 0), min(to_us - part.start_us, part.duration_us))
    return [chunk.delayed(part.start_us) for chunk in chunks if len(chunk)]


def _merge_beat_chunks(chunks: list[Chunk]) -> list[Chunk]:
    beat_times_us = [chunk.times_us for chunk in chunks if isinstance(chunk, BeatTimes)]
    if len(beat_times_us) < 2:
        return chunks
    # Two consecutive RR lists share the beat where they meet.
    beats = BeatTimes(np.unique(np.hstack(beat_times_us)))
    return [*(chunk for chunk in chunks if not isinstance(chunk, BeatTimes)), beats]


def _has_ecg(source: SourceFile) -> bool:
    return any(map(is_ecg, source.channels))


def _drop_redundant_annotations(sources: Sequence[SourceFile]) -> tuple[list[SourceFile], list[str]]:
    """Drop the beat annotations of a record whose ECG is read too, and return the other sources with notes.

    Beats that are detected in the ECG are timed between samples, so they are more exact than its annotations.
    """
    ecg_paths = {source.path.resolve() for source in sources if _has_ecg(source)}
    redundant = [source for source in sources if source.annotates and source.annotates.resolve() in ecg_paths]
    notes = [
        f"{source.path.name}: Left out, as beats are found in the record's ECG. Name it alone to use its beats."
        for source in redundant
    ]
    return [source for source in sources if source not in redundant], notes


def _check_compatible(sources: Sequence[SourceFile]) -> None:
    """Raise ReadError if the files mix ECG with beats, mix dated with undated, or annotate one record twice."""
    ecg = next(filter(_has_ecg, sources), None)
    dated = next((source for source in sources if source.clock_us is not None), None)
    for source in sources:
        if ecg and BeatTimes.channel in source.channels:
            raise read_error(source.path, f"it holds beats and {ecg.path.name} holds ECG. Name one kind or the other.")
        if dated and source.clock_us is None:
            raise read_error(source.path, f"it has no date to place it beside {dated.path.name}. Read them separately.")
        if source.annotates:
            first = next(other for other in sources if other.annotates == source.annotates)
            if first is not source:
                raise read_error(source.path, f"it marks the same record as {first.path.name}. Name one of them.")


def _place_by_clock(sources: Sequence[SourceFile]) -> Iterator[tuple[SourceFile, int]]:
    """Yield each dated source with its start, in time order. Raise ReadError if two overlap in one channel."""
    last_source: dict[str, SourceFile] = {}
    last_end_us: dict[str, int] = {}
    pending = [(source.clock_us or 0, order, source) for order, source in enumerate(sources)]
    heapify(pending)
    while pending:
        offset_us, order, source = heappop(pending)
        spans_us = _channel_spans_us(source, offset_us)
        overlaps = [
            (last_end_us[name] - start_us, name) for name, (start_us, _) in spans_us.items() if name in last_end_us
        ]
        overlap_us, channel = max(overlaps, default=(0, ""))
        if overlap_us > _MAX_OVERLAP_US:
            if not source.fold_us:
                overlap = f"{overlap_us / SECOND_US:,.0f} s before that of {last_source[channel].path.name} ends"
                raise read_error(source.path, f"its {channel} starts {overlap}. Read the files separately.")
            # It starts in an hour that the clock showed twice, so try it in the second one.
            heappush(pending, (offset_us + source.fold_us, order, replace(source, fold_us=0)))
            continue
        for name, (_, end_us) in spans_us.items():
            last_source[name] = source
            last_end_us[name] = end_us
        yield source, offset_us


def _channel_spans_us(source: SourceFile, offset_us: int) -> dict[str, tuple[int, int]]:
    """Return when each channel starts and ends, if the source starts at `offset_us`."""
    spans_us: dict[str, tuple[int, int]] = {}
    for part in source.parts:
        for name in part.rates_hz:
            start_us, end_us = spans_us.get(name, (offset_us + part.start_us, offset_us))
            spans_us[name] = min(start_us, offset_us + part.start_us), max(end_us, offset_us + part.end_us)
    return spans_us


def _place_in_order(sources: Sequence[SourceFile]) -> Iterator[tuple[SourceFile, int]]:
    """Yield each undated source with its start, which is after the earlier sources that have the same signals."""
    latest: dict[str, tuple[SourceFile, int]] = {}
    for source in sources:
        # A change of ECG lead does not make a file a different kind of signal.
        signals = {"ecg" if is_ecg(channel) else channel for channel in source.channels}
        predecessors = [latest[signal] for signal in signals if signal in latest]
        offset_us = max((end_us + _gap_us(earlier, source) for earlier, end_us in predecessors), default=0)
        latest |= dict.fromkeys(signals, (source, offset_us + source.duration_us))
        yield source, offset_us


def _gap_us(earlier: SourceFile, later: SourceFile) -> int:
    """Return the gap between two undated files. It is 0 unless their elapsed time runs on from one to the next."""
    return max(later.elapsed_us - earlier.elapsed_us - earlier.duration_us, 0)


def _file_notes(placed: Sequence[tuple[SourceFile, int]]) -> Iterator[str]:
    """Yield each file's notes under its name, and say where each undated file was placed."""
    first_name = placed[0][0].path.name
    for index, (source, offset_us) in enumerate(placed):
        yield from (f"{source.path.name}: {note}" for note in source.notes)
        if index and source.clock_us is None:
            where = "to follow the files named before it" if offset_us else f"to start with {first_name}"
            yield f"{source.path.name}: It has no date, and was taken {where}."
