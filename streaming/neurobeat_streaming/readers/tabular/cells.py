"""Splits a line into cells, and reads a cell as a number.

The one place where bytes become text. Numbers are ASCII in every code page, so a wrong guess only affects titles.

Finds what parts the cells of a text file. The hard case is the comma, which may be a decimal mark.

What a column's heading says that the column holds.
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

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, channel_name, is_ecg, split_label, unit_of
from neurobeat_streaming.readers.labels import name_of
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.tabular.datetimes import is_stamp
from neurobeat_streaming.readers.timezones import TIME_UNITS_US

SPACES = " "  # As a separator: any run of white space.
PADDING: dict[str | None, str] = {",": ";", ";": ","}

_SHEET_ERROR = r"#(?:N/A|[A-Z/0]{3,6}[!?])"
_MISSING = re.compile(
    rf"|[-+]?(nan|inf(inity)?)|n/?a|null|none|-{{1,3}}|\?|{_SHEET_ERROR}|-?1[.,]#(qnan|ind|inf)0*", re.IGNORECASE
)
_COMMENT = re.compile(rf'(?:^[ \t"]*|\s)(?!{_SHEET_ERROR})#|^[ \t"]*(?:%|//)')
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\ufeff\u200b\0\x1a"))
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)(?: ?m?s)?", re.ASCII)
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[., '\u2019])\d{3}((?P=mark)\d{3})*)(?P<rest>(?!(?P=mark))[.,]\d+)?"
)
_LONGEST_QUOTED_LINE = 100_000  # The csv module refuses cells not much longer.


def tidied(line: str) -> str:
    """The line in plain characters and without its comment. Empty if it holds nothing else."""
    if not (line.isascii() and line.isprintable()):
        line = unicodedata.normalize("NFKC", line).translate(_TIDY)
    if ("#" in line or "%" in line or "//" in line) and (comment := _COMMENT.search(line)):
        line = line[: comment.start()]
    return line if line.strip(" \t\f\v,;|") else ""


def split(line: str, separator: str | None) -> list[str]:
    """With no separator the line is one cell."""
    # A spreadsheet that was opened with the wrong separator pads rows with its own, or saves each as one cell.
    line = line.rstrip(PADDING.get(separator, ""))
    if separator is None:
        cells = [line]
    elif '"' in line and len(line) < _LONGEST_QUOTED_LINE:
        line = " ".join(line.split()) if separator == SPACES else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if len(cells) == 1 and separator in cells[0] and len(cells[0]) < len(line):
            cells = next(csv.reader(cells, delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == SPACES else separator)
    return [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]


@lru_cache(maxsize=1 << 13)  # A layout is judged in several passes over the same cells.
def number(cell: str, thousands: str = "") -> float | None:
    """NaN for a missing value and None for text. In 1,024 or 1.024 the mark is decimal unless it is in `thousands`."""
    if (grouped := _GROUPED.fullmatch(cell)) and (grouped["mark"] in thousands or not _NUMBER.fullmatch(cell)):
        cell = grouped["whole"].replace(grouped["mark"], "") + (grouped["rest"] or "")
    if plain := _NUMBER.fullmatch(cell):
        return float(plain[1].replace(",", "."))
    return math.nan if _MISSING.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return (value := number(cell)) is not None and not math.isnan(value)


def thousands_marks(cells: list[str]) -> str:
    """The marks that this column shows to part thousands: beside 0.5 the comma, and beside 987 either mark."""
    numbers = [cell.lstrip("+-") for cell in cells if is_number(cell)]
    if decimals := {mark for cell in numbers if (mark := _decimal_mark(cell))}:
        return "".join({".", ","} - decimals)
    return ".," if max((len(cell) for cell in numbers if cell.isdigit()), default=0) == 3 else ""


def _decimal_mark(cell: str) -> str:
    """The mark in this number that cannot be a thousands mark, if there is one."""
    if grouped := _GROUPED.fullmatch(cell):
        return (grouped["rest"] or "")[:1]
    return next((mark for mark in ".," if mark in cell), "")


_HEAD_BYTES = 4096
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def open_decoded(path: Path) -> TextIO:
    with path.open("rb") as file:
        codec, mark_bytes = codec_of(file.read(_HEAD_BYTES))
    (file := path.open("rb")).seek(mark_bytes)
    return TextIOWrapper(file, codec, errors="replace")


def decoded(head: bytes) -> str:
    codec, mark_bytes = codec_of(head)
    return head[mark_bytes:].decode(codec, "replace")


def is_text(head: bytes) -> bool:
    # A logger that loses power leaves zeros at the end of its file.
    return bool(text := decoded(head).rstrip("\0")) and not _CONTROL.search(text)


def codec_of(head: bytes) -> tuple[str, int]:
    """And the length of the file's byte-order mark."""
    return next(((codec, len(mark)) for mark, codec in _MARKS.items() if head.startswith(mark)), (_unmarked(head), 0))


