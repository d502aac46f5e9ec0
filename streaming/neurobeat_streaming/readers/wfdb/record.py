"""The signals of one WFDB header, each in our unit and at its own rate.

Opens a WFDB record by its header or by one of its signal files.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, unit_of
from neurobeat_streaming.core.chunks import Chunk, Samples
from neurobeat_streaming.readers.errors import ReadError, quoted, read_error
from neurobeat_streaming.readers.labels import Described, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.source import Channel, Part, Source, samples_before, time_of
from neurobeat_streaming.readers.tabular.cells import is_text
from neurobeat_streaming.readers.timezones import repeat_us
from neurobeat_streaming.readers.wfdb.annotations import is_annotation_file, open_annotations
from neurobeat_streaming.readers.wfdb.header import NO_FILE, Header, Signal, read_header
from neurobeat_streaming.readers.wfdb.signals import FLAC_BITS, PACKINGS, SignalFile, open_signals

_DEFAULT_GAIN = 200.0
_LEAST_SHARE_PRESENT = 0.01
_MOST_SAMPLES_A_SECOND = 2e6


@dataclass(frozen=True)
class _Track:
    signal: Signal
    channel: Channel
    rate_hz: float
    file: SignalFile
    place: int  # Among the signals of its file.


def open_segment(header: Header, options: ReadOptions) -> tuple[Part | None, list[str]]:
    """The header's signals, if any can be used, and notes on the others."""
    rates_hz = [header.frame_rate_hz * signal.width for signal in header.signals]
    if sum(rates_hz) > _MOST_SAMPLES_A_SECOND:
        raise read_error(header.path, f"it claims {sum(rates_hz):.3g} samples a second. Check its rate.")
    described = zip(header.signals, rates_hz, strict=True)
    channels, notes = named([Described(signal.label, signal.unit, rate_hz) for signal, rate_hz in described], options)
    tracks = []
    for name in dict.fromkeys(signal.file for signal in header.signals):
        members = [(signal, channels[index]) for index, signal in enumerate(header.signals) if signal.file == name]
        tracks += _tracks(header, members, notes)
    if not tracks:
        return None, notes
    frames = _frames(header, tracks, notes)
    rates = {track.channel.name: track.rate_hz for track in tracks}
    return Part(
        0, header.duration_us(frames), rates, partial(_read, tracks, frames), [track.channel for track in tracks]
    ), notes


def _tracks(header: Header, members: list[tuple[Signal, Channel | None]], notes: list[str]) -> list[_Track]:
    """The usable signals of one file."""
    signals = [signal for signal, _ in members]
    if fault := _fault(header, signals):
        notes.append(f"The signals in {quoted(signals[0].file)} were left out: {fault}.")
        return []
    file = open_signals(header.path.parent / signals[0].file, signals)
    if not file.frames:
        notes.append(f"The signals in {quoted(signals[0].file)} were left out: it holds no samples.")
        return []
    tracks = []
    for place, (signal, channel) in enumerate(members):
        if channel and signal.gain is None and unit_of(channel.name) and not is_ecg(channel.name):
            notes.append(f"Signal {quoted(signal.label)} was left out: it has no gain, so its scale is not known.")
        elif channel:
            tracks.append(_Track(signal, channel, header.frame_rate_hz * signal.width, file, place))
    return tracks


def _fault(header: Header, signals: list[Signal]) -> str | None:
    first = signals[0]
    if first.file == NO_FILE or first.format == 0:
        return "they have no samples"
    if first.format not in PACKINGS | FLAC_BITS or any(signal.format != first.format for signal in signals):
        return "their storage format is not one that WFDB defines"
    if not (header.path.parent / first.file).is_file():
        return "that file is not beside the header"
    return None


def _frames(header: Header, tracks: list[_Track], notes: list[str]) -> int:
    present = max(track.file.frames for track in tracks)
    if present < _LEAST_SHARE_PRESENT * header.frames:
        claim = f"it claims {header.frames:,} samples of each signal, and its files hold {present:,}"
        raise read_error(header.path, f"{claim}. Fix the length, or get the whole record.")
    notes += [
        f"{quoted(track.signal.file)} is cut off at {100 * track.file.frames // header.frames}% of its stated length."
        for track in tracks
        if track.file.frames < header.frames
    ]
    return min(present, header.frames or present)


