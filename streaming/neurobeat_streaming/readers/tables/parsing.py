"""Turns a text table's lines into stamps and values: at once where a block is regular, line by line where not."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import split_label
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import ReadError, counted, refusal, shown
from neurobeat_streaming.readers.tables.blocks import Block
from neurobeat_streaming.readers.tables.regular import Regular, parsed_ahead, regular_rows
from neurobeat_streaming.readers.tables.shape import Shape
from neurobeat_streaming.readers.tables.stamp_cells import WIDEST_STAMP
from neurobeat_streaming.readers.tables.time_columns import joined
from neurobeat_streaming.readers.tables.time_units import is_time_label
from neurobeat_streaming.readers.text.cells import number, split, tidied
from neurobeat_streaming.readers.text.cut_lines import UNSURE_NOTE, is_cut, may_be_cut
from neurobeat_streaming.readers.text.rows import LONGEST_FOOTER, wrong_width

_FEWEST_HALVED_BYTES = 4096
_COMPARED_BYTES = 1 << 14


class Parser:
    """`line` counts the lines that have been read, and `recent` holds the last of them."""

    def __init__(self, path: Path, shape: Shape, line: int = 0, recent: bytes = b"") -> None:
        self._path, self._shape, self.line, self._recent = path, shape, line, recent
        self._first_line, self._rows = max(line, shape.first_line), 0
        self._passed = Counter[str]()
        self._footer: list[ReadError] = []
        self._is_unsure = False

    def notes(self) -> list[str]:
        passed = [f"Passed over: {counted(count, 'line')} {what}." for what, count in self._passed.items()]
        return passed + [UNSURE_NOTE] * self._is_unsure

    def line_of(self, row: int) -> int | None:
        """Known only if every line so far was a row."""
        return self._first_line + row + 1 if self._first_line + self._rows == self.line else None

    def rows(self, blocks: Iterable[Block]) -> Iterator[tuple[Floats, Floats]]:
        for block, regular in parsed_ahead(blocks, self._shape):
            text = block.text
            if self.line < self._shape.first_line:
                *above, text = text.split(b"\n", self._shape.first_line - self.line)
                self.line += len(above)
            if not block.is_ended and self.is_cut(text):
                self._passed["at its end that looks cut off"] += 1
                return
            self._is_unsure = not block.is_ended and may_be_cut(*self._ending(text))
            self._recent = text[-_COMPARED_BYTES:]
            lines = text if block.is_ended else text + b"\n"
            for stamps, values in self._taken(lines, regular) if lines is block.text else self._parsed(lines):
                self._rows += len(stamps)
                yield stamps, values

    def is_cut(self, last: bytes, before: bytes = b"") -> bool:
        return is_cut(*self._ending(last, before))

    def _ending(self, last: bytes, before: bytes = b"") -> tuple[str, list[str], str | None]:
        lines = (self._recent + before)[-_COMPARED_BYTES:].decode(errors="replace").split("\n")[1:]
        return last.decode(errors="replace"), lines, self._shape.separator

    def _parsed(self, text: bytes) -> Iterator[tuple[Floats, Floats]]:
        return self._taken(text, None if self._footer else regular_rows(text, self._shape))

    def _taken(self, text: bytes, regular: Regular | None) -> Iterator[tuple[Floats, Floats]]:
        if regular and not self._footer:
            self.line += regular[2]
            yield regular[:2]
        elif len(text) > _FEWEST_HALVED_BYTES and (half := text.rfind(b"\n", 0, len(text) // 2) + 1):
            # Halving keeps one odd line from slowing the whole block.
            yield from self._parsed(text[:half])
            yield from self._parsed(text[half:])
        elif rows := list(filter(None, map(self._row, text.decode(errors="replace").split("\n")[:-1]))):
            lines, cells, values = zip(*rows, strict=True)
            yield self._stamps_us(lines, cells), np.array(values, np.float64)

    def _row(self, line: str) -> tuple[int, list[str], list[float]] | None:
        self.line += 1
        shape = self._shape
        if not any(cells := split(tidied(line), shape.separator)):
            if line.strip() and shape.time is None:
                self._passed["with no values. Write NaN for a missing sample"] += 1
            return None
        padded = cells + [""] * (shape.width - len(cells))
        time = joined(padded, shape.time.places) if shape.time else ""
        values = [number(padded[place], shape.thousands) for place in shape.signals]
        has_numbers = any(value is not None and not math.isnan(value) for value in values)
        if self._is_text(time, values, has_numbers):
            self._pass_over(padded)
            return None
        if self._footer:
            raise self._footer[0]
        if time and len(cells) == 1:
            self._passed["with only a time, which may be cut off"] += 1
            return None
        if any(cell and number(cell) is not None for cell in cells[shape.width :]):
            raise self._refusal(wrong_width(cells, shape.width))
        for place, (label, _), value in zip(shape.signals, shape.labels, values, strict=True):
            if value is None and place in shape.strict:
                raise self._refusal(
                    f"{shown(padded[place])} in column {label} is not a number. Fix the cell or leave it empty."
                )
        return self.line, padded, [math.nan if value is None else value for value in values]

    def _is_text(self, time: str, values: list[float | None], has_numbers: bool) -> bool:
        if self._shape.time is None:
            return values[0] is None and not has_numbers
        if number(time) is None and not re.search(r"\d", time):
            return True
        return not has_numbers and not re.match(r"\W*\d", time)

    def _pass_over(self, cells: list[str]) -> None:
        self._passed["of text among its rows or below them"] += 1
        if self._is_other_heading(cells):
            raise self._refusal("it heads other columns than those above it. Split the file here.")
        # Without times, text in place of a row would shift every later sample.
        if self._shape.time is None and not cells[self._shape.signals[0]].startswith(self._shape.labels[0][0]):
            self._footer.append(self._refusal("it is text, where numbers were due. Fix it or remove the line."))
            if len(self._footer) > LONGEST_FOOTER:
                raise self._footer[0]

    def _is_other_heading(self, cells: list[str]) -> bool:
        """As when exports with other signals, or in another order or unit, have been joined end to end."""
        shape = self._shape
        found = [split_label(cells[place].casefold()) for place in shape.signals]
        known = [(label.casefold(), unit and unit.casefold()) for label, unit in shape.labels]
        heads_time = not shape.time or is_time_label(split_label(cells[shape.time.places[0]])[0])
        is_heading = heads_time and not dict(known).keys().isdisjoint(split_label(cell.casefold())[0] for cell in cells)
        return is_heading and any(new not in (old, (old[0], None)) for new, old in zip(found, known, strict=True))

    def _stamps_us(self, lines: tuple[int, ...], rows: tuple[list[str], ...]) -> Floats:
        if (time := self._shape.time) is None:
            return np.zeros(len(rows))
        numbers = [np.array([number(row[at], self._shape.thousands) for row in rows], float) for at in time.numbers]
        texts = np.array([joined(row, time.texts).encode()[:WIDEST_STAMP] for row in rows]) if time.texts else None
        stamps = time.stamps_us(numbers, texts)
        if len(bad := np.flatnonzero(np.isnan(stamps))):
            cell = shown(joined(rows[bad[0]], time.places))
            raise refusal(self._path, f"{cell} is not a time like the others. Fix or remove the line.", lines[bad[0]])
        return stamps

    def _refusal(self, reason: str) -> ReadError:
        return refusal(self._path, reason, self.line)
