"""Judges a last line that has no line end by the rows before it. It may be cut off, or whole."""

import re
from collections.abc import Iterable
from itertools import pairwise

from neurobeat_streaming.readers.text.cells import split, tidied

UNSURE_NOTE = "Its last line has no line end and was read as it is, though its last value may have lost decimals."

_PLAIN = re.compile(r"[-+]?\d{1,18}(?:[.,](\d+))?", re.ASCII)
_FEWEST_COMPARED = 10
_FEWEST_STEPS = 2


def is_cut(last: str, before: Iterable[str], separator: str | None) -> bool:
    cells, earlier = _rows(last, before, separator)
    if not cells or not earlier:
        return False
    if len(cells) < min(map(len, earlier)) or (last.count('"') % 2 and not last.rstrip().endswith('"')):
        return True
    cell, above = cells[-1], [row[-1] for row in earlier if len(row) == len(cells)]
    if not cell:
        return bool(above) and all(above)
    if cell.endswith(("-", ".", ",", "e", "E")) and not any(one.endswith(cell[-1]) for one in above):
        return True
    above = list(filter(None, above))
    numbers = list(filter(_PLAIN.fullmatch, above))
    if _PLAIN.fullmatch(cell) and len(numbers) > len(above) / 2:
        return _lacks_decimals(cell, numbers) or _lacks_digits(cell, numbers)
    is_marker = cell.casefold() in ("nan", "na", "n/a", "#n/a", "null")
    return len(above) >= _FEWEST_COMPARED and len(cell) < min(map(len, above)) and not is_marker


def may_be_cut(last: str, before: Iterable[str], separator: str | None) -> bool:
    """Where the number of decimals varies, nothing shows that some were lost."""
    cells, earlier = _rows(last, before, separator)
    most = max((_decimals(row[-1]) for row in earlier if len(row) == len(cells)), default=0)
    return bool(cells and _PLAIN.fullmatch(cells[-1])) and _decimals(cells[-1]) < most


def _rows(last: str, before: Iterable[str], separator: str | None) -> tuple[list[str], list[list[str]]]:
    earlier = [split(line, separator) for line in map(tidied, before) if re.match(r"\W*\d", line)]
    return split(last, separator) if (last := tidied(last)) and re.match(r"\W*(\d|$)", last) else [], earlier


def _decimals(cell: str) -> int:
    return len(plain[1] or "") if (plain := _PLAIN.fullmatch(cell)) else 0


def _lacks_decimals(cell: str, above: list[str]) -> bool:
    """A zero at the end shows that the writer never gives fewer. So do many rows."""
    fewest = min(map(_decimals, above))
    is_padded = any(one.endswith("0") and _decimals(one) == fewest for one in above)
    return _decimals(cell) < fewest and (is_padded or len(above) >= 2 * _FEWEST_COMPARED)


def _lacks_digits(cell: str, above: list[str]) -> bool:
    """A whole number that is out of line, and would be nearer with more digits: 81 after 790, but not 99 after 100."""
    if _decimals(cell) or len(above) <= _FEWEST_STEPS:
        return False
    values = [float(one.replace(",", ".")) for one in above]
    step, *longer = (abs(int(cell) * 10**digits - values[-1]) for digits in range(7))
    is_short = len(above) >= _FEWEST_COMPARED and len(cell) < min(map(len, above))
    return min(longer) < step and (is_short or step > max(abs(after - one) for one, after in pairwise(values)))
