"""Splits a message into fields. The hl7 library makes an object of each sample, which takes many times as long.

MLLP frames, however the network cuts or joins them.

A message's times, in UTC.

What was assumed or left out of a stream of messages, each thing said once.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.errors import counted, quoted
from neurobeat_streaming.readers.timezones import YEARS, epoch_us

_DELIMITERS = "|^~\\&"
_HEADER = re.compile(r"MSH([^\w\s]{5})")
_USED = ("MSH", "PV1", "OBR", "OBX")


class MessageError(ValueError):
    """A message that cannot be used. The text never quotes a field, which might identify the patient."""


@dataclass(frozen=True)
class Segment:
    """`fields` are numbered as in the standard, and `number` counts the message's segments from 1."""

    number: int
    fields: list[str]

    @property
    def name(self) -> str:
        return self.fields[0]

    def field(self, index: int) -> str:
        return self.fields[index].strip() if index < len(self.fields) else ""

    def components(self, index: int, count: int) -> list[str]:
        found = self.field(index).partition("~")[0].split("^", count)[:count]
        return [text.strip() for text in found] + [""] * (count - len(found))

    def fault(self, index: int, reason: str) -> MessageError:
        return MessageError(f"Segment {self.number}, {self.name}-{index}: {reason}")


@dataclass(frozen=True)
class Message:
    """Of a segment that we do not use, such as PID, only the name is kept."""

    segments: list[Segment]

    @property
    def header(self) -> Segment:
        return self.segments[0]

    @property
    def kind(self) -> str:
        return self.header.components(9, 1)[0].upper()

    @property
    def has_results(self) -> bool:
        """Other ORU events, such as R40, are the monitor's own alarms."""
        return self.kind == "ORU" and self.header.components(9, 2)[1].upper() in ("R01", "")

    @property
    def is_simulated(self) -> bool:
        """Sent for training or debugging."""
        return self.header.components(11, 1)[0].upper() in ("T", "D")


