"""Splits a message into fields. The hl7 library makes an object of each sample, which takes many times as long."""

import re
from dataclasses import dataclass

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
