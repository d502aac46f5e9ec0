"""The cells of a delimited text file: text decoding, splitting a line, and parsing numbers and column headings.

Numbers are ASCII in every code page, so a wrong guess at the encoding affects only titles and headings.
"""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from io import TextIOWrapper
from pathlib import Path
from typing import TextIO

from neurobeat_streaming.core.channels import ChannelError, channel_name, is_ecg, split_label, unit_of
from neurobeat_streaming.readers.labels import channel_for_label
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.timezones import TIME_UNITS_US

ENCODING_SAMPLE_BYTES = 4096
WHITESPACE = " "  # As a delimiter, this stands for any run of white space.
# For each delimiter, the character with which a spreadsheet that expects the other one pads the rows.
ROW_PADDING: dict[str | None, str] = {",": ";", ";": ","}

# UTF-32 comes first, because its little-endian byte-order mark starts with that of UTF-16.
_BOM_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_PLAIN_CHARACTERS = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\ufeff\u200b\0\x1a"))
_MAX_QUOTED_LINE_CHARS = 100_000  # The csv module refuses cells that are not much longer than this.

_SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]{3,6}[!?])"
_MISSING_VALUE = re.compile(
    rf"|[-+]?(nan|inf(inity)?)|n/?a|null|none|-{{1,3}}|\?|{_SPREADSHEET_ERROR}|-?1[.,]#(qnan|ind|inf)0*", re.IGNORECASE
)
_COMMENT_START = re.compile(rf'(?:^[ \t"]*|\s)(?!{_SPREADSHEET_ERROR})#|^[ \t"]*(?:%|//)')
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)(?: ?m?s)?", re.ASCII)
_GROUPED_NUMBER = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[., '\u2019])\d{3}((?P=mark)\d{3})*)(?P<rest>(?!(?P=mark))[.,]\d+)?"
)

_MAX_HEADING_CHARS = 200
# Patterns for the names of seconds and of milliseconds, and the length of each unit in seconds.
_INTERVAL_UNITS_S = {names: unit_us / 1e6 for names, unit_us in TIME_UNITS_US.items() if unit_us in (1e6, 1e3)}
_HEADING_UNIT = re.compile(rf"\s*[(\[](.*)[)\]]$|(?:^|[ _,/]+)(?:in )?({'|'.join(_INTERVAL_UNITS_S)}|[muμ]v)$")
_OTHER_SIGNAL_NAMES = r"pleth|ppg|resp\w*|spo2|eeg\w*|emg\w*|eda|temp\w*|cvp|pap|bp|sbp|dbp|prx|amp|cbf|pulse|bpm"
_GENERIC_NAMES = ("data", "value", "values", "int", "is")


class ColumnContent(Enum):
    """What a column holds, according to its heading."""

    RR = auto()
    TIMES = auto()
    SAMPLE_NUMBERS = auto()
    ECG = auto()
    OTHER_SIGNAL = auto()
    UNKNOWN = auto()


_NAME_PATTERNS = {
    ColumnContent.RR: r"(r_?r|n_?n|ibi|inter_?beat|beat_to_beat)?_?(is?|s|int|intervals?|data|values?)?(?<=..)",
    ColumnContent.TIMES: r"(beat|r|r_?peak|peak|qrs|elapsed|date)?_?(t|times?|time_?stamps?)|beats|seconds",
    ColumnContent.SAMPLE_NUMBERS: r"(beat|r|r_?peak|peak|qrs)?_?(samples?|index|indices|idx|locs?)",
}


@dataclass(frozen=True)
class ColumnHeading:
    """A parsed column heading."""

    holds: ColumnContent
    name: str
    unit: str | None

    @property
    def unit_s(self) -> float | None:
        """The stated unit in seconds, if it is s or ms."""
        for names, unit_s in _INTERVAL_UNITS_S.items():
            if re.fullmatch(names, self.unit or ""):
                return unit_s
        return None


def detect_encoding(head: bytes) -> tuple[str, int]:
    """Return the encoding of a file that starts with `head`, and the length of its byte-order mark."""
    for bom, encoding in _BOM_ENCODINGS.items():
        if head.startswith(bom):
            return encoding, len(bom)
    return _guess_encoding(head), 0


def open_decoded(path: Path) -> TextIO:
    """Open a text file in its detected encoding, after its byte-order mark."""
    with path.open("rb") as file:
        encoding, bom_bytes = detect_encoding(file.read(ENCODING_SAMPLE_BYTES))
    file = path.open("rb")
    file.seek(bom_bytes)
    return TextIOWrapper(file, encoding, errors="replace")


def decode_text(head: bytes) -> str:
    """Decode the first bytes of a file in their detected encoding."""
    encoding, bom_bytes = detect_encoding(head)
    return head[bom_bytes:].decode(encoding, "replace")


def is_text(head: bytes) -> bool:
    """Whether the first bytes of a file are text."""
    # A logger that loses power leaves zeros at the end of its file.
    text = decode_text(head).rstrip("\0")
    return bool(text) and not _CONTROL_CHARACTER.search(text)


