"""A file of HL7 messages from one bed, with or without their MLLP frames."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from neurobeat_streaming.core.chunks import Chunk, Samples, Timeline
from neurobeat_streaming.readers.errors import counted, read_error
from neurobeat_streaming.readers.hl7.message import LONGEST_FRAME, Clock, Hl7Warnings, MessageError, parse
from neurobeat_streaming.readers.hl7.observations import read_rows, rows_by_location
from neurobeat_streaming.readers.hl7.waveforms import Tracks
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.source import MAX_DAYS, MAX_DURATION_US, Part, Source, samples_before, time_of
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer

_HEADER = re.compile(r"(?:^|[\r\n\x0b])[ \t]*MSH[^\w\s]\^")
_PLACEHOLDER = re.compile(r"\{\{[^{}|]*\}\}")
_TEMPLATE_NOTE = "It is a template, with placeholders for its times, so it has no clock."


def is_hl7(path: Path, head: bytes) -> bool:
    return bool(_HEADER.search(head.decode(_encoding(head), "replace")))


def open_hl7(path: Path, options: ReadOptions) -> Source:
    capture, faults, first_fault = _Capture(path, options), 0, ""
    for line, text in _messages(path):
        try:
            capture.add(text)
        except MessageError as error:
            faults, first_fault = faults + 1, first_fault or f"the message at line {line}: {error}"
    notes = capture.remarks.notes
    if not (runs := [run for channel in capture.channels.values() for run in channel.runs]):
        raise read_error(path, first_fault or " ".join(["it has no ORU^R01 message with a known measure.", *notes]))
    start_us, end_us = min(run.start_us for run in runs), max(run.end_us for run in runs)
    if end_us - start_us > MAX_DURATION_US:
        raise read_error(path, f"its messages span over {MAX_DAYS} days. Check their times.")
    notes += [f"Left out: {counted(faults, 'faulty message')}. The first is {first_fault}"] if faults else []
    notes += [_TEMPLATE_NOTE] if capture.is_template else []
    parts = [run.part(start_us) for run in runs]
    clock_us = None if capture.is_template else start_us
    return Source(path, "HL7", parts, end_us - start_us, notes, clock_us, simulated=capture.is_simulated)


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return {1: "utf-16-le", 0: "utf-16-be"}.get(head.find(b"\0"), "utf-8-sig")


def _messages(path: Path) -> Iterator[tuple[int, str]]:
    """Each with the number of its first line. One that is cut off or too long is empty, and so faulty."""
    with path.open("rb") as file:
        encoding = _encoding(file.read(2))
    lines, first, size, line = list[str](), 0, 0, "\n"
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_FRAME), ""), start=1):
            before, _, text = line.rpartition("\x0b")
            if _HEADER.match(text := text.lstrip("\ufeff\x1c")):
                if first:
                    yield first, "".join([*lines, before]).replace("\x1c", "") if size < LONGEST_FRAME else ""
                lines, first, size = [], number, 0
            if (size := size + len(text)) < LONGEST_FRAME:
                lines.append(text)
    # OBX-11 is required, so a last line that ends before it was cut.
    is_whole = line.endswith(("\n", "\x1c")) or line.count("|") >= 11 or not line.strip()
    if first:
        yield first, "".join(lines).replace("\x1c", "") if is_whole and size < LONGEST_FRAME else ""


@dataclass
class _Run:
    channel: str
    start_us: int
    rate_hz: float
    spool: SpillBuffer
    first: int
    count: int = 0

    @property
    def end_us(self) -> int:
        return self.start_us + time_of(self.count, self.rate_hz)

    def part(self, origin_us: int) -> Part:
        return Part(self.start_us - origin_us, self.end_us - self.start_us, {self.channel: self.rate_hz}, self._read)

    def _read(self, from_us: int, to_us: int) -> list[Chunk]:
        first, stop = (min(samples_before(time_us, self.rate_hz), self.count) for time_us in (from_us, to_us))
        values = self.spool.column(0, self.first + first, self.first + stop)
        return [Samples(self.channel, time_of(first, self.rate_hz), self.rate_hz, values)]


@dataclass
class _Channel:
    timeline: Timeline = field(default_factory=Timeline)
    spool: SpillBuffer = field(default_factory=lambda: SpillBuffer(1))
    runs: list[_Run] = field(default_factory=list)

    def add(self, chunk: Samples) -> None:
        if piece := self.timeline.place(chunk):
            if not piece.first:
                self.runs.append(_Run(chunk.channel, piece.origin_us, piece.rate_hz, self.spool, len(self.spool)))
            self.spool.append(piece.values)
            self.runs[-1].count += len(piece.values)


class _Capture:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._options, self._zone = path, options, zone_of(options)
        self._tracks, self._location = Tracks(), ""
        self.channels: dict[str, _Channel] = {}
        self.remarks = Hl7Warnings()
        self.is_template = self.is_simulated = False

    def add(self, text: str) -> None:
        if not text:
            raise MessageError("It is cut off, or too long.")
        message = parse(_PLACEHOLDER.sub("", text))
        if not message.has_results:
            return
        if not self.channels:
            self.is_template = "{{" in parse(text).header.field(7)
        reached_us = max((channel.timeline.end_us for channel in self.channels.values()), default=0)
        clock = Clock(self._zone, self._tracks.latest_us, unstated_us=reached_us if self.is_template else None)
        for location, rows in rows_by_location(message).items():
            self._check_bed(location)
            reading = read_rows(rows, message.header, clock, self._options)
            self._tracks, chunks, notes = self._tracks.after(reading.observations)
            self.remarks.add([*reading.notes, *notes], reading.unknown)
            self.is_simulated |= message.is_simulated
            for chunk in chunks:
                (self.channels.get(chunk.channel) or self.channels.setdefault(chunk.channel, _Channel())).add(chunk)

    def _check_bed(self, location: str) -> None:
        self._location = self._location or location
        if location and location != self._location:
            raise read_error(self._path, "its messages are from several beds (PV1-3). Save each bed's in its own file.")
