"""Parser for HL7 v2 messages: their segments, fields, components and timestamps (the DTM data type).

The `hl7` library is not used, because it makes an object of each waveform sample, which takes many times as long.
"""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo

from neurobeat_streaming.core.chunks import MINUTE_US
from neurobeat_streaming.readers.timezones import VALID_YEARS, both_folds_us, datetime_to_us

_STANDARD_DELIMITERS = "|^~\\&"  # The field separator, then the encoding characters.
_MESSAGE_START = re.compile(r"MSH([^\w\s]{5})")
_PARSED_SEGMENTS = ("MSH", "PV1", "OBR", "OBX")
_MAX_FIELDS = 24
# Some monitors leave out the point before the fraction of a second.
_DTM = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(?:(\d\d)[.,]?(\d{0,9}))?(Z|[+-]\d\d:?[0-5]\d)?", re.ASCII)
# How near a repeated time must be to the bed's latest time, or to the present, for that to decide its fold.
_NEAR_LATEST_US = 2 * MINUTE_US
_NEAR_NOW_US = 15 * MINUTE_US


class Hl7Error(ValueError):
    """A message cannot be used. The error's text never quotes a field, which might identify the patient."""


@dataclass(frozen=True)
class Hl7Segment:
    """One segment of a message."""

    number: int  # Its position in the message, from 1.
    fields: list[str]  # Numbered as in the standard, with the segment ID at index 0.

    @property
    def name(self) -> str:
        """The segment ID, such as OBX."""
        return self.fields[0]

    def field(self, index: int) -> str:
        """Return a field, which is empty if the segment ends before it."""
        return self.fields[index].strip() if index < len(self.fields) else ""

    def components(self, index: int, count: int) -> list[str]:
        """Return exactly `count` components of a field's first repetition, padded with empty ones."""
        found = self.field(index).partition("~")[0].split("^", count)[:count]
        return [text.strip() for text in found] + [""] * (count - len(found))

    def error(self, index: int, reason: str) -> Hl7Error:
        """Make an error about one of the segment's fields."""
        return Hl7Error(f"Segment {self.number}, {self.name}-{index}: {reason}")


@dataclass(frozen=True)
class Hl7Message:
    """A parsed message. Only the ID is kept of a segment that is not used, such as PID."""

    segments: list[Hl7Segment]

    @property
    def header(self) -> Hl7Segment:
        """The MSH segment."""
        return self.segments[0]

    @property
    def message_code(self) -> str:
        """The first component of the message type (MSH-9), such as ORU."""
        return self.header.components(9, 1)[0].upper()

    @property
    def has_results(self) -> bool:
        """Whether it is an ORU^R01. Other trigger events, such as R40, are the monitor's own alarms."""
        return self.message_code == "ORU" and self.header.components(9, 2)[1].upper() in ("R01", "")

    @property
    def is_simulated(self) -> bool:
        """Whether the processing ID (MSH-11) is training or debugging."""
        return self.header.components(11, 1)[0].upper() in ("T", "D")


@dataclass(frozen=True)
class TimestampResolver:
    """Converts a message's timestamps to UTC, including those that state no UTC offset."""

    zone: tzinfo
    # These two decide the fold of a time that a clock change repeats.
    latest_us: int | None = None  # The bed's latest time.
    now_us: int | None = None  # The present, on a live feed.
    default_us: int | None = None  # Stands in where a message has no time at all.

    def for_message(self, header: Hl7Segment) -> "TimestampResolver":
        """Return the resolver for one message. An offset in MSH-7 holds for the whole message."""
        sent = _parse_message_time(header)
        if sent is None or sent.tzinfo is None:
            return self
        # Where the two agree, the zone is the better guide, because a waveform block may begin before a clock change.
        zone_agrees = sent.astimezone(self.zone).utcoffset() == sent.utcoffset()
        sent_us = datetime_to_us(sent)
        return TimestampResolver(self.zone if zone_agrees else sent.tzinfo, latest_us=sent_us, now_us=sent_us)

    def read(self, segment: Hl7Segment, index: int) -> int | None:
        """Return the time in a field, or None if the field is empty. Raise Hl7Error if it is invalid."""
        text = segment.components(index, 1)[0].strip('"')
        if not text:
            return None
        moment = _parse_dtm(text)
        if moment is None:
            raise segment.error(index, "this is no time. Write it as 20260105080000.000+0100.")
        if moment.tzinfo:
            return datetime_to_us(moment)
        first_us, second_us = both_folds_us(moment, self.zone)
        return self._choose_fold(first_us, second_us) if first_us < second_us else first_us

    def _choose_fold(self, first_us: int, second_us: int) -> int:
        for reference_us, tolerance_us in ((self.latest_us, _NEAR_LATEST_US), (self.now_us, _NEAR_NOW_US)):
            for time_us in (first_us, second_us):
                if reference_us is not None and abs(time_us - reference_us) <= tolerance_us:
                    return time_us
        is_first_long_past = self.latest_us is not None and first_us < self.latest_us - _NEAR_NOW_US
        return second_us if is_first_long_past else first_us


def parse_message(text: str) -> Hl7Message:
    """Split a message into segments and fields, or raise Hl7Error."""
    text = text.lstrip()
    start = _MESSAGE_START.match(text)
    if not start or len(set(start[1])) < len(_STANDARD_DELIMITERS):
        raise Hl7Error("The message does not start with MSH and its five delimiters.")
    delimiters = start[1]
    if delimiters != _STANDARD_DELIMITERS:
        # Change to the standard delimiters. Where those were plain text, they become spaces.
        to_spaces = str.maketrans(_STANDARD_DELIMITERS, " " * len(_STANDARD_DELIMITERS))
        text = text.translate(to_spaces | str.maketrans(delimiters, _STANDARD_DELIMITERS))
    lines = filter(None, map(str.strip, text.replace("\n", "\r").split("\r")))
    segments = [Hl7Segment(number, _split_fields(line)) for number, line in enumerate(lines, start=1)]
    # MSH-1 is the field separator itself.
    segments[0].fields.insert(1, "|")
    return Hl7Message(segments)


def lacks_utc_offset(header: Hl7Segment) -> bool:
    """Return whether MSH-7 holds a time with no UTC offset."""
    sent = _parse_message_time(header)
    return sent is not None and sent.tzinfo is None


def _split_fields(line: str) -> list[str]:
    name = line[:4].removesuffix("|")
    return line.split("|", _MAX_FIELDS) if name in _PARSED_SEGMENTS else [name[:3]]


def _parse_message_time(header: Hl7Segment) -> datetime | None:
    return _parse_dtm(header.components(7, 1)[0])


def _parse_dtm(text: str) -> datetime | None:
    """Parse a timestamp, or return None if it is invalid. The result is naive if it states no offset."""
    match = _DTM.fullmatch(text)
    if not match or int(match[1]) not in VALID_YEARS:
        return None
    *whole_parts, fraction, offset = match.groups()
    year, month, day, hour, minute, second = (int(part or 0) for part in whole_parts)
    microsecond = int((fraction or "").ljust(6, "0")[:6])
    try:
        return datetime(year, month, day, hour, minute, second, microsecond, _parse_utc_offset(offset))
    except ValueError:
        return None


def _parse_utc_offset(offset: str | None) -> tzinfo | None:
    if offset is None:
        return None
    size = timedelta(0) if offset == "Z" else timedelta(hours=int(offset[1:3]), minutes=int(offset[-2:]))
    return timezone(-size if offset[0] == "-" else size)