def decoded(data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def parse(text: str) -> Message:
    text = text.lstrip()
    if not (header := _HEADER.match(text)) or len(set(header[1])) < len(_DELIMITERS):
        raise MessageError("The message does not start with MSH and its five delimiters.")
    if header[1] != _DELIMITERS:
        text = text.translate(str.maketrans(_DELIMITERS, " " * 5) | str.maketrans(header[1], _DELIMITERS))
    lines = filter(None, map(str.strip, text.replace("\n", "\r").split("\r")))
    segments = [Segment(number, _fields(line)) for number, line in enumerate(lines, start=1)]
    # MSH-1 is the separator itself.
    segments[0].fields.insert(1, "|")
    return Message(segments)


def _fields(line: str) -> list[str]:
    name = line[:4].removesuffix("|")
    return line.split("|", 24) if name in _USED else [name[:3]]


LONGEST_FRAME = 4 * 2**20

_START, _END = b"\x0b", b"\x1c"


@dataclass(frozen=True)
class Frame:
    """A frame that was too long has only its beginning."""

    content: bytes
    is_too_long: bool = False


class Deframer:
    """`has_strays` says that the last push had text outside any frame, or a frame that never ended."""

    def __init__(self) -> None:
        self._open: bytearray | None = None
        self.has_strays = False

    def push(self, data: bytes) -> list[Frame]:
        self.has_strays = False
        first, *others = data.split(_START)
        frames = self._extend(first)
        for piece in others:
            self.has_strays |= bool(self._open)
            self._open = bytearray()
            frames += self._extend(piece)
        return frames

    def _extend(self, piece: bytes) -> list[Frame]:
        if self._open is None:
            self.has_strays |= bool(piece.strip())
            return []
        content, end, rest = piece.partition(_END)
        self._open += content[: LONGEST_FRAME + 1 - len(self._open)]
        if not end:
            return []
        frame, self._open = Frame(bytes(self._open), len(self._open) > LONGEST_FRAME), None
        return [frame, *self._extend(rest)]


def framed(text: str) -> bytes:
    return _START + text.encode() + _END + b"\r"


# Some monitors leave out the point before the fraction.
_STAMP = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(?:(\d\d)[.,]?(\d{0,9}))?(Z|[+-]\d\d:?[0-5]\d)?", re.ASCII)
_FOLLOWS_US = 120 * SECOND_US
_LIVE_US = 900 * SECOND_US


@dataclass(frozen=True)
class Clock:
    """What places a time that states no offset.

    In the hour that the zone shows twice, `latest_us` (the bed's last time) and `now_us` (on a live feed) decide.
    `unstated_us` stands in where a message has no time at all.
    """

    zone: tzinfo
    latest_us: int | None = None
    now_us: int | None = None
    unstated_us: int | None = None

    def within(self, header: Segment) -> "Clock":
        """An offset in MSH-7 holds for the whole message."""
        sent = _parsed(header.components(7, 1)[0])
        if sent is None or sent.tzinfo is None:
            return self
        # The zone is the better guide where the two agree, since a block may begin before a clock change.
        agrees = sent.astimezone(self.zone).utcoffset() == sent.utcoffset()
        return Clock(self.zone if agrees else sent.tzinfo, epoch_us(sent), epoch_us(sent))

    def read(self, segment: Segment, index: int) -> int | None:
        text = segment.components(index, 1)[0].strip('"')
        if not text:
            return None
        if (moment := _parsed(text)) is None:
            raise segment.fault(index, "this is no time. Write it as 20260105080000.000+0100.")
        if moment.tzinfo:
            return epoch_us(moment)
        first_us, second_us = (epoch_us(moment.replace(tzinfo=self.zone, fold=fold)) for fold in (0, 1))
        return self._choose(first_us, second_us) if first_us < second_us else first_us

    def _choose(self, first_us: int, second_us: int) -> int:
        for guide_us, reach_us in ((self.latest_us, _FOLLOWS_US), (self.now_us, _LIVE_US)):
            for time_us in (first_us, second_us):
                if guide_us is not None and abs(time_us - guide_us) <= reach_us:
                    return time_us
        return second_us if self.latest_us is not None and first_us < self.latest_us - _LIVE_US else first_us


def states_no_zone(header: Segment) -> bool:
    sent = _parsed(header.components(7, 1)[0])
    return sent is not None and sent.tzinfo is None


def _parsed(text: str) -> datetime | None:
    if not (found := _STAMP.fullmatch(text)) or int(found[1]) not in YEARS:
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
    try:
        return datetime(year, month, day, hour, minute, second, int(f"{found[7] or '':0<6}"[:6]), _zone(found[8]))
    except ValueError:
        return None


def _zone(offset: str | None) -> tzinfo | None:
    if offset is None:
        return None
    size = timedelta(0) if offset == "Z" else timedelta(hours=int(offset[1:3]), minutes=int(offset[-2:]))
    return timezone(-size if offset[0] == "-" else size)


_MOST_NOTES = 20
_MOST_LABELS = 500
_LABELS_SHOWN = 8


class Hl7Warnings:
    def __init__(self) -> None:
        self._notes: dict[str, None] = {}
        self._unknown: dict[str, None] = {}

    def add(self, notes: Iterable[str], unknown: Iterable[str] = ()) -> None:
        for kept, texts, most in ((self._notes, notes, _MOST_NOTES), (self._unknown, unknown, _MOST_LABELS)):
            for text in texts:
                if len(kept) < most:
                    kept[text] = None

    @property
    def notes(self) -> list[str]:
        if not self._unknown:
            return [*self._notes]
        shown = ", ".join(map(quoted, [*self._unknown][:_LABELS_SHOWN]))
        left_out = f"Left out: {counted(len(self._unknown), 'unknown measure')}, such as {shown}."
        return [*self._notes, f"{left_out} --channel LABEL=NAME takes one."]