def _unmarked(head: bytes) -> str:
    body = head.rstrip(b"\0")
    for encoding, high_bytes in (("utf-16-le", body[1::2]), ("utf-16-be", body[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?|[\d:]+,\d{1,3}")
_TIMED = re.compile(r"\d+\.\d{3},\d+")
_PAIR = re.compile(r"(-?\d{1,15}),(\d{1,15}(?:\.\d+)?)")
_BEAT = re.compile(r"(\d{1,15}(?:\.\d+)?),([1-9]\d{2,3})")


def mostly(flags: Iterable[object], share: float = 0.5) -> bool:
    counted = list(map(bool, flags))
    return sum(counted) > share * len(counted)


def separator_of(lines: list[str], top: list[str]) -> str | None:
    """None for a single column. `lines` is a sample of the rows, and `top` holds any heading."""
    if _is_padded(lines):
        return ","
    for separator in "\t;|":
        if mostly(separator in line for line in lines):
            return separator
    if mostly((number(split(line, None)[0]) is not None for line in lines), 0.7):
        numbers = [line.strip() for line in lines if number(line.strip()) is not None]
        if not _are_spaced_pairs(numbers) and not _are_comma_pairs(numbers, top) and not _are_beats(lines):
            return None
    if mostly(map(_is_spaced, lines)):
        return SPACES
    return "," if mostly("," in line for line in lines) else None


def _is_padded(lines: list[str]) -> bool:
    """Whether semicolons stand only at the ends of rows with commas."""
    rows = [line.rstrip(";") for line in lines if line.endswith(";")]
    has_commas = mostly("," in row and number(row.strip('" ')) is None and not is_stamp(row) for row in rows)
    return len(rows) > len(lines) / 2 and has_commas and not any(re.search(r"[;\t|]", row) for row in rows)


def _are_beats(lines: list[str]) -> bool:
    """Whether rows such as 12.345,812 are a time and the interval that it ends or starts, and not one number."""
    pairs = [pair for line in lines if (pair := _BEAT.fullmatch(line.strip('" ')))]
    if len(pairs) < max(0.9 * len(lines), 3):
        return False
    times, intervals = np.array([pair.groups() for pair in pairs], np.float64).T
    steps = np.abs(np.diff(times))
    fits = (np.abs(unit * steps - beside) < 2 for unit in (1, 1000) for beside in (intervals[1:], intervals[:-1]))
    return any(map(mostly, fits))


def _is_spaced(line: str) -> bool:
    cells = split(line, SPACES)
    is_dated = ":" in line and line.count(",") == 1
    return len(cells) > 1 and not any(
        "," in cell and (is_dated or not _DECIMAL_COMMA.fullmatch(cell)) for cell in cells
    )


def _are_spaced_pairs(rows: list[str]) -> bool:
    """Whether rows such as 12 812 are two numbers. With a space between thousands, the first part would not rise."""
    return (
        mostly((re.fullmatch(r"\S+ +[\d.,]+", row) for row in rows), 0.98) and len({row.split()[0] for row in rows}) > 3
    )


def _are_comma_pairs(rows: list[str], top: list[str]) -> bool:
    """Whether rows such as 12,812 are two numbers, and not one with a decimal comma."""
    if mostly(_TIMED.fullmatch(row) for row in rows) and any(map(_names_two_columns, top)):
        return True
    pairs = [pair for pair in map(_PAIR.fullmatch, rows) if pair]
    if len(pairs) < max(len(rows), 2):
        return False
    if any("." in row for row in rows):
        return True
    if any(re.match(r"0\d", pair[2]) for pair in pairs):
        return False
    left, right = np.array([pair.groups() for pair in pairs], np.float64).T
    steps = np.diff(left)
    # The whole part of a decimal hardly moves while its digits jump about; a count or a time keeps rising.
    counts = mostly(steps >= 0, 0.95) and mostly(steps > 0, 0.3)
    both_smooth = mostly(steps != 0, 0.3) and np.diff(right).std() < 0.7 * right.std()
    return bool(counts or both_smooth or any(map(_names_two_columns, top)))


def _names_two_columns(line: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z][^\s,]*,[A-Za-z][^\s,]{2,}|\w+,(?i:rr)", line.replace('"', "").strip()))


class Holds(Enum):
    RR = auto()
    TIMES = auto()
    SAMPLE_NUMBERS = auto()
    ECG = auto()
    OTHER_SIGNAL = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Heading:
    holds: Holds
    name: str
    unit: str | None

    @property
    def unit_s(self) -> float | None:
        return next((size for names, size in _TIME_UNITS.items() if re.fullmatch(names, self.unit or "")), None)


_TIME_UNITS = {names: size_us / 1e6 for names, size_us in TIME_UNITS_US.items() if size_us in (1e6, 1e3)}
_UNIT = re.compile(rf"\s*[(\[](.*)[)\]]$|(?:^|[ _,/]+)(?:in )?({'|'.join(_TIME_UNITS)}|[muμ]v)$")
_NAMES = {
    Holds.RR: r"(r_?r|n_?n|ibi|inter_?beat|beat_to_beat)?_?(is?|s|int|intervals?|data|values?)?(?<=..)",
    Holds.TIMES: r"(beat|r|r_?peak|peak|qrs|elapsed|date)?_?(t|times?|time_?stamps?)|beats|seconds",
    Holds.SAMPLE_NUMBERS: r"(beat|r|r_?peak|peak|qrs)?_?(samples?|index|indices|idx|locs?)",
}
_OTHER_SIGNALS = r"pleth|ppg|resp\w*|spo2|eeg\w*|emg\w*|eda|temp\w*|cvp|pap|bp|sbp|dbp|prx|amp|cbf|pulse|bpm"


def heading_of(text: str) -> Heading:
    """Only a heading that is wholly a name and a unit is believed: a title may mention anything."""
    text = text[:200].casefold().strip()
    unit = _UNIT.search(text)
    name = re.sub(r"\W+", "_", text[: unit.start()] if unit else text).strip("_")
    stated = (unit[1] or unit[2] or "").strip() if unit else ""
    return Heading(_holds(name, stated), name, stated or None)


def is_signal(heading: str, options: ReadOptions) -> bool:
    """Whether --channel names the column, or its heading is that of a signal that we know."""
    label = split_label(heading)[0]
    name = name_of(label, options) or ""
    # A lone i or v is more often a counter or a model's term than a lead.
    is_known = unit_of(name) and name not in ("rr", "beats") and len(label) > 1 and "rr" not in name
    return bool(options.name_for(label) or is_known or re.fullmatch(_OTHER_SIGNALS, name))


def _holds(name: str, unit: str) -> Holds:
    for holds, pattern in _NAMES.items():
        if re.fullmatch(pattern, name) and name not in ("data", "value", "values", "int", "is"):
            return holds
    try:
        channel = channel_name(name)
    except ChannelError:
        channel = ""
    if (is_ecg(channel) and re.fullmatch(r"ecg(_\w{1,5})?", channel) and "rr" not in channel) or unit.endswith("v"):
        return Holds.ECG
    if (unit_of(channel) and not is_ecg(channel)) or re.fullmatch(_OTHER_SIGNALS, channel):
        return Holds.OTHER_SIGNAL
    return Holds.UNKNOWN
