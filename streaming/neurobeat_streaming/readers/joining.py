"""Lays several files out as one recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from heapq import heapify, heappop, heappush

from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.recording import Recording
from neurobeat_streaming.readers.source import Source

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
            raise refusal(source.path, f"it holds beats and {ecg.path.name} holds ECG. Name one kind or the other.")
        if clocked and source.clock_us is None:
            raise refusal(source.path, f"it has no date to place it beside {clocked.path.name}. Read them separately.")
        if source.annotates and (twin := next(s for s in sources if s.annotates == source.annotates)) is not source:
            raise refusal(source.path, f"it marks the same record as {twin.path.name}. Name one of them.")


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
            raise refusal(source.path, f"its {channel} starts {overlap}. Read the files separately.")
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
