"""Rows of numbers that move to a nameless temporary file once they are many, so that text is parsed only once."""

import weakref
from collections.abc import Iterator
from tempfile import SpooledTemporaryFile

import numpy as np

from neurobeat_streaming.core.chunks import Floats

_IN_MEMORY_BYTES = 1 << 20
_BLOCK_VALUES = 1 << 17
_BLOCK_ROWS = 1 << 15  # Longer columns fall out of the processor's cache.


class Spool:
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

    def turned(self) -> "Spool":
        """A copy with the last row first."""
        copy, step = Spool(self.width), self._step
        for stop in range(self._rows, 0, -step):
            copy.append(self.rows(max(stop - step, 0), stop)[::-1])
        return copy

    def column(self, index: int, first: int = 0, stop: int | None = None) -> Floats:
        return np.concatenate([np.empty(0), *(block[:, index].copy() for block in self.blocks(first, stop))])
