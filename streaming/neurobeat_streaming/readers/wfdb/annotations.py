"""Reads the beats in a WFDB annotation file: 16-bit words, each a 6-bit code and a 10-bit step in time."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import USUAL_RR_S, Source, beat_part
from neurobeat_streaming.readers.tabular.cells import is_text
from neurobeat_streaming.readers.wfdb.header import Header, read_header
from neurobeat_streaming.readers.wfdb.signals import Bytes, Integers

_LARGEST_BYTES = 1 << 24
_LONGEST_PADDING_WORDS = 512
_BEAT_CODES = [*range(1, 14), 25, 30, 34, 35, 38, 41]
_LAST_LABEL, _SKIP, _TEXT = 49, 59, 63
_RESOLUTION = re.compile(rb"## time resolution: (\d{1,9}(?:\.\d*)?)")


@dataclass(frozen=True)
class _Marks:
    beats: Integers
    rate_hz: float | None
    is_whole: bool


def is_annotation_file(path: Path) -> bool:
    """The format has no signature, so the whole file must parse; with no header, it must also end as it should."""
    has_header = path.with_suffix(".hea").is_file()
    with path.open("rb") as file:
        # Steady paced or bundle-branch beats can be all printable bytes, up to the end mark.
        looks_like_text = is_text(file.read(4096))
    if (looks_like_text and not has_header) or (marks := _marks(path)) is None:
        return False
    return (marks.is_whole and len(marks.beats) > 1) or (has_header and not looks_like_text)


def open_annotations(path: Path, options: ReadOptions) -> Source:
    marks = _marks(path)
    if marks is None or not len(marks.beats):
        raise read_error(path, "these annotations mark no beats. Name the record, or its beat annotations.")
    header = read_header(own) if (own := path.with_suffix(".hea")).is_file() else None
    times_s = marks.beats / _rate_hz(path, marks, header, options)
    if len(times_s) > 1 and not USUAL_RR_S[0] <= (usual_s := np.median(np.diff(times_s))) <= USUAL_RR_S[1]:
        raise read_error(path, f"its marks are {usual_s:.3g} s apart, so they are not heartbeats. Check the rate.")
    part = beat_part(path, times_s)
    clock_us, notes = header.clock(options) if header else (None, [])
    return Source(
        path=path,
        format="WFDB beat annotations",
        parts=[part],
        duration_us=max(part.duration_us - 1, header.duration_us(header.frames) if header else 0),
        notes=[*notes, *([] if marks.is_whole else ["It is cut off, and was read as far as it goes."])],
        clock_us=clock_us,
        simulated=bool(header and header.simulated),
        companions=[own] if header and not (header.signals or header.segments) else [],
        annotates=own.resolve(),
    )


def _rate_hz(path: Path, marks: _Marks, header: Header | None, options: ReadOptions) -> float:
    rate_hz = marks.rate_hz or (header.frame_rate_hz if header else options.rate_hz)
    if not rate_hz:
        raise read_error(
            path, f"these WFDB annotations state no rate. Put {path.stem}.hea beside them, or give --rate."
        )
    return rate_hz


def _marks(path: Path) -> _Marks | None:
    if path.stat().st_size > _LARGEST_BYTES:
        return None
    content = path.read_bytes()
    words = np.frombuffer(content, "<u2", len(content) // 2)
    codes, steps = (words >> 10).astype(np.uint8), (words & 1023).astype(np.int64)
    end = _resolve_payloads(content, codes, steps)
    codes, steps = codes[:end], steps[:end]
    if len(words) - len(codes) > _LONGEST_PADDING_WORDS and words[end:].any():
        return None
    if np.any((codes > _LAST_LABEL) & (codes < _SKIP)):
        return None
    samples = np.cumsum(np.where(codes > _SKIP, 0, steps))[np.isin(codes, _BEAT_CODES)]
    resolution = _RESOLUTION.search(content, 0, 1024)
    samples = np.sort(samples)  # np.unique hashes, which takes most of the time for a day of beats.
    beats = samples[np.diff(samples, prepend=samples[:1] - 1) > 0]
    return _Marks(beats, float(resolution[1]) if resolution else None, end is not None)


def _resolve_payloads(content: bytes, codes: Bytes, steps: Integers) -> int | None:
    """Blank the words that belong to a long step or to a text. Return where the end mark is, if there is one."""
    free = 0
    for index in map(int, np.flatnonzero((codes == _SKIP) | (codes == _TEXT) | ((codes == 0) & (steps == 0)))):
        if index < free:
            continue
        if codes[index] == 0:
            return index
        if codes[index] == _SKIP:
            free, step = index + 3, content[2 * index + 2 : 2 * index + 6]
            steps[index] = int.from_bytes(step[2:] + step[:2], "little", signed=True)
        else:
            free = index + 1 + (int(steps[index]) % 256 + 1) // 2
        codes[index + 1 : free] = steps[index + 1 : free] = 0
    return None
