"""Block I/O for large files: a reader that yields whole lines of text, and a spill buffer for the parsed rows."""

import re
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import read_error
from neurobeat_streaming.readers.tabular.cells import ENCODING_SAMPLE_BYTES, detect_encoding

BLOCK_BYTES = 1 << 20
FLOAT_BYTES = 8

_MAX_CODE_UNIT_BYTES = 4  # An offset that is a multiple of this is aligned in UTF-16 and in UTF-32.
_SAMPLE_COUNT = 64
_SAMPLE_BYTES = 1 << 14

_IN_MEMORY_BYTES = 1 << 20
_BLOCK_VALUES = 1 << 17
_MAX_BLOCK_ROWS = 1 << 15  # Longer columns do not fit in the processor's cache.


@dataclass(frozen=True)
class TextBlock:
    """Consecutive lines of a text file. Only a file's last line can lack its line end, and it is then a block alone."""

    text: bytes  # UTF-8 with LF line ends, whatever the file uses.
    stop: int  # The offset in the file at which the next block starts.

    @property
    def has_line_end(self) -> bool:
        """Whether the block's last line has its line end."""
        return self.text.endswith(b"\n")


def read_blocks(path: Path, start: int = 0, stop: int | None = None, *, max_line_chars: int = 0) -> Iterator[TextBlock]:
    """Read a text file between two byte offsets, in blocks of whole lines.

    A line that does not fit in a block raises ReadError, unless `max_line_chars` allows it.
    """
    with path.open("rb") as file:
        encoding, bom_bytes = detect_encoding(file.read(ENCODING_SAMPLE_BYTES))
        max_line_bytes = max(BLOCK_BYTES, max_line_chars * len("\n".encode(encoding)))
        offset = max(start, bom_bytes)
        read_bytes = BLOCK_BYTES
        while True:
            file.seek(offset)
            data = file.read(read_bytes if stop is None else max(min(read_bytes, stop - offset), 0))
            if not data:
                return
            if size := _whole_lines_size(data, encoding):
                offset += size
                read_bytes = BLOCK_BYTES
                yield TextBlock(_normalize_text(data[:size], encoding), offset)
            elif len(data) < read_bytes:
                yield TextBlock(_normalize_text(data, encoding), offset + len(data))
                return
            elif read_bytes < max_line_bytes:
                read_bytes = max_line_bytes
            else:
                raise read_error(path, "it has a line of over a million characters. Put one row on each line.")


def split_lines(text: bytes) -> list[str]:
    """Decode a block and return its whole lines. Anything after the last line end is left out."""
    lines = text.decode(errors="replace").split("\n")
    lines.pop()
    return lines


def align_offset(offset: int) -> int:
    """Round a byte offset down so that reading can start there, in any encoding."""
    return offset // _MAX_CODE_UNIT_BYTES * _MAX_CODE_UNIT_BYTES


def sample_lines(path: Path) -> Iterator[str]:
    """Yield a few whole lines from each of many evenly spaced places in a file, from its start to its end."""
    last_start = max(path.stat().st_size - _SAMPLE_BYTES, 0)
    starts = {align_offset(last_start * index // _SAMPLE_COUNT) for index in range(_SAMPLE_COUNT + 1)}
    for start in sorted(starts):
        if block := next(read_blocks(path, start, start + _SAMPLE_BYTES + _MAX_CODE_UNIT_BYTES), None):
            whole_lines = block.text.decode(errors="replace").split("\n")[1:-1]
            yield from whole_lines[-3:]


class SpillBuffer:
    """Rows of floats that spill to an anonymous temporary file when they are many, so that text is parsed only once."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._row_count = 0
        self._row_bytes = width * FLOAT_BYTES
        self._block_rows = min(max(_BLOCK_VALUES // width, 1), _MAX_BLOCK_ROWS)
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._row_count

    def append(self, rows: Floats) -> None:
        """Add rows at the end."""
        self._file.seek(self._row_count * self._row_bytes)
        self._file.write(np.ascontiguousarray(rows, np.float64).reshape(-1).data)
        self._row_count += len(rows)

    def rows(self, first: int, stop: int) -> Floats:
        """Return a range of rows as one read-only array."""
        self._file.seek(first * self._row_bytes)
        return np.frombuffer(self._file.read((stop - first) * self._row_bytes)).reshape(-1, self.width)

    def blocks(self, first: int = 0, stop: int | None = None) -> Iterator[Floats]:
        """Iterate over a range of rows in blocks of bounded size."""
        stop = self._row_count if stop is None else min(stop, self._row_count)
        step = self._block_rows
        return (self.rows(start, min(start + step, stop)) for start in range(first, stop, step))

    def column(self, index: int, first: int = 0, stop: int | None = None) -> Floats:
        """Return one column of a range of rows."""
        return np.concatenate([np.empty(0), *(block[:, index].copy() for block in self.blocks(first, stop))])

    def reversed_copy(self) -> "SpillBuffer":
        """Return a copy that has the last row first."""
        copy = SpillBuffer(self.width)
        for stop in range(self._row_count, 0, -self._block_rows):
            copy.append(self.rows(max(stop - self._block_rows, 0), stop)[::-1])
        return copy


def _whole_lines_size(data: bytes, encoding: str) -> int:
    """Return the number of bytes up to the end of the last whole line.

    A CR counts as a line end only where there is no LF, because otherwise its LF might be still to come.
    """
    for line_end in ("\n".encode(encoding), "\r".encode(encoding)):
        position = data.rfind(line_end)
        while position > 0 and position % len(line_end):  # This match lies across two characters.
            position = data.rfind(line_end, 0, position + len(line_end) - 1)
        if position >= 0:
            return position + len(line_end)
    return 0


def _normalize_text(data: bytes, encoding: str) -> bytes:
    """Convert text to UTF-8 with LF line ends."""
    if encoding.startswith(("utf-16", "utf-32")) or (encoding != "utf-8" and not data.isascii()):
        data = data.decode(encoding, "replace").encode()
    if b"\r" not in data:
        return data
    if data.count(b"\r") == data.count(b"\r\n"):
        return data.translate(None, b"\r")
    return re.sub(rb"\r\n?", b"\n", data)
