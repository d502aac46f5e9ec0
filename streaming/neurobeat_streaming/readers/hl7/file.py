"""Reader for a file of HL7 messages from one bed, with or without their MLLP frames."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from neurobeat_streaming.core.chunks import Chunk, Samples, Timeline
from neurobeat_streaming.readers.errors import format_count, read_error
from neurobeat_streaming.readers.hl7.message import Hl7Error, TimestampResolver, parse_message
from neurobeat_streaming.readers.hl7.mllp_frames import MAX_FRAME_BYTES
from neurobeat_streaming.readers.hl7.observations import Hl7Warnings, group_by_location, parse_observations
from neurobeat_streaming.readers.hl7.waveforms import ObservationAligner
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone
from neurobeat_streaming.readers.source import (
    MAX_DAYS,
    MAX_DURATION_US,
    SourceFile,
    SourcePart,
    samples_to_us,
    us_to_samples,
)
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer

_START_BLOCK = "\x0b"
_END_BLOCK = "\x1c"
_BYTE_ORDER_MARK = "\ufeff"
_MESSAGE_START = re.compile(r"(?:^|[\r\n\x0b])[ \t]*MSH[^\w\s]\^")
_TEMPLATE_PLACEHOLDER = re.compile(r"\{\{[^{}|]*\}\}")
_TEMPLATE_NOTE = "It is a template, with placeholders for its times, so it has no clock."


def is_hl7(head: bytes) -> bool:
    """Return whether an MSH segment starts within the first bytes of a file."""
    return bool(_MESSAGE_START.search(head.decode(_detect_encoding(head), "replace")))


def open_hl7(path: Path, options: ReadOptions) -> SourceFile:
    """Open a file of HL7 messages. Invalid messages are left out, with a note."""
    collector = _MessageCollector(path, options)
    error_count = 0
    first_error = ""
    for line_number, text in _split_messages(path):
        try:
            collector.add(text)
        except Hl7Error as error:
            error_count += 1
            first_error = first_error or f"the message at line {line_number}: {error}"

    notes = collector.warnings.notes
    runs = [run for channel in collector.channels.values() for run in channel.runs]
    if not runs:
        raise read_error(path, first_error or " ".join(["it has no ORU^R01 message with a known measure.", *notes]))
    start_us = min(run.start_us for run in runs)
    duration_us = max(run.end_us for run in runs) - start_us
    if duration_us > MAX_DURATION_US:
        raise read_error(path, f"its messages span over {MAX_DAYS} days. Check their times.")
    if error_count:
        notes.append(f"Left out: {format_count(error_count, 'faulty message')}. The first is {first_error}")
    if collector.is_template:
        notes.append(_TEMPLATE_NOTE)
    return SourceFile(
        path=path,
        format="HL7",
        parts=[run.to_part(start_us) for run in runs],
        duration_us=duration_us,
        notes=notes,
        clock_us=None if collector.is_template else start_us,
        simulated=collector.is_simulated,
    )


def _detect_encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no byte order mark, UTF-16 shows in the zero byte of its first character.
    return {1: "utf-16-le", 0: "utf-16-be"}.get(head.find(b"\0"), "utf-8-sig")


def _split_messages(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number of each message's first line, and its text. The text is empty if it is cut off or too long."""
    with path.open("rb") as file:
        encoding = _detect_encoding(file.read(2))
    segments: list[str] = []
    first_line = 0  # 0 until the first message starts.
    size = 0
    line = "\n"
    with path.open(encoding=encoding, errors="replace") as file:
        for line_number, line in enumerate(iter(lambda: file.readline(MAX_FRAME_BYTES), ""), start=1):
            # One frame may end and the next may start on the same line.
            previous_tail, _, text = line.rpartition(_START_BLOCK)
            text = text.lstrip(_BYTE_ORDER_MARK + _END_BLOCK)
            if _MESSAGE_START.match(text):
                if first_line:
                    yield first_line, _join_segments([*segments, previous_tail], size)
                segments = []
                first_line = line_number
                size = 0
            size += len(text)
            if size < MAX_FRAME_BYTES:
                segments.append(text)
    # OBX-11 is required, so a last line that ends before it was cut off.
    is_complete = line.endswith(("\n", _END_BLOCK)) or line.count("|") >= 11 or not line.strip()
    if first_line:
        yield first_line, _join_segments(segments, size) if is_complete else ""


