"""Reader for a single-segment or multi-segment WFDB record, named by its header or by one of its signal files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, unit_of
from neurobeat_streaming.core.chunks import Chunk, Samples
from neurobeat_streaming.readers.errors import ReadError, quote_text, read_error
from neurobeat_streaming.readers.labels import SignalSpec, assign_channels
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone
from neurobeat_streaming.readers.source import (
    MIN_FRACTION_PRESENT,
    ChannelMapping,
    SourceFile,
    SourcePart,
    samples_to_us,
    us_to_samples,
)
from neurobeat_streaming.readers.tabular.cells import is_text
from neurobeat_streaming.readers.timezones import fold_offset_us
from neurobeat_streaming.readers.wfdb.annotations import is_annotation_file, open_annotations
from neurobeat_streaming.readers.wfdb.header import NULL_NAME, WfdbHeader, WfdbSignal, read_wfdb_header
from neurobeat_streaming.readers.wfdb.signals import SignalFile, is_known_format, open_signals

SIGNAL_FILE_SUFFIXES = (".dat", ".mat")  # The usual ones. A signal file may have any name.

_DEFAULT_GAIN = 200.0  # WFDB's value for a signal that is not calibrated, in ADC units per physical unit.
_MAX_SAMPLES_PER_S = 2e6
_MAX_SEGMENTS = 20_000


@dataclass(frozen=True)
class _OpenSignal:
    """A usable signal, with its channel and its signal file."""

    spec: WfdbSignal
    channel: ChannelMapping
    rate_hz: float
    file: SignalFile
    index_in_file: int


class _RecordContents(NamedTuple):
    parts: list[SourcePart]
    notes: list[str]
    files: list[Path]  # The other files that the header names.


def open_record(path: Path, options: ReadOptions) -> SourceFile:
    """Open a record by its header. If the header lists no signals, open the record's annotation file."""
    header = read_wfdb_header(path)
    if header.segments:
        contents = _open_multi_segment(header, options)
    elif header.signals:
        contents = _open_single_segment(header, options)
    else:
        return open_annotations(_find_annotation_file(path), options)
    if not contents.parts:
        reason = " ".join(["no signal can be used. Check that the record is whole.", *contents.notes[:4]])
        raise read_error(path, reason)
    clock_us, notes = header.start_in_utc(options)
    notes += contents.notes
    if options.rate_hz:
        notes.append("It states its own rates, so --rate was not used.")
    return SourceFile(
        path=path,
        format="WFDB record",
        parts=contents.parts,
        duration_us=max(part.end_us for part in contents.parts),
        notes=notes,
        clock_us=clock_us,
        fold_us=fold_offset_us(clock_us, resolve_timezone(options)),
        simulated=header.simulated,
        companions=[file for file in contents.files if not file.samefile(path)],
    )


def is_signal_file(path: Path, head: bytes) -> bool:
    """Return whether a header in the same folder lists this file as a signal file."""
    # Searching the whole folder is slow, and of no use for text.
    search_folder = path.suffix in SIGNAL_FILE_SUFFIXES or not is_text(head)
    return _find_header(path, search_folder=search_folder) is not None


def open_signal_file(path: Path, options: ReadOptions) -> SourceFile:
    """Open the record that a signal file belongs to."""
    return open_record(_find_header(path, search_folder=True) or path, options)


def _find_header(path: Path, *, search_folder: bool) -> Path | None:
    """Find a header that lists this signal file. Errors are ignored, unless the header is clearly the file's own."""
    for candidate in _candidate_headers(path, search_folder=search_folder):
        try:
            if any(signal.file_name == path.name for signal in read_wfdb_header(candidate).signals):
                return candidate
        except (ReadError, OSError):
            if candidate.stem == path.stem and path.suffix in SIGNAL_FILE_SUFFIXES:
                raise
    return None


