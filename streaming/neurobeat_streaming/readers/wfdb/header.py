"""Parser for a WFDB header file: its record line, and its signal or segment specification lines.

A header is refused if it names a file outside its own folder, or states sizes that no recording has.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.errors import format_count, quote_text, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import MAX_DAYS, MAX_DURATION_US, MAX_SIGNALS
from neurobeat_streaming.readers.tabular.cells import decode_text, is_text, open_decoded
from neurobeat_streaming.readers.timezones import VALID_YEARS, localize_start

NULL_NAME = "~"  # The name of a null segment, or of the file of a signal that has no samples.

_DEFAULT_FRAME_RATE_HZ = 250
_MIN_FRAME_RATE_HZ = 1e-5
_MAX_FRAME_RATE_HZ = 1e6
_MAX_HEADER_CHARS = 1 << 20
_MAX_SAMPLES_PER_FRAME = 100_000
_MAX_FILE_NAME_BYTES = 240

_UINT = r"\d{1,18}"
_INT = rf"[-+]?{_UINT}"
_REAL = r"[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?"
_RECORD_LINE = re.compile(
    rf"[^\s/]+(?:/(?P<segments>{_UINT}))? (?P<signals>{_UINT})"
    rf"(?: (?P<rate>{_REAL})(?:/\S+)?(?: (?P<frames>{_UINT})(?: (?P<time>\S+)(?: (?P<date>\S+))?)?)?)?"
)
# The fields with no group are the ADC resolution, the checksum and the block size.
_SIGNAL_LINE = re.compile(
    rf"(?P<file>\S+) (?P<format>{_UINT})"
    rf"(?:x(?P<per_frame>{_UINT}))?(?::(?P<skew>{_UINT}))?(?:\+(?P<offset>{_UINT}))?"
    rf"(?: (?P<gain>{_REAL})(?:\((?P<baseline>{_INT})\))?(?:/(?P<units>\S*))?"
    rf"(?: {_UINT}(?: (?P<adc_zero>{_INT})(?: (?P<initial>{_INT})(?: {_INT}(?: {_UINT})?)?)?)?)?"
    r"(?: (?P<description>.+))?)?"
)
_SEGMENT_LINE = re.compile(rf"(?P<name>\S+) (?P<frames>{_UINT})")
_BASE_TIME_AND_DATE = re.compile(
    r"(?:(?:(?P<hour>\d\d?):)?(?P<minute>\d\d?):)?(?P<second>\d\d?(?:\.\d+)?)"
    r" (?P<day>\d\d?)/(?P<month>\d\d?)/(?P<year>\d{4})"
)
# Standard input, an absolute path, a Windows path, or a path through a parent folder.
_OUTSIDE_FOLDER = re.compile(r"^[/-]$|^/|[\\:]|(^|/)\.\.(/|$)")


@dataclass(frozen=True)
class WfdbSignal:
    """A signal specification line."""

    file_name: str
    format: int
    samples_per_frame: int
    skew: int  # In frames.
    byte_offset: int
    gain: float | None  # In ADC units per physical unit. None if the signal is not calibrated.
    baseline: int
    initial_value: int
    units: str | None
    description: str  # The label.


class WfdbSegment(NamedTuple):
    """A segment specification line."""

    record_name: str
    frame_count: int


@dataclass(frozen=True)
class WfdbHeader:
    """A parsed header. A record has signals or segments, and never both."""

    path: Path
    frame_rate_hz: float
    frame_count: int  # 0 if the length is not stated.
    start: datetime | None  # The base date and time, in wall-clock time.
    signals: list[WfdbSignal]
    segments: list[WfdbSegment]
    simulated: bool

    def start_in_utc(self, options: ReadOptions) -> tuple[int | None, list[str]]:
        """Return the start in UTC, or None if the record has no date, with notes on what was assumed."""
        return localize_start(self.start, options) if self.start else (None, [])

    def frames_to_us(self, frame_count: int) -> int:
        """Convert a number of frames to a duration. Raise ReadError if it is too long for a recording."""
        duration_us = round(frame_count * SECOND_US / self.frame_rate_hz)
        if duration_us > MAX_DURATION_US:
            raise read_error(self.path, f"the record would last over {MAX_DAYS} days. Check its length and rate.")
        return duration_us


class _Line(NamedTuple):
    number: int
    text: str


def is_wfdb_header(path: Path, head: bytes) -> bool:
    """Return whether a file is a WFDB header, by its extension or else by its first two lines."""
    if path.suffix.casefold() == ".hea":
        return True
    lines = _split_lines(decode_text(head)) if is_text(head) else []
    if len(lines) < 2:
        return False
    return bool(_RECORD_LINE.fullmatch(lines[0].text) and re.match(r"\S+\.(dat|mat) \d", lines[1].text))


def read_wfdb_header(path: Path) -> WfdbHeader:
    """Read and check a header file."""
    with open_decoded(path) as file:
        text = file.read(_MAX_HEADER_CHARS + 1)
    if len(text) > _MAX_HEADER_CHARS:
        raise read_error(path, "it is too large to be a WFDB header. Check the file.")
    lines = _split_lines(text)
    if not lines:
        raise read_error(path, "the header has no record line. Check that it was saved or copied whole.")

    record = _match_line(path, _RECORD_LINE, "record", lines[0])
    line_number = lines[0].number
    if int(record["signals"]) > MAX_SIGNALS:
        raise read_error(path, f"it claims {record['signals']} signals. At most {MAX_SIGNALS} are read.", line_number)
    is_multi_segment = bool(record["segments"])
    count = int(record["segments"] or record["signals"])
    spec_lines = lines[1 : count + 1]
    if len(spec_lines) < count:
        stated = format_count(count, "segment" if is_multi_segment else "signal")
        raise read_error(path, f"it promises {stated} and lists {len(spec_lines)}. Get the whole header.")

    header = WfdbHeader(
        path=path,
        frame_rate_hz=_parse_frame_rate_hz(path, record["rate"], line_number),
        frame_count=int(record["frames"] or 0),
        start=_parse_start(path, record["time"], record["date"], line_number),
        signals=[] if is_multi_segment else [_parse_signal(path, line) for line in spec_lines],
        segments=[_parse_segment(path, line) for line in spec_lines] if is_multi_segment else [],
        simulated=bool(re.search(r"^[ \t]*#[ \t]*simulated\b", text, re.IGNORECASE | re.MULTILINE)),
    )
    header.frames_to_us(header.frame_count)  # Raises if the record is too long.
    return header


def _split_lines(text: str) -> list[_Line]:
    """Return the lines that are not empty or comments, with single spaces between their fields."""
    normalised = (" ".join(line.strip("\0\x1a").split()) for line in text.split("\n"))
    return [_Line(number, line) for number, line in enumerate(normalised, start=1) if line and not line.startswith("#")]


def _match_line(path: Path, pattern: re.Pattern[str], kind: str, line: _Line) -> re.Match[str]:
    match = pattern.fullmatch(line.text)
    if not match:
        reason = f"{quote_text(line.text)} is not a WFDB {kind} line. Fix it, or get the header again."
        raise read_error(path, reason, line.number)
    return match


def _parse_frame_rate_hz(path: Path, text: str | None, line_number: int) -> float:
    rate_hz = float(text or _DEFAULT_FRAME_RATE_HZ)
    if not _MIN_FRAME_RATE_HZ <= rate_hz <= _MAX_FRAME_RATE_HZ:
        raise read_error(path, f"a record cannot be sampled at {rate_hz:g} Hz. Fix the rate.", line_number)
    return rate_hz


def _parse_start(path: Path, time: str | None, date: str | None, line_number: int) -> datetime | None:
    """Parse the base time and date. Return None if the date is missing or all zeros."""
    if not date or not date.strip("0/"):
        return None
    text = f"{time} {date}"
    match = _BASE_TIME_AND_DATE.fullmatch(text)
    if match and int(match["year"]) in VALID_YEARS:
        year, month, day, hour, minute = (int(match[name] or 0) for name in ("year", "month", "day", "hour", "minute"))
        with suppress(ValueError):
            return datetime(year, month, day, hour, minute, tzinfo=UTC) + timedelta(seconds=float(match["second"]))
    raise read_error(path, f"{quote_text(text)} is not a start time. Write HH:MM:SS DD/MM/YYYY.", line_number)


def _parse_signal(path: Path, line: _Line) -> WfdbSignal:
    fields = _match_line(path, _SIGNAL_LINE, "signal", line)
    samples_per_frame = int(fields["per_frame"] or 1) or 1
    gain = float(fields["gain"] or 0)
    adc_zero = fields["adc_zero"] or 0
    is_gain_plausible = gain == 0 or abs(math.log10(abs(gain))) < 20
    if samples_per_frame > _MAX_SAMPLES_PER_FRAME or not is_gain_plausible:
        raise read_error(path, "the signal's gain or samples per frame is out of range. Fix the line.", line.number)
    _check_file_name(path, fields["file"], line.number)
    return WfdbSignal(
        file_name=fields["file"],
        format=int(fields["format"]),
        samples_per_frame=samples_per_frame,
        skew=int(fields["skew"] or 0),
        byte_offset=int(fields["offset"] or 0),
        gain=gain or None,
        baseline=int(fields["baseline"] or adc_zero),
        initial_value=int(fields["initial"] or adc_zero),
        units=fields["units"] or None,
        description=fields["description"] or "",
    )


def _parse_segment(path: Path, line: _Line) -> WfdbSegment:
    fields = _match_line(path, _SEGMENT_LINE, "segment", line)
    _check_file_name(path, fields["name"], line.number)
    return WfdbSegment(fields["name"], int(fields["frames"]))


def _check_file_name(path: Path, name: str, line_number: int) -> None:
    """Raise ReadError unless the name can only mean a file in or under the header's folder."""
    if _OUTSIDE_FOLDER.search(name) or not name.isprintable() or len(name.encode()) > _MAX_FILE_NAME_BYTES:
        reason = f"{quote_text(name)} is not a file in the header's folder. Put the files together."
        raise read_error(path, reason, line_number)
