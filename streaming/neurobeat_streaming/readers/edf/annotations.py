"""The annotations of EDF+: when each record starts, and events."""

import re
from collections.abc import Iterator

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.edf.header import Header
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.marks import MOST_MARKS, Mark, mark_of
from neurobeat_streaming.readers.sampled import MOST_STRETCHES

_LIST = re.compile(rb"(?:^|(?<=\0))([-+]\d{1,9}(?:\.\d*)?)(?:\x15(\d{1,9}(?:\.\d*)?))?\x14([^\0]*)")
_BLOCK_BYTES = 1 << 22


def read_annotations(header: Header) -> tuple[list[tuple[int, int]], list[Mark]]:
    """The first record and the start of each unbroken stretch, and the events, timed from the header's start."""
    starts: list[tuple[int, int]] = []
    marks: list[Mark] = []
    half_sample_us = header.record_s * SECOND_US / max(signal.count for signal in header.signals) / 2
    for record, text in enumerate(_texts(header)):
        lists = _LIST.findall(text)
        # Only EDF+D may have gaps.
        if not starts or header.format.endswith("+D"):
            due_us = starts[-1][1] + (record - starts[-1][0]) * header.record_s * SECOND_US if starts else None
            start_us = _us(lists[0][0]) if lists else None if header.format.endswith("+D") else 0
            if start_us is None or (due_us is not None and start_us < due_us - half_sample_us):
                raise refusal(
                    header.path, f"record {record + 1} has no time, or starts too early. Save the file again."
                )
            if due_us is None or start_us > due_us + half_sample_us:
                starts.append((record, start_us))
        for onset, duration, names in lists:
            texts = filter(None, names.decode(errors="replace").split("\x14"))
            marks += [mark_of(_us(onset), _us(duration or b"0"), name) for name in texts]
        if len(starts) > MOST_STRETCHES or len(marks) > MOST_MARKS:
            raise refusal(header.path, f"it has over {MOST_STRETCHES:,} gaps or {MOST_MARKS:,} events. Split it.")
    return starts or [(0, 0)], marks


def _us(seconds: bytes) -> int:
    return round(float(seconds) * SECOND_US)


def _texts(header: Header) -> Iterator[bytes]:
    size, step = header.record_bytes, _BLOCK_BYTES // header.record_bytes + 1
    spans = [(one.place, one.place + one.count * header.sample_bytes) for one in header.signals if one.is_annotations]
    with header.path.open("rb") as file:
        file.seek(header.size)
        for first in range(0, header.records if spans else 0, step):
            data = file.read(min(step, header.records - first) * size)
            for at in range(0, len(data), size):
                yield b"\0".join(data[at + start : at + stop].rstrip(b"\0") for start, stop in spans)