def _candidate_headers(path: Path, *, search_folder: bool) -> Iterator[Path]:
    same_stem = path.with_suffix(".hea")
    if same_stem.is_file():
        yield same_stem
    if search_folder and not is_annotation_file(path):
        yield from filter(Path.is_file, sorted(path.parent.glob("*.hea")))


def _find_annotation_file(header: Path) -> Path:
    """Find the record's annotation file. Raise ReadError unless there is exactly one."""
    siblings = (path for path in header.parent.iterdir() if path.stem == header.stem and path.name != header.name)
    found = sorted(path for path in siblings if path.is_file() and is_annotation_file(path))
    if not found:
        raise read_error(
            header, "it lists no signals, and no annotation file is beside it. Put the record's files together."
        )
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise read_error(header, f"it lists no signals. Name one of its annotation files: {names}.")
    return found[0]


def _open_multi_segment(header: WfdbHeader, options: ReadOptions) -> _RecordContents:
    """Open each segment as a part. A null or missing segment leaves a gap."""
    if len(header.segments) > _MAX_SEGMENTS:
        raise read_error(header.path, f"it has over {_MAX_SEGMENTS:,} segments. Name some of their headers instead.")
    parts = []
    notes = []
    files = []
    next_frame = 0
    for name, frame_count in header.segments:
        start_us = header.frames_to_us(next_frame)
        next_frame += frame_count
        if name == NULL_NAME:
            continue
        path = header.path.parent / f"{name}.hea"
        if not path.is_file():
            if frame_count:
                notes.append(f"Segment {quote_text(name)} is not beside the header, and was left as a gap.")
            continue
        files.append(path)
        # The layout segment has no length. It only lists the signals that the other segments may have.
        if frame_count:
            segment_header = replace(_read_segment_header(header, path), frame_count=frame_count)
            segment = _open_single_segment(segment_header, options)
            parts += [replace(part, start_us=start_us) for part in segment.parts]
            notes += segment.notes
            files += segment.files
    header.frames_to_us(next_frame)  # Raises if the record is too long.
    return _RecordContents(parts, list(dict.fromkeys(notes)), files)


def _read_segment_header(record: WfdbHeader, path: Path) -> WfdbHeader:
    header = read_wfdb_header(path)
    if header.segments:
        raise read_error(path, f"it has segments, so it cannot be a segment of {record.path.name}. Check both headers.")
    if not math.isclose(header.frame_rate_hz, record.frame_rate_hz, rel_tol=1e-6):
        raise read_error(path, f"its rate is not that of its record, {record.path.name}. Check both headers.")
    return header


def _open_single_segment(header: WfdbHeader, options: ReadOptions) -> _RecordContents:
    """Open the header's usable signals as one part, each at its own rate. There is no part if none is usable."""
    specs = [
        SignalSpec(signal.description, signal.units, header.frame_rate_hz * signal.samples_per_frame)
        for signal in header.signals
    ]
    total_rate_hz = sum(spec.rate_hz for spec in specs)
    if total_rate_hz > _MAX_SAMPLES_PER_S:
        raise read_error(header.path, f"it claims {total_rate_hz:.3g} samples a second. Check its rate.")
    channels, notes = assign_channels(specs, options)

    groups: dict[str, list[tuple[WfdbSignal, ChannelMapping | None]]] = {}
    for signal, channel in zip(header.signals, channels, strict=True):
        groups.setdefault(signal.file_name, []).append((signal, channel))
    signals = [signal for group in groups.values() for signal in _open_signal_group(header, group, notes)]

    parts = []
    if signals:
        frame_count = _count_frames(header, signals, notes)
        part = SourcePart(
            start_us=0,
            duration_us=header.frames_to_us(frame_count),
            rates_hz={signal.channel.name: signal.rate_hz for signal in signals},
            read=partial(_read_span, signals, frame_count),
            channels=[signal.channel for signal in signals],
        )
        parts.append(part)
    files = {header.path.parent / file_name for file_name in groups}
    return _RecordContents(parts, list(dict.fromkeys(notes)), list(filter(Path.is_file, files)))


