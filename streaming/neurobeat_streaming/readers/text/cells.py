"""Splits a line into cells, and reads a cell as a number."""

import csv
import math
import re
import unicodedata
from functools import lru_cache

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
