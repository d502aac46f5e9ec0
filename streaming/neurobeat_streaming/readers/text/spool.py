"""Rows of numbers that move to a nameless temporary file once they are many, so that text is parsed only once."""

import weakref
from collections.abc import Iterator
from tempfile import SpooledTemporaryFile

import numpy as np

from neurobeat_streaming.core.chunks import Floats

_IN_MEMORY_BYTES = 1 << 23
_PIECE_VALUES = 1 << 20


class Spool:
    def __init__(self, width: int) -> None:
        self._width, self._rows = width, 0
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._rows

    def append(self, rows: Floats) -> None:
        self._file.seek(self._rows * self._width * 8)
        self._file.write(rows.tobytes())
        self._rows += len(rows)

    def column(self, index: int, first: int = 0, stop: int | None = None) -> Floats:
        return np.concatenate([np.empty(0), *self._pieces(index, first, self._rows if stop is None else stop)])

    def _pieces(self, index: int, first: int, stop: int) -> Iterator[Floats]:
        step, stop = max(_PIECE_VALUES // self._width, 1), min(stop, self._rows)
        for start in range(first, stop, step):
            self._file.seek(start * self._width * 8)
            yield np.frombuffer(self._file.read(min(step, stop - start) * self._width * 8))[index :: self._width].copy()
