"""Parses a WFDB header, and refuses one that names outside paths or absurd sizes."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.errors import counted, quoted, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import MAX_DAYS, MAX_DURATION_US
from neurobeat_streaming.readers.tabular.cells import decoded, is_text, open_decoded
from neurobeat_streaming.readers.timezones import YEARS, start_of

NO_FILE = "~"

_MOST_CHARACTERS = 1 << 20
_MOST_SIGNALS = 512
_MOST_SAMPLES_A_FRAME = 100_000
_FRAME_RATES_HZ = (1e-5, 1e6)
_WHOLE = r"\d{1,18}"
_SIGNED = rf"[-+]?{_WHOLE}"
_REAL = r"[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?"
_RECORD = re.compile(
    rf"[^\s/]+(?:/(?P<segments>{_WHOLE}))? (?P<signals>{_WHOLE})"
    rf"(?: (?P<rate>{_REAL})(?:/\S+)?(?: (?P<frames>{_WHOLE})(?: (?P<time>\S+)(?: (?P<date>\S+))?)?)?)?"
)
_SIGNAL = re.compile(
    rf"(?P<file>\S+) (?P<format>{_WHOLE})(?:x(?P<width>{_WHOLE}))?(?::(?P<skew>{_WHOLE}))?(?:\+(?P<offset>{_WHOLE}))?"
    rf"(?: (?P<gain>{_REAL})(?:\((?P<baseline>{_SIGNED})\))?(?:/(?P<unit>\S*))?"
    rf"(?: {_WHOLE}(?: (?P<zero>{_SIGNED})(?: (?P<first>{_SIGNED})(?: {_SIGNED}(?: {_WHOLE})?)?)?)?)?"
    r"(?: (?P<label>.+))?)?"
)
_SEGMENT = re.compile(rf"(?P<name>\S+) (?P<frames>{_WHOLE})")
_START = re.compile(r"(?:(?:(\d\d?):)?(\d\d?):)?(\d\d?(?:\.\d+)?) (\d\d?)/(\d\d?)/(\d{4})")


@dataclass(frozen=True)
class Signal:
    file: str
    format: int
    width: int  # Samples in each frame.
    skew: int
    offset: int
    gain: float | None  # None where the signal is not calibrated.
    baseline: int
    first: int
    unit: str | None
    label: str


@dataclass(frozen=True)
class Header:
    """A record has signals or segments, never both. `frames` is 0 where the length is not stated."""

    path: Path
    frame_rate_hz: float
    frames: int
    start: datetime | None
    signals: list[Signal]
    segments: list[tuple[str, int]]
    simulated: bool

    def clock(self, options: ReadOptions) -> tuple[int | None, list[str]]:
        return start_of(self.start, options) if self.start else (None, [])

    def duration_us(self, frames: int) -> int:
        duration_us = round(frames * SECOND_US / self.frame_rate_hz)
        if duration_us > MAX_DURATION_US:
            raise read_error(self.path, f"the record would last over {MAX_DAYS} days. Check its length and rate.")
        return duration_us


def is_header(path: Path, head: bytes) -> bool:
    if path.suffix.casefold() == ".hea":
        return True
    lines = [line for _, line in _fields(decoded(head))][:2] if is_text(head) else []
    return len(lines) == 2 and bool(_RECORD.fullmatch(lines[0]) and re.match(r"\S+\.(dat|mat) \d", lines[1]))


def read_header(path: Path) -> Header:
    text = _text(path)
    if not (lines := _fields(text)):
        raise read_error(path, "the header has no record line. Check that it was saved or copied whole.")
    record = _matched(path, _RECORD, "record", *lines[0])
    kind, count = ("segment", int(record["segments"])) if record["segments"] else ("signal", int(record["signals"]))
    if int(record["signals"]) > _MOST_SIGNALS:
        raise read_error(path, f"it claims {record['signals']} signals. At most {_MOST_SIGNALS} are read.", lines[0][0])
    if len(rest := lines[1 : count + 1]) < count:
        raise read_error(path, f"it promises {counted(count, kind)} and lists {len(rest)}. Get the whole header.")
    header = Header(
        path=path,
        frame_rate_hz=_frame_rate_hz(path, record["rate"], lines[0][0]),
        frames=int(record["frames"] or 0),
        start=_start(path, record["time"], record["date"], lines[0][0]),
        signals=[_signal(path, *line) for line in rest if kind == "signal"],
        segments=[_segment(path, *line) for line in rest if kind == "segment"],
        simulated=bool(re.search(r"^[ \t]*#[ \t]*simulated\b", text, re.IGNORECASE | re.MULTILINE)),
    )
    header.duration_us(header.frames)
    return header


def _text(path: Path) -> str:
    with open_decoded(path) as file:
        text = file.read(_MOST_CHARACTERS + 1)
    if len(text) > _MOST_CHARACTERS:
        raise read_error(path, "it is too large to be a WFDB header. Check the file.")
    return text


def _fields(text: str) -> list[tuple[int, str]]:
    """The numbered lines that are not comments, with single spaces."""
    lines = enumerate((" ".join(line.strip("\0\x1a").split()) for line in text.split("\n")), start=1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def _matched(path: Path, pattern: re.Pattern[str], kind: str, number: int, line: str) -> re.Match[str]:
    if not (match := pattern.fullmatch(line)):
        raise read_error(path, f"{quoted(line)} is not a WFDB {kind} line. Fix it, or get the header again.", number)
    return match


def _frame_rate_hz(path: Path, text: str | None, number: int) -> float:
    rate_hz = float(text or 250)
    if not _FRAME_RATES_HZ[0] <= rate_hz <= _FRAME_RATES_HZ[1]:
        raise read_error(path, f"a record cannot be sampled at {rate_hz:g} Hz. Fix the rate.", number)
    return rate_hz


def _start(path: Path, time: str | None, date: str | None, number: int) -> datetime | None:
    if not date or not date.strip("0/"):
        return None
    if match := _START.fullmatch(f"{time} {date}"):
        hour, minute, day, month, year = (int(match[group] or 0) for group in (1, 2, 4, 5, 6))
        try:
            if year in YEARS:
                return datetime(year, month, day, hour, minute, tzinfo=UTC) + timedelta(seconds=float(match[3]))
        except ValueError:
            pass
    raise read_error(path, f"{quoted(f'{time} {date}')} is not a start time. Write HH:MM:SS DD/MM/YYYY.", number)


def _signal(path: Path, number: int, line: str) -> Signal:
    field = _matched(path, _SIGNAL, "signal", number, line)
    width, gain, zero = int(field["width"] or 1) or 1, float(field["gain"] or 0), field["zero"] or 0
    if width > _MOST_SAMPLES_A_FRAME or not (gain == 0 or abs(math.log10(abs(gain))) < 20):
        raise read_error(path, "the signal's gain or its samples a frame are absurd. Fix the line.", number)
    return Signal(
        file=_inside(path, field["file"], number),
        format=int(field["format"]),
        width=width,
        skew=int(field["skew"] or 0),
        offset=int(field["offset"] or 0),
        gain=gain or None,
        baseline=int(field["baseline"] or zero),
        first=int(field["first"] or zero),
        unit=field["unit"] or None,
        label=field["label"] or "",
    )


def _segment(path: Path, number: int, line: str) -> tuple[str, int]:
    field = _matched(path, _SEGMENT, "segment", number, line)
    return _inside(path, field["name"], number), int(field["frames"])


def _inside(path: Path, name: str, number: int) -> str:
    if re.search(r"^[/-]$|^/|[\\:]|(^|/)\.\.(/|$)", name) or not name.isprintable() or len(name.encode()) > 240:
        raise read_error(path, f"{quoted(name)} is not a file in the header's folder. Put the files together.", number)
    return name
