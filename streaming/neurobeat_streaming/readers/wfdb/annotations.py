"""Reader for the beats in a WFDB annotation file, in the MIT format.

The file is a series of 16-bit words. Each has a 6-bit annotation code and a 10-bit interval since the last annotation.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import PLAUSIBLE_RR_S, SourceFile, make_beat_part
from neurobeat_streaming.readers.tabular.cells import is_text
from neurobeat_streaming.readers.wfdb.header import read_wfdb_header
from neurobeat_streaming.readers.wfdb.signals import Bytes, Integers

_MAX_FILE_BYTES = 1 << 24
_MAX_PADDING_WORDS = 512
_BEAT_CODES = [*range(1, 14), 25, 30, 34, 35, 38, 41]
_ACMAX = 49  # The highest code of a real annotation.
# Codes from SKIP to AUX are pseudo-annotations.
_SKIP = 59  # A 32-bit interval follows.
_AUX = 63  # A string follows.
_TIME_RESOLUTION = re.compile(rb"## time resolution: (\d{1,9}(?:\.\d*)?)")


@dataclass(frozen=True)
class _BeatAnnotations:
    samples: Integers  # The sample number of each beat, in rising order.
    rate_hz: float | None  # The time resolution, if the file states one.
    is_complete: bool  # Whether the file has its end-of-file word.


def is_annotation_file(path: Path) -> bool:
    """Return whether a file holds WFDB annotations.

    The format has no signature, so the whole file must parse. With no header beside it, it must also be complete.
    """
    has_header = path.with_suffix(".hea").is_file()
    with path.open("rb") as file:
        # Steady paced or bundle-branch beats can be all printable bytes, up to the end-of-file word.
        looks_like_text = is_text(file.read(4096))
    if looks_like_text and not has_header:
        return False
    beats = _parse_annotations(path)
    if beats is None:
        return False
    return (beats.is_complete and len(beats.samples) > 1) or (has_header and not looks_like_text)


def open_annotations(path: Path, options: ReadOptions) -> SourceFile:
    """Open an annotation file as beat times. The record's header, if there is one, gives the start and the length."""
    beats = _parse_annotations(path)
    if beats is None or not len(beats.samples):
        raise read_error(path, "these annotations mark no beats. Name the record, or its beat annotations.")
    header_path = path.with_suffix(".hea")
    header = read_wfdb_header(header_path) if header_path.is_file() else None
    rate_hz = beats.rate_hz or (header.frame_rate_hz if header else options.rate_hz)
    if not rate_hz:
        raise read_error(
            path, f"these WFDB annotations state no rate. Put {path.stem}.hea beside them, or give --rate."
        )

    times_s = beats.samples / rate_hz
    if len(times_s) > 1:
        median_s = np.median(np.diff(times_s))
        if not PLAUSIBLE_RR_S[0] <= median_s <= PLAUSIBLE_RR_S[1]:
            raise read_error(path, f"its marks are {median_s:.3g} s apart, so they are not heartbeats. Check the rate.")
    part = make_beat_part(path, times_s)
    clock_us, notes = header.start_in_utc(options) if header else (None, [])
    if not beats.is_complete:
        notes.append("It is cut off, and was read as far as it goes.")
    return SourceFile(
        path=path,
        format="WFDB beat annotations",
        parts=[part],
        duration_us=max(part.duration_us - 1, header.frames_to_us(header.frame_count) if header else 0),
        notes=notes,
        clock_us=clock_us,
        simulated=bool(header and header.simulated),
        companions=[header_path] if header and not (header.signals or header.segments) else [],
        annotates=header_path.resolve(),
    )


def _parse_annotations(path: Path) -> _BeatAnnotations | None:
    """Parse the beats in a file, or return None if it is not an annotation file."""
    if path.stat().st_size > _MAX_FILE_BYTES:
        return None
    content = path.read_bytes()
    words = np.frombuffer(content, "<u2", len(content) // 2)
    codes = (words >> 10).astype(np.uint8)
    intervals = (words & 1023).astype(np.int64)
    end = _resolve_skip_and_aux(content, codes, intervals)
    codes = codes[:end]
    intervals = intervals[:end]

    has_trailing_data = len(words) - len(codes) > _MAX_PADDING_WORDS and words[end:].any()
    if has_trailing_data or np.any((codes > _ACMAX) & (codes < _SKIP)):
        return None
    # The pseudo-annotations after SKIP hold no interval.
    samples = np.cumsum(np.where(codes > _SKIP, 0, intervals))[np.isin(codes, _BEAT_CODES)]
    # np.unique is not used, because its hashing would take most of the time for a day of beats.
    samples = np.sort(samples)
    samples = samples[np.diff(samples, prepend=samples[:1] - 1) > 0]
    resolution = _TIME_RESOLUTION.search(content, 0, 1024)
    return _BeatAnnotations(samples, float(resolution[1]) if resolution else None, is_complete=end is not None)


def _resolve_skip_and_aux(content: bytes, codes: Bytes, intervals: Integers) -> int | None:
    """Give each SKIP its long interval, and zero the words that are data of a SKIP or an AUX, in place.

    Return the index of the end-of-file word, if there is one.
    """
    is_end = (codes == 0) & (intervals == 0)
    next_annotation = 0
    for index in map(int, np.flatnonzero((codes == _SKIP) | (codes == _AUX) | is_end)):
        if index < next_annotation:
            continue
        if codes[index] == 0:
            return index
        if codes[index] == _SKIP:
            # The interval is in PDP-11 byte order, with the high word first.
            interval = content[2 * index + 2 : 2 * index + 6]
            intervals[index] = int.from_bytes(interval[2:] + interval[:2], "little", signed=True)
            data_words = 2
        else:
            text_bytes = int(intervals[index]) % 256
            data_words = (text_bytes + 1) // 2
        next_annotation = index + 1 + data_words
        codes[index + 1 : next_annotation] = 0
        intervals[index + 1 : next_annotation] = 0
    return None
