"""Finds what parts the cells of a text file. The hard case is the comma, which may be a decimal mark."""

import re
from collections.abc import Iterable

import numpy as np

from neurobeat_streaming.readers.text.cells import SPACES, number, split
from neurobeat_streaming.readers.text.stamps import is_stamp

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