def _read(tracks: list[_Track], frames: int, from_us: int, to_us: int) -> list[Chunk]:
    # The signals of a file are interleaved, so one read serves them all.
    stored = cache(lambda file, first, stop: file.read(first, stop))
    chunks: list[Chunk] = []
    for track in tracks:
        signal = track.signal
        first, stop = (min(samples_before(at_us, track.rate_hz), frames * signal.width) for at_us in (from_us, to_us))
        frame, extra = divmod(first, signal.width)
        span = frame + signal.skew, min(-(-stop // signal.width) + signal.skew, track.file.frames, frames)
        values = np.full(stop - first, np.nan)
        if span[0] < span[1]:
            steps = stored(track.file, *span)[track.place][extra : extra + len(values)]
            physical = (steps - float(signal.baseline)) / (signal.gain or _DEFAULT_GAIN) * track.channel.factor
            values[: len(steps)] = np.where(steps == -(1 << (track.file.bits - 1)), np.nan, physical)
        chunks.append(Samples(track.channel.name, time_of(first, track.rate_hz), track.rate_hz, values))
    return chunks


_MOST_SEGMENTS = 20_000
_USUAL_SUFFIXES = (".dat", ".mat")


def open_header(path: Path, options: ReadOptions) -> Source:
    header = read_header(path)
    if not header.signals and not header.segments:
        return open_annotations(_only_annotations(path), options)
    parts, notes, companions = (_segments if header.segments else _single)(header, options)
    if not parts:
        raise read_error(path, " ".join(["no signal can be used. Check that the record is whole.", *notes[:4]]))
    clock_us, clock_notes = header.clock(options)
    return Source(
        path=path,
        format="WFDB record",
        parts=parts,
        duration_us=max(part.end_us for part in parts),
        notes=[
            *clock_notes,
            *notes,
            *(["It states its own rates, so --rate was not used."] if options.rate_hz else []),
        ],
        clock_us=clock_us,
        fold_us=repeat_us(clock_us, zone_of(options)),
        simulated=header.simulated,
        companions=[file for file in companions if not file.samefile(path)],
    )


def is_signal_file(path: Path, head: bytes) -> bool:
    # Searching the whole folder is slow, and of no use for text.
    return _header_of(path, search=path.suffix in _USUAL_SUFFIXES or not is_text(head)) is not None


def open_signal_file(path: Path, options: ReadOptions) -> Source:
    return open_header(_header_of(path, search=True) or path, options)


def _header_of(path: Path, *, search: bool) -> Path | None:
    for candidate in _headers_near(path, search=search):
        try:
            if any(signal.file == path.name for signal in read_header(candidate).signals):
                return candidate
        except (ReadError, OSError):
            if candidate.stem == path.stem and path.suffix in _USUAL_SUFFIXES:
                raise
    return None


def _headers_near(path: Path, *, search: bool) -> Iterator[Path]:
    if (own := path.with_suffix(".hea")).is_file():
        yield own
    if search and not is_annotation_file(path):
        yield from filter(Path.is_file, sorted(path.parent.glob("*.hea")))


def _only_annotations(header: Path) -> Path:
    beside = (path for path in header.parent.iterdir() if path.stem == header.stem and path.name != header.name)
    found = sorted(path for path in beside if path.is_file() and is_annotation_file(path))
    if not found:
        raise read_error(
            header, "it lists no signals, and no annotation file is beside it. Put the record's files together."
        )
    if len(found) > 1:
        raise read_error(
            header, f"it lists no signals. Name one of its annotation files: {', '.join(f.name for f in found)}."
        )
    return found[0]


def _single(header: Header, options: ReadOptions) -> tuple[list[Part], list[str], list[Path]]:
    part, notes = open_segment(header, options)
    files = {header.path.parent / signal.file for signal in header.signals}
    return [part] if part else [], list(dict.fromkeys(notes)), list(filter(Path.is_file, files))


def _segments(header: Header, options: ReadOptions) -> tuple[list[Part], list[str], list[Path]]:
    if len(header.segments) > _MOST_SEGMENTS:
        raise read_error(header.path, f"it has over {_MOST_SEGMENTS:,} segments. Name some of their headers instead.")
    parts, notes, companions, frame = [], [], [], 0
    for name, frames in header.segments:
        start_us, frame = header.duration_us(frame), frame + frames
        if name == NO_FILE:
            continue
        if not (path := header.path.parent / f"{name}.hea").is_file():
            notes += [f"Segment {quoted(name)} is not beside the header, and was left as a gap."] if frames else []
            continue
        companions.append(path)
        # A segment of no length only lays out which signals the others may have.
        if frames:
            found, found_notes, files = _single(replace(_segment_header(header, path), frames=frames), options)
            parts += [replace(part, start_us=start_us) for part in found]
            notes += found_notes
            companions += files
    header.duration_us(frame)
    return parts, list(dict.fromkeys(notes)), companions


def _segment_header(record: Header, path: Path) -> Header:
    header = read_header(path)
    if header.segments:
        raise read_error(path, f"it has segments, so it cannot be a segment of {record.path.name}. Check both headers.")
    if not math.isclose(header.frame_rate_hz, record.frame_rate_hz, rel_tol=1e-6):
        raise read_error(path, f"its rate is not that of its record, {record.path.name}. Check both headers.")
    return header
