"""Splits a line into cells, and reads a cell as a number."""

import csv
import math
import re

SPACES = " "  # As a separator: any run of white space.
COMMENT_MARKS = ("#", "%", "//")

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf"}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "} | dict.fromkeys("\ufeff\u200b\0\x1a"))
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[., '\u2019])\d{3}((?P=mark)\d{3})*)(?P<rest>[.,]\d+)?")
_LONGEST_LINE = 100_000


def tidied(line: str) -> str:
    """The line without invisible characters or a comment. Empty if it holds nothing else."""
    line = line.translate(_TIDY)
    if not line.strip(" \t,;|") or (is_comment(line) and not line.lstrip().casefold().startswith("#n/a")):
        return ""
    return line.partition(" #")[0] if "#N/A" not in line else line


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(COMMENT_MARKS)


def split(line: str, separator: str | None) -> list[str]:
    """With no separator the line is one cell."""
    if separator is None:
        cells = [line]
    elif '"' in line and len(line) < _LONGEST_LINE:
        line = " ".join(line.split()) if separator == SPACES else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == SPACES else separator)
    return [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]


def number(cell: str, *, grouped: bool = False) -> float | None:
    """NaN for a missing value and None for text. `grouped` settles that 1,024 and 1.024 are whole numbers."""
    if (grouped or not _NUMBER.fullmatch(cell)) and (match := _GROUPED.fullmatch(cell)):
        cell = match["whole"].replace(match["mark"], "") + (match["rest"] or "")
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    return math.nan if cell.casefold() in _MISSING else None


def is_number(cell: str) -> bool:
    return (value := number(cell)) is not None and not math.isnan(value)


def are_grouped(cells: list[str]) -> bool:
    """Whether a mark in this column parts thousands, as in 987 and 1,024, and is not a decimal mark."""
    numbers = list(filter(is_number, cells))
    plain = [cell.lstrip("+-") for cell in numbers if cell.lstrip("+-").isdigit()]
    marked = [cell for cell in numbers if not cell.lstrip("+-").isdigit()]
    if not marked or not all((match := _GROUPED.fullmatch(cell)) and not match["rest"] for cell in marked):
        return False
    return any(len(cell) == 3 for cell in plain) and all(len(cell) <= 3 for cell in plain)
