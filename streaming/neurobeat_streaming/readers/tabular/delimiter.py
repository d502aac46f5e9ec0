"""Delimiter detection for text files. The hard case is the comma, which may also be a decimal mark."""

import re

import numpy as np

from neurobeat_streaming.readers.tabular.cells import WHITESPACE, mostly, parse_number, split_cells
from neurobeat_streaming.readers.tabular.datetimes import is_timestamp

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?|[\d:]+,\d{1,3}")
_MILLISECOND_TIME_AND_INTEGER = re.compile(r"\d+\.\d{3},\d+")
_INTEGER_AND_NUMBER = re.compile(r"(-?\d{1,15}),(\d{1,15}(?:\.\d+)?)")
_TIME_AND_RR = re.compile(r"(\d{1,15}(?:\.\d+)?),([1-9]\d{2,3})")
_TWO_HEADINGS = re.compile(r"[A-Za-z][^\s,]*,[A-Za-z][^\s,]{2,}|\w+,(?i:rr)")


def detect_delimiter(lines: list[str], top_lines: list[str]) -> str | None:
    """Detect the delimiter from a sample of the rows. The result is None for a single column.

    `top_lines` are the first lines of the file, which hold any headings.
    """
    if _is_padded_with_semicolons(lines):
        return ","
    for delimiter in "\t;|":
        if mostly(delimiter in line for line in lines):
            return delimiter
    if mostly((parse_number(split_cells(line, None)[0]) is not None for line in lines), 0.7):
        rows = [line.strip() for line in lines if parse_number(line.strip()) is not None]
        if not (_are_spaced_pairs(rows) or _are_comma_pairs(rows, top_lines) or _are_times_and_intervals(lines)):
            return None
    if mostly(map(_is_space_delimited, lines)):
        return WHITESPACE
    return "," if mostly("," in line for line in lines) else None


def _is_padded_with_semicolons(lines: list[str]) -> bool:
    """Whether semicolons stand only at the ends of comma-delimited rows."""
    rows = [line.rstrip(";") for line in lines if line.endswith(";")]
    has_commas = mostly("," in row and parse_number(row.strip('" ')) is None and not is_timestamp(row) for row in rows)
    return len(rows) > len(lines) / 2 and has_commas and not any(re.search(r"[;\t|]", row) for row in rows)


def _are_times_and_intervals(lines: list[str]) -> bool:
    """Whether rows such as 12.345,812 are a beat's time and the RR interval that it ends or starts."""
    pairs = [pair for line in lines if (pair := _TIME_AND_RR.fullmatch(line.strip('" ')))]
    if len(pairs) < max(0.9 * len(lines), 3):
        return False
    times, rr_ms = np.array([pair.groups() for pair in pairs], np.float64).T
    steps = np.abs(np.diff(times))
    return any(
        mostly(np.abs(unit_ms * steps - expected_ms) < 2)
        for unit_ms in (1, 1000)
        for expected_ms in (rr_ms[1:], rr_ms[:-1])
    )


def _is_space_delimited(line: str) -> bool:
    """Whether a line has several cells between spaces, and any comma in them is a decimal mark."""
    cells = split_cells(line, WHITESPACE)
    is_timestamp_and_value = ":" in line and line.count(",") == 1
    return len(cells) > 1 and not any(
        "," in cell and (is_timestamp_and_value or not _DECIMAL_COMMA.fullmatch(cell)) for cell in cells
    )


def _are_spaced_pairs(rows: list[str]) -> bool:
    """Whether rows such as 12 812 are two numbers. If the space separated thousands, the first part would not vary."""
    are_pairs = mostly((re.fullmatch(r"\S+ +[\d.,]+", row) for row in rows), 0.98)
    return are_pairs and len({row.split()[0] for row in rows}) > 3


def _are_comma_pairs(rows: list[str], top_lines: list[str]) -> bool:
    """Whether rows such as 12,812 are two numbers, and not one number with a decimal comma."""
    if mostly(map(_MILLISECOND_TIME_AND_INTEGER.fullmatch, rows)) and _has_two_headings(top_lines):
        return True
    pairs = [pair for pair in map(_INTEGER_AND_NUMBER.fullmatch, rows) if pair]
    if len(pairs) < max(len(rows), 2):
        return False
    if any("." in row for row in rows):
        return True
    if any(re.match(r"0\d", pair[2]) for pair in pairs):
        return False
    left, right = np.array([pair.groups() for pair in pairs], np.float64).T
    steps = np.diff(left)
    # The integer part of a number hardly moves while its decimals jump about. A counter or a time keeps rising.
    left_rises = mostly(steps >= 0, 0.95) and mostly(steps > 0, 0.3)
    both_are_smooth = mostly(steps != 0, 0.3) and np.diff(right).std() < 0.7 * right.std()
    return bool(left_rises or both_are_smooth or _has_two_headings(top_lines))


def _has_two_headings(top_lines: list[str]) -> bool:
    return any(_TWO_HEADINGS.fullmatch(line.replace('"', "").strip()) for line in top_lines)