def clean_line(line: str) -> str:
    """Normalise a line's characters and remove its comment. The result is empty if only delimiters are left."""
    if not (line.isascii() and line.isprintable()):
        line = unicodedata.normalize("NFKC", line).translate(_PLAIN_CHARACTERS)
    if ("#" in line or "%" in line or "//" in line) and (comment := _COMMENT_START.search(line)):
        line = line[: comment.start()]
    return line if line.strip(" \t\f\v,;|") else ""


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line into cells, without their quotes and spaces. With no delimiter, the line is one cell."""
    # A spreadsheet that opened the file with the wrong delimiter pads each row with its own, or saves it as one cell.
    line = line.rstrip(ROW_PADDING.get(delimiter, ""))
    if delimiter is None:
        cells = [line]
    elif '"' in line and len(line) < _MAX_QUOTED_LINE_CHARS:
        if delimiter == WHITESPACE:
            line = " ".join(line.split())
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        is_quoted_row = len(cells) == 1 and delimiter in cells[0] and len(cells[0]) < len(line)
        if is_quoted_row:
            cells = next(csv.reader(cells, delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == WHITESPACE else delimiter)
    return [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]


def pad_row(cells: list[str], width: int) -> list[str]:
    """Add empty cells to a row that has fewer than `width`."""
    return cells + [""] * (width - len(cells))


@lru_cache(maxsize=1 << 13)  # Sniffing a layout takes several passes over the same cells.
def parse_number(cell: str, thousands: str = "") -> float | None:
    """Parse a cell as a number. The result is NaN for a missing value, and None for text.

    The mark in 1,024 or 1.024 is a decimal mark, unless it is one of the characters in `thousands`.
    """
    grouped = _GROUPED_NUMBER.fullmatch(cell)
    if grouped and (grouped["mark"] in thousands or not _NUMBER.fullmatch(cell)):
        cell = grouped["whole"].replace(grouped["mark"], "") + (grouped["rest"] or "")
    if plain := _NUMBER.fullmatch(cell):
        return float(plain[1].replace(",", "."))
    return math.nan if _MISSING_VALUE.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, and not text or a missing value."""
    value = parse_number(cell)
    return value is not None and not math.isnan(value)


def thousands_marks(cells: list[str]) -> str:
    """Infer which marks separate thousands in a column.

    In a column that has 0.5, the comma does. In one that has 987 and no decimals, both the comma and the point do.
    """
    unsigned = [cell.lstrip("+-") for cell in cells if is_number(cell)]
    decimal_marks = {mark for cell in unsigned if (mark := _decimal_mark(cell))}
    if decimal_marks:
        return "".join({".", ","} - decimal_marks)
    max_digits = max((len(cell) for cell in unsigned if cell.isdigit()), default=0)
    return ".," if max_digits == 3 else ""


def mostly(flags: Iterable[object], share: float = 0.5) -> bool:
    """Whether more than `share` of the flags are true."""
    truths = list(map(bool, flags))
    return sum(truths) > share * len(truths)


def parse_heading(text: str) -> ColumnHeading:
    """Parse a column heading into a name and a unit, and classify it.

    The whole heading must be a known name with an optional unit, because a title may mention anything.
    """
    text = text[:_MAX_HEADING_CHARS].casefold().strip()
    unit = ""
    if unit_match := _HEADING_UNIT.search(text):
        unit = (unit_match[1] or unit_match[2] or "").strip()
        text = text[: unit_match.start()]
    name = re.sub(r"\W+", "_", text).strip("_")
    return ColumnHeading(_classify_heading(name, unit), name, unit or None)


def is_signal_heading(heading: str, options: ReadOptions) -> bool:
    """Whether --channel names the column, or its heading is that of a known signal."""
    label = split_label(heading)[0]
    name = channel_for_label(label, options) or ""
    # A single i or v is more often a counter or a term of a model than an ECG lead.
    is_known = unit_of(name) and name not in ("rr", "beats") and len(label) > 1 and "rr" not in name
    return bool(options.name_for(label) or is_known or re.fullmatch(_OTHER_SIGNAL_NAMES, name))


def _guess_encoding(head: bytes) -> str:
    """Guess the encoding of a file that has no byte-order mark."""
    body = head.rstrip(b"\0")
    for encoding, high_bytes in (("utf-16-le", body[1::2]), ("utf-16-be", body[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _decimal_mark(cell: str) -> str:
    """Return the mark in a number that cannot be a thousands separator, or an empty string."""
    if grouped := _GROUPED_NUMBER.fullmatch(cell):
        return (grouped["rest"] or "")[:1]
    return next((mark for mark in ".," if mark in cell), "")


def _classify_heading(name: str, unit: str) -> ColumnContent:
    for content, pattern in _NAME_PATTERNS.items():
        if re.fullmatch(pattern, name) and name not in _GENERIC_NAMES:
            return content
    try:
        channel = channel_name(name)
    except ChannelError:
        channel = ""
    is_lead = is_ecg(channel) and re.fullmatch(r"ecg(_\w{1,5})?", channel) and "rr" not in channel
    if is_lead or unit.endswith("v"):
        return ColumnContent.ECG
    if (unit_of(channel) and not is_ecg(channel)) or re.fullmatch(_OTHER_SIGNAL_NAMES, channel):
        return ColumnContent.OTHER_SIGNAL
    return ColumnContent.UNKNOWN
