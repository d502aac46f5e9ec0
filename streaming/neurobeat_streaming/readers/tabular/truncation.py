"""Detection of a truncated last line.

A last line with no line end may be complete, or its writer may have stopped in the middle of it. It is judged by
comparison with the rows before it.
"""

import re
from collections.abc import Iterable
from itertools import pairwise

from neurobeat_streaming.readers.tabular.cells import clean_line, split_cells

_PLAIN_NUMBER = re.compile(r"[-+]?\d{1,18}(?:[.,](\d+))?", re.ASCII)
_MISSING_MARKERS = ("nan", "na", "n/a", "#n/a", "null")
_MIN_COMPARED_ROWS = 10
_MIN_STEPS = 2
_MAX_LOST_DIGITS = 6


def is_truncated(last_line: str, earlier_lines: Iterable[str], delimiter: str | None) -> bool:
    """Whether the last line is clearly cut off."""
    cells, earlier_rows = _split_rows(last_line, earlier_lines, delimiter)
    if not cells or not earlier_rows:
        return False
    has_open_quote = last_line.count('"') % 2 == 1 and not last_line.rstrip().endswith('"')
    if len(cells) < min(map(len, earlier_rows)) or has_open_quote:
        return True
    cell = cells[-1]
    cells_above = [row[-1] for row in earlier_rows if len(row) == len(cells)]
    if not cell:
        return bool(cells_above) and all(cells_above)
    if cell.endswith(("-", ".", ",", "e", "E")) and not any(above.endswith(cell[-1]) for above in cells_above):
        return True
    cells_above = list(filter(None, cells_above))
    numbers_above = list(filter(_PLAIN_NUMBER.fullmatch, cells_above))
    if _PLAIN_NUMBER.fullmatch(cell) and len(numbers_above) > len(cells_above) / 2:
        return _lacks_decimals(cell, numbers_above) or _lacks_digits(cell, numbers_above)
    return _is_shortest(cell, cells_above) and cell.casefold() not in _MISSING_MARKERS


def may_be_truncated(last_line: str, earlier_lines: Iterable[str], delimiter: str | None) -> bool:
    """Whether the last value has fewer decimals than some above it.

    Where the number of decimals varies from row to row, nothing can show whether some were lost.
    """
    cells, earlier_rows = _split_rows(last_line, earlier_lines, delimiter)
    max_decimals = max((_count_decimals(row[-1]) for row in earlier_rows if len(row) == len(cells)), default=0)
    return bool(cells and _PLAIN_NUMBER.fullmatch(cells[-1])) and _count_decimals(cells[-1]) < max_decimals


def _split_rows(
    last_line: str, earlier_lines: Iterable[str], delimiter: str | None
) -> tuple[list[str], list[list[str]]]:
    """Return the cells of the last line and of the earlier lines. Lines of text give none."""
    earlier_rows = [split_cells(line, delimiter) for line in map(clean_line, earlier_lines) if re.match(r"\W*\d", line)]
    last_line = clean_line(last_line)
    is_row = last_line and re.match(r"\W*(\d|$)", last_line)
    cells = split_cells(last_line, delimiter) if is_row else []
    return cells, earlier_rows


def _count_decimals(cell: str) -> int:
    plain = _PLAIN_NUMBER.fullmatch(cell)
    return len(plain[1] or "") if plain else 0


def _is_shortest(cell: str, cells_above: list[str]) -> bool:
    """Whether there are enough cells to compare with, and all of them are longer."""
    return len(cells_above) >= _MIN_COMPARED_ROWS and len(cell) < min(map(len, cells_above))


def _lacks_decimals(cell: str, cells_above: list[str]) -> bool:
    """Whether a number has fewer decimals than its writer ever gives. A trailing zero shows that, as do many rows."""
    min_decimals = min(map(_count_decimals, cells_above))
    is_zero_padded = any(above.endswith("0") and _count_decimals(above) == min_decimals for above in cells_above)
    return _count_decimals(cell) < min_decimals and (is_zero_padded or len(cells_above) >= 2 * _MIN_COMPARED_ROWS)


def _lacks_digits(cell: str, cells_above: list[str]) -> bool:
    """Whether an integer is an outlier that more digits would explain: 81 after 790, but not 99 after 100."""
    if _count_decimals(cell) or len(cells_above) <= _MIN_STEPS:
        return False
    values = [float(above.replace(",", ".")) for above in cells_above]
    step, *steps_if_longer = (abs(int(cell) * 10**digits - values[-1]) for digits in range(_MAX_LOST_DIGITS + 1))
    max_earlier_step = max(abs(later - earlier) for earlier, later in pairwise(values))
    return min(steps_if_longer) < step and (_is_shortest(cell, cells_above) or step > max_earlier_step)
