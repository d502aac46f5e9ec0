"""Turns a text table's lines into stamps and values: at once where a block is regular, line by line where not."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import ReadError, counted, refusal, shown
from neurobeat_streaming.readers.tables.blocks import Block
from neurobeat_streaming.readers.tables.regular import regular_rows
from neurobeat_streaming.readers.tables.shape import Shape
from neurobeat_streaming.readers.tables.stamp_cells import WIDEST_STAMP, stamps_us
from neurobeat_streaming.readers.text.cells import number, split, tidied

_FEWEST_HALVED_BYTES = 4096
_COMPARED_BYTES = 1 << 14
_LONGEST_FOOTER = 20


class Parser:
    """`line` counts the lines that have been read, and `recent` holds the last of them."""

    def __init__(self, path: Path, shape: Shape, line: int = 0, recent: bytes = b"") -> None:
        self._path, self._shape, self.line, self._recent = path, shape, line, recent
        self._first_line, self._rows = max(line, shape.first_line), 0
        self._passed = Counter[str]()
        self._footer: list[ReadError] = []

    def notes(self) -> list[str]:
        return [f"Passed over: {counted(count, 'line')} {what}." for what, count in self._passed.items()]

    def line_of(self, row: int) -> int | None:
        """Known only if every line so far was a row."""
        return self._first_line + row + 1 if self._first_line + self._rows == self.line else None

    def rows(self, blocks: Iterable[Block]) -> Iterator[tuple[Floats, Floats]]:
        for block in blocks:
            text = block.text
            if self.line < self._shape.first_line:
                *above, text = text.split(b"\n", self._shape.first_line - self.line)
                self.line += len(above)
            if not block.is_ended and self.is_cut(text):
                self._passed["at its end that looks cut off"] += 1
                return
            self._recent = text[-_COMPARED_BYTES:]
            for stamps, values in self._parsed(text if block.is_ended else text + b"\n"):
                self._rows += len(stamps)
                yield stamps, values

    def is_cut(self, last: bytes, before: bytes = b"") -> bool:
        """Whether a last line with no line end has fewer cells, or a shorter last one, than the rows before it."""
        lines = map(
            tidied, ((self._recent + before)[-_COMPARED_BYTES:] + last).decode(errors="replace").split("\n")[1:]
        )
        rows = [split(line, self._shape.separator) for line in lines if re.match(r"\W*\d", line)]
        if len(rows) < 2 or not re.match(rb"\W*\d", last):
            return False
        *earlier, cells = rows
        lengths = [len(row[-1]) for row in earlier if len(row) == len(cells) and (row[-1] or not cells[-1])]
        is_short = len(cells[-1]) < min(lengths, default=0) and (len(lengths) >= 10 or not cells[-1])
        return len(cells) < min(map(len, earlier)) or is_short or cells[-1].endswith(("-", ".", ",", "e", "E"))

    def _parsed(self, text: bytes) -> Iterator[tuple[Floats, Floats]]:
        if not self._footer and (regular := regular_rows(text, self._shape)):
            self.line += regular[2]
            yield regular[:2]
        elif len(text) > _FEWEST_HALVED_BYTES and (half := text.rfind(b"\n", 0, len(text) // 2) + 1):
            # Halving keeps one odd line from slowing the whole block.
            yield from self._parsed(text[:half])
            yield from self._parsed(text[half:])
        elif rows := list(filter(None, map(self._row, text.decode(errors="replace").split("\n")[:-1]))):
            lines, times, values = zip(*rows, strict=True)
            yield self._stamps_us(lines, times), np.array(values, np.float64)

    def _row(self, line: str) -> tuple[int, str, list[float]] | None:
        self.line += 1
        shape = self._shape
        if not any(cells := split(tidied(line), shape.separator)):
            if line.strip() and shape.time is None:
                self._passed["with no values. Write NaN for a missing sample"] += 1
            return None
        padded = cells + [""] * (shape.width - len(cells))
        time = " ".join(padded[place] for place in shape.time.places).strip() if shape.time else ""
        values = [number(padded[place], shape.thousands) for place in shape.signals]
        has_numbers = any(value is not None and not math.isnan(value) for value in values)
        if self._is_text(time, values, has_numbers):
            self._pass_over(padded)
            return None
        if self._footer:
            raise self._footer[0]
        if any(cell and number(cell) is not None for cell in cells[shape.width :]):
            raise self._refusal(
                f"it has {counted(len(cells), 'cell')} where other rows have {shape.width}. Fix the line."
            )
        for place, (label, _), value in zip(shape.signals, shape.labels, values, strict=True):
            if value is None and place in shape.strict:
                raise self._refusal(
                    f"{shown(padded[place])} in column {label} is not a number. Fix the cell or leave it empty."
                )
        return self.line, time, [math.nan if value is None else value for value in values]

    def _is_text(self, time: str, values: list[float | None], has_numbers: bool) -> bool:
        if self._shape.time is None:
            return values[0] is None and not has_numbers
        if number(time) is None and not re.search(r"\d", time):
            return True
        return not has_numbers and not re.match(r"\W*\d", time)

    def _pass_over(self, cells: list[str]) -> None:
        self._passed["of text among its rows or below them"] += 1
        # Without times, text in place of a row would shift every later sample.
        if self._shape.time is None and not cells[self._shape.signals[0]].startswith(self._shape.labels[0][0]):
            self._footer.append(self._refusal("it is text, where numbers were due. Fix it or remove the line."))
            if len(self._footer) > _LONGEST_FOOTER:
                raise self._footer[0]

    def _stamps_us(self, lines: tuple[int, ...], cells: tuple[str, ...]) -> Floats:
        if (time := self._shape.time) is None:
            return np.zeros(len(cells))
        if time.scale:
            stamps = time.scale.stamps_us(np.array([number(cell, self._shape.thousands) for cell in cells], np.float64))
        else:
            texts = np.array([cell.encode()[:WIDEST_STAMP] for cell in cells])
            stamps = stamps_us(texts, time.spelling, starts_with_hours=time.starts_with_hours)
        if len(bad := np.flatnonzero(np.isnan(stamps))):
            raise refusal(
                self._path,
                f"{shown(cells[bad[0]])} is not a time like the others. Fix or remove the line.",
                lines[bad[0]],
            )
        return stamps

    def _refusal(self, reason: str) -> ReadError:
        return refusal(self._path, reason, self.line)
