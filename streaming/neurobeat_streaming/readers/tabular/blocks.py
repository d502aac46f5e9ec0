"""Judges a last line that has no line end by the rows before it. It may be cut off, or whole.

A text file as blocks of whole lines.

Rows of numbers that move to a nameless temporary file once they are many, so that text is parsed only once.

A text file's bytes as blocks of whole lines, from any line on.
"""

import re
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.tabular.cells import codec_of, is_number, open_decoded, split, tidied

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


ENDLESS_LINE = "it has a line of over a million characters. Put one row on each line."

_BLOCK_CHARACTERS = 1 << 19
_LONGEST_LINE = 1 << 22
_COMPARED_LINES = 200
_FEWEST_IN_A_ROW = 33


class Lines:
    """A last line with no line end is left out if it looks cut off. A list on a single line is turned upright."""

    def __init__(self, path: Path, separator: str | None = None) -> None:
        self._path, self._separator = path, separator
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[list[str]]:
        lines, count = list[str](), 0
        with open_decoded(self._path) as file:
            while text := file.read(_BLOCK_CHARACTERS):
                if lines:
                    yield lines
                if len(rest := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
                    raise read_error(self._path, ENDLESS_LINE)
                *ended, last = (text + rest).split("\n")
                lines, count = ended + self._if_whole(last, lines[-_COMPARED_LINES:] + ended), count + 1
        yield _upright(lines) if count == 1 else lines

    def _if_whole(self, last: str, earlier: list[str]) -> list[str]:
        if not tidied(last):
            return []
        if is_cut(last, earlier[-_COMPARED_LINES:], self._separator):
            self.notes = ["Its last line looks cut off and was left out."]
            return []
        self.notes = [UNSURE_NOTE] if may_be_cut(last, earlier[-_COMPARED_LINES:], self._separator) else []
        return [last]


def _upright(lines: list[str]) -> list[str]:
    if not 0 < len(filled := [line for line in lines if line.strip()]) <= 2 or (
        len(filled[0]) > 80 and len(filled) > 1
    ):
        return lines
    row = filled[-1].strip(" \t[],;")
    cells = re.split(r"\s*[;\t]\s*" if re.search("[;\t]", row) else r",\s+|\s+" if " " in row else ",", row)
    is_list = len(cells) >= _FEWEST_IN_A_ROW and all(map(is_number, cells[:_FEWEST_IN_A_ROW]))
    return [*filled[:-1], *cells] if is_list else lines


_IN_MEMORY_BYTES = 1 << 20
_BLOCK_VALUES = 1 << 17
_BLOCK_ROWS = 1 << 15  # Longer columns fall out of the processor's cache.


class SpillBuffer:
    def __init__(self, width: int) -> None:
        self.width, self._rows = width, 0
        self._step = min(max(_BLOCK_VALUES // width, 1), _BLOCK_ROWS)
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._rows

    def append(self, rows: Floats) -> None:
        self._file.seek(self._rows * self.width * 8)
        self._file.write(np.ascontiguousarray(rows, np.float64).reshape(-1).data)
        self._rows += len(rows)

    def rows(self, first: int, stop: int) -> Floats:
        self._file.seek(first * self.width * 8)
        return np.frombuffer(self._file.read((stop - first) * self.width * 8)).reshape(-1, self.width)

    def blocks(self, first: int = 0, stop: int | None = None) -> Iterator[Floats]:
        step, stop = self._step, self._rows if stop is None else min(stop, self._rows)
        return (self.rows(start, min(start + step, stop)) for start in range(first, stop, step))

    def turned(self) -> "SpillBuffer":
        """A copy with the last row first."""
        copy, step = SpillBuffer(self.width), self._step
        for stop in range(self._rows, 0, -step):
            copy.append(self.rows(max(stop - step, 0), stop)[::-1])
        return copy

    def column(self, index: int, first: int = 0, stop: int | None = None) -> Floats:
        return np.concatenate([np.empty(0), *(block[:, index].copy() for block in self.blocks(first, stop))])


BLOCK_BYTES = 1 << 20

_SAMPLES, _SAMPLE_BYTES = 64, 1 << 14


@dataclass(frozen=True)
class Block:
    """`text` is UTF-8 with LF line ends. Only a file's last line can lack its end, and it is then a block alone."""

    text: bytes
    stop: int

    @property
    def is_ended(self) -> bool:
        return self.text.endswith(b"\n")


def blocks_of(path: Path, start: int = 0, stop: int | None = None) -> Iterator[Block]:
    with path.open("rb") as file:
        codec, mark_bytes = codec_of(file.read(4096))
        at = max(start, mark_bytes)
        while True:
            file.seek(at)
            if not (data := file.read(BLOCK_BYTES if stop is None else max(min(BLOCK_BYTES, stop - at), 0))):
                return
            size = _whole_lines(data, codec)
            if not size and len(data) == BLOCK_BYTES:
                raise read_error(path, ENDLESS_LINE)
            at += size or len(data)
            yield Block(_plain(data[:size] if size else data, codec), at)
            if not size:
                return


def _whole_lines(data: bytes, codec: str) -> int:
    """A CR counts only where there is no LF, which might otherwise be still to come."""
    for end in ("\n".encode(codec), "\r".encode(codec)):
        at = data.rfind(end)
        while at > 0 and at % len(end):
            at = data.rfind(end, 0, at + len(end) - 1)
        if at >= 0:
            return at + len(end)
    return 0


def _plain(data: bytes, codec: str) -> bytes:
    if codec.startswith(("utf-16", "utf-32")) or (codec != "utf-8" and not data.isascii()):
        data = data.decode(codec, "replace").encode()
    if b"\r" not in data:
        return data
    return data.translate(None, b"\r") if data.count(b"\r") == data.count(b"\r\n") else re.sub(rb"\r\n?", b"\n", data)


def sampled_lines(path: Path) -> Iterator[str]:
    """A whole line from each of many places in the file, in order, up to its last."""
    size = path.stat().st_size
    starts = sorted({max(size - _SAMPLE_BYTES, 0) * place // _SAMPLES // 4 * 4 for place in range(_SAMPLES + 1)})
    for start in starts:
        if block := next(blocks_of(path, start, start + _SAMPLE_BYTES + 4), None):
            yield from block.text.decode(errors="replace").split("\n")[1:-1][-3:]