def _open_signal_group(
    header: WfdbHeader, group: list[tuple[WfdbSignal, ChannelMapping | None]], notes: list[str]
) -> list[_OpenSignal]:
    """Open the usable signals among those that share one signal file, and add notes on the others."""
    specs = [spec for spec, _ in group]
    file_name = specs[0].file_name
    if reason := _unreadable_reason(header, specs):
        notes.append(f"The signals in {quote_text(file_name)} were left out: {reason}.")
        return []
    file = open_signals(header.path.parent / file_name, specs)
    if not file.frame_count:
        notes.append(f"The signals in {quote_text(file_name)} were left out: it holds no samples.")
        return []
    signals = []
    for index, (spec, channel) in enumerate(group):
        if not channel:
            continue
        if spec.gain is None and unit_of(channel.name) and not is_ecg(channel.name):
            notes.append(
                f"Signal {quote_text(spec.description)} was left out: it has no gain, so its scale is not known."
            )
        else:
            signals.append(_OpenSignal(spec, channel, header.frame_rate_hz * spec.samples_per_frame, file, index))
    return signals


def _unreadable_reason(header: WfdbHeader, group: list[WfdbSignal]) -> str | None:
    first = group[0]
    if first.file_name == NULL_NAME or first.format == 0:
        return "they have no samples"
    if not is_known_format(first.format) or any(signal.format != first.format for signal in group):
        return "their storage format is not one that WFDB defines"
    if not (header.path.parent / first.file_name).is_file():
        return "that file is not beside the header"
    return None


def _count_frames(header: WfdbHeader, signals: list[_OpenSignal], notes: list[str]) -> int:
    """Return the number of frames to read, and add notes on truncated signal files."""
    stated = header.frame_count
    present = max(signal.file.frame_count for signal in signals)
    if present < MIN_FRACTION_PRESENT * stated:
        claim = f"it claims {stated:,} samples of each signal, and its files hold {present:,}"
        raise read_error(header.path, f"{claim}. Fix the length, or get the whole record.")
    for signal in signals:
        if signal.file.frame_count < stated:
            percent = 100 * signal.file.frame_count // stated
            notes.append(f"{quote_text(signal.spec.file_name)} is cut off at {percent}% of its stated length.")
    return min(present, stated or present)


def _read_span(signals: list[_OpenSignal], frame_count: int, from_us: int, to_us: int) -> list[Chunk]:
    """Read a span of each signal, in its channel's unit. Samples past the end of a signal file are NaN."""
    # The signals of a file are interleaved, so one read serves them all.
    read_frames = cache(lambda file, first, stop: file.read(first, stop))
    chunks: list[Chunk] = []
    for signal in signals:
        spec = signal.spec
        sample_count = frame_count * spec.samples_per_frame
        first = min(us_to_samples(from_us, signal.rate_hz), sample_count)
        stop = min(us_to_samples(to_us, signal.rate_hz), sample_count)
        first_frame, skipped = divmod(first, spec.samples_per_frame)
        first_frame += spec.skew
        stop_frame = -(-stop // spec.samples_per_frame) + spec.skew  # The division rounds up.
        stop_frame = min(stop_frame, signal.file.frame_count, frame_count)

        values = np.full(stop - first, np.nan)
        if first_frame < stop_frame:
            stored = read_frames(signal.file, first_frame, stop_frame)[signal.index_in_file]
            digital = stored[skipped : skipped + len(values)]
            physical = (digital - float(spec.baseline)) / (spec.gain or _DEFAULT_GAIN) * signal.channel.factor
            invalid_sample = -(1 << (signal.file.bits - 1))
            values[: len(digital)] = np.where(digital == invalid_sample, np.nan, physical)
        chunks.append(Samples(signal.channel.name, samples_to_us(first, signal.rate_hz), signal.rate_hz, values))
    return chunks
