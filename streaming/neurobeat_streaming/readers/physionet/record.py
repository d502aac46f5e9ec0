"""Opens a WFDB record by its header or by one of its signal files."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from neurobeat_streaming.readers.clock import repeat_us
from neurobeat_streaming.readers.errors import ReadError, quoted, refusal
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.physionet.annotations import is_annotation_file, open_annotations
from neurobeat_streaming.readers.physionet.header import NO_FILE, Header, read_header
from neurobeat_streaming.readers.physionet.segment import open_segment
from neurobeat_streaming.readers.source import Part, Source
from neurobeat_streaming.readers.text.decoding import is_text

_MOST_SEGMENTS = 20_000
_USUAL_SUFFIXES = (".dat", ".mat")


def open_header(path: Path, options: ReadOptions) -> Source:
    header = read_header(path)
    if not header.signals and not header.segments:
        return open_annotations(_only_annotations(path), options)
    parts, notes, companions = (_segments if header.segments else _single)(header, options)
    if not parts:
        raise refusal(path, " ".join(["no signal can be used. Check that the record is whole.", *notes[:4]]))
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
        raise refusal(
            header, "it lists no signals, and no annotation file is beside it. Put the record's files together."
        )
    if len(found) > 1:
        raise refusal(
            header, f"it lists no signals. Name one of its annotation files: {', '.join(f.name for f in found)}."
        )
    return found[0]


def _single(header: Header, options: ReadOptions) -> tuple[list[Part], list[str], list[Path]]:
    part, notes = open_segment(header, options)
    files = {header.path.parent / signal.file for signal in header.signals}
    return [part] if part else [], list(dict.fromkeys(notes)), list(filter(Path.is_file, files))


def _segments(header: Header, options: ReadOptions) -> tuple[list[Part], list[str], list[Path]]:
    if len(header.segments) > _MOST_SEGMENTS:
        raise refusal(header.path, f"it has over {_MOST_SEGMENTS:,} segments. Name some of their headers instead.")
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
        raise refusal(path, f"it has segments, so it cannot be a segment of {record.path.name}. Check both headers.")
    if not math.isclose(header.frame_rate_hz, record.frame_rate_hz, rel_tol=1e-6):
        raise refusal(path, f"its rate is not that of its record, {record.path.name}. Check both headers.")
    return header