def _join_segments(segments: list[str], size: int) -> str:
    return "".join(segments).replace(_END_BLOCK, "") if size < MAX_FRAME_BYTES else ""


@dataclass
class _BufferedRun:
    """Samples of one channel that have no gap between them, kept in the channel's buffer."""

    channel: str
    start_us: int
    rate_hz: float
    buffer: SpillBuffer
    buffer_offset: int
    count: int = 0

    @property
    def end_us(self) -> int:
        return self.start_us + samples_to_us(self.count, self.rate_hz)

    def to_part(self, origin_us: int) -> SourcePart:
        return SourcePart(
            self.start_us - origin_us, self.end_us - self.start_us, {self.channel: self.rate_hz}, self._read
        )

    def _read(self, from_us: int, to_us: int) -> list[Chunk]:
        first = min(us_to_samples(from_us, self.rate_hz), self.count)
        stop = min(us_to_samples(to_us, self.rate_hz), self.count)
        values = self.buffer.column(0, self.buffer_offset + first, self.buffer_offset + stop)
        return [Samples(self.channel, samples_to_us(first, self.rate_hz), self.rate_hz, values)]


@dataclass
class _BufferedChannel:
    """All the samples of one channel, joined into runs."""

    timeline: Timeline = field(default_factory=Timeline)
    buffer: SpillBuffer = field(default_factory=lambda: SpillBuffer(1))
    runs: list[_BufferedRun] = field(default_factory=list)

    def add(self, chunk: Samples) -> None:
        piece = self.timeline.place(chunk)
        if not piece:
            return
        if piece.first == 0:
            self.runs.append(_BufferedRun(chunk.channel, piece.origin_us, piece.rate_hz, self.buffer, len(self.buffer)))
        self.buffer.append(piece.values)
        self.runs[-1].count += len(piece.values)


class _MessageCollector:
    """Parses the messages of one file in order, and collects their samples by channel."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        self._options = options
        self._zone = resolve_timezone(options)
        self._aligner = ObservationAligner()
        self._location = ""
        self.channels: dict[str, _BufferedChannel] = defaultdict(_BufferedChannel)
        self.warnings = Hl7Warnings()
        self.is_template = False  # Whether the times are placeholders, as in a gateway's message template.
        self.is_simulated = False

    def add(self, text: str) -> None:
        """Add one message, or raise Hl7Error."""
        if not text:
            raise Hl7Error("It is cut off, or too long.")
        message = parse_message(_TEMPLATE_PLACEHOLDER.sub("", text))
        if not message.has_results:
            return
        if not self.channels:
            self.is_template = "{{" in parse_message(text).header.field(7)
        # Each message of a template starts where the previous one ended.
        end_us = max((channel.timeline.end_us for channel in self.channels.values()), default=0)
        default_us = end_us if self.is_template else None
        resolver = TimestampResolver(self._zone, self._aligner.latest_us, default_us=default_us)
        for location, groups in group_by_location(message).items():
            self._check_single_bed(location)
            parsed = parse_observations(groups, message.header, resolver, self._options)
            self._aligner, chunks, sensor_notes = self._aligner.align(parsed.observations)
            self.warnings.add([*parsed.notes, *sensor_notes], parsed.unknown_labels)
            self.is_simulated |= message.is_simulated
            for chunk in chunks:
                self.channels[chunk.channel].add(chunk)

    def _check_single_bed(self, location: str) -> None:
        self._location = self._location or location
        if location and location != self._location:
            raise read_error(self._path, "its messages are from several beds (PV1-3). Save each bed's in its own file.")
