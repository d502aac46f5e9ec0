"""The text parser, which turns blocks of lines into rows for signal tables, RR lists and single ECG columns.

A block is first parsed in bulk. If some line in it is not a plain row, the block is bisected until the pieces either
parse in bulk or are small enough to parse line by line. The parser also skips the header, counts lines, and judges a
last line that has no line end. A `RowFormat` supplies the rules for the cells of a row.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ClassVar, Generic, NamedTuple, TypeVar

from neurobeat_streaming.readers.errors import ReadError, format_count
from neurobeat_streaming.readers.tabular.blocks import split_lines
from neurobeat_streaming.readers.tabular.truncation import is_truncated, may_be_truncated

NO_ROWS_REASON = "it holds no whole row of numbers. Check that it was saved whole."

_MAX_FOOTER_LINES = 20
_MAYBE_TRUNCATED_NOTE = (
    "Its last line has no line end and was read as it is, though its last value may have lost decimals."
)

RowsT = TypeVar("RowsT")


class BulkRows(NamedTuple, Generic[RowsT]):
    """The result of parsing a block in bulk."""

    rows: RowsT
    line_count: int


class Footer:
    """The errors of lines that are not rows. A few such lines may follow the last row, but none may precede a row."""

    def __init__(self) -> None:
        self.errors: list[ReadError] = []

    def add(self, error: ReadError) -> None:
        """Hold back a line's error. Raise the first one if there are too many lines for a footer."""
        self.errors.append(error)
        if len(self.errors) > _MAX_FOOTER_LINES:
            raise self.errors[0]

    def check_empty(self) -> None:
        """Raise the first error that was held back, if any. Call this on meeting a row."""
        if self.errors:
            raise self.errors[0]


class RowFormat(ABC, Generic[RowsT]):
    """The rules by which the lines of one file become rows."""

    # A piece of this size or less is parsed line by line, and not bisected.
    max_slow_bytes: ClassVar[int]
    # How many blocks are parsed ahead in threads. This helps only if `parse_bulk` releases the GIL.
    threads: ClassVar[int] = 0
    # The note for a truncated last line.
    truncated_note: ClassVar[str]

    def __init__(self, delimiter: str | None, header_lines: int) -> None:
        self.delimiter = delimiter
        self.header_lines = header_lines
        self.footer = Footer()

    @abstractmethod
    def parse_bulk(self, text: bytes) -> BulkRows[RowsT] | None:
        """Parse whole lines all at once. Return None if some line is not a plain row."""

    @abstractmethod
    def parse_lines(self, lines: list[str], first_line_number: int) -> RowsT | None:
        """Parse lines one by one. Return None if none is a row, and raise ReadError for a faulty one."""

    @abstractmethod
    def reference_lines(self, header: bytes, text: bytes) -> list[str]:
        """Choose the lines with which a last line is compared, from the file's header and the text before the line."""

    @abstractmethod
    def notes(self) -> list[str]:
        """Describe the lines that were skipped."""

    def observe(self, text: bytes) -> None:
        """Look at the lines of a block once, before they are parsed. By default this does nothing."""


class TextParser(Generic[RowsT]):
    """Parses the blocks of a text file in a given row format.

    To resume in the middle of a file, give the number of lines that were already read and the text of the last ones.
    """

    def __init__(self, row_format: RowFormat[RowsT], line_count: int = 0, previous_text: bytes = b"") -> None:
        self.line_count = line_count
        self._format = row_format
        self._lines_before_rows = max(line_count, row_format.header_lines)
        self._header = b""
        self._previous_text = previous_text
        self._last_line_notes: list[str] = []

    def parse(self, blocks: Iterable[bytes]) -> Iterator[RowsT]:
        """Yield the rows of consecutive blocks, piece by piece. Only the last block may lack its last line end."""
        for block, bulk_result in self._parse_ahead(blocks):
            text = self._skip_header(block)
            if not block.endswith(b"\n"):
                text = self._settle_last_line(text)
            self._previous_text = text
            self._format.observe(text)
            if bulk_result and text is block:
                yield from self._accept_or_bisect(text, bulk_result.result())
            elif text:
                yield from self._parse_piece(text)

    def is_truncated(self, last_line: bytes, text_before: bytes = b"") -> bool:
        """Whether a last line is cut off. `text_before` lies between the text that was already parsed and the line."""
        return is_truncated(
            last_line.decode(errors="replace"), self._reference_lines(text_before), self._format.delimiter
        )

    def line_number(self, row: int, row_count: int) -> int | None:
        """Return the line number of one of the `row_count` rows so far. It is known only if every line was a row."""
        if self._lines_before_rows + row_count != self.line_count:
            return None
        return self._lines_before_rows + row + 1

    def notes(self) -> list[str]:
        """Describe the lines that were skipped, and any doubt about the last line."""
        return [*self._format.notes(), *self._last_line_notes]

    def _parse_ahead(self, blocks: Iterable[bytes]) -> Iterator[tuple[bytes, Future[BulkRows[RowsT] | None] | None]]:
        """Pair each block with its bulk parse, which a thread starts while earlier blocks are in use."""
        if not self._format.threads:
            yield from ((block, None) for block in blocks)
            return
        started: deque[tuple[bytes, Future[BulkRows[RowsT] | None]]] = deque()
        with ThreadPoolExecutor(self._format.threads) as pool:
            for block in blocks:
                started.append((block, pool.submit(self._format.parse_bulk, block)))
                if len(started) > self._format.threads:
                    yield started.popleft()
            yield from started

    def _skip_header(self, block: bytes) -> bytes:
        if self.line_count >= self._format.header_lines:
            return block
        *header_lines, text = block.split(b"\n", self._format.header_lines - self.line_count)
        self.line_count += len(header_lines)
        self._header = block[: len(block) - len(text)]
        return text

    def _settle_last_line(self, text: bytes) -> bytes:
        """Remove a last line that has no line end if it is truncated, and otherwise add its line end."""
        last_start = text.rfind(b"\n") + 1
        whole_lines = text[:last_start]
        last_line = text[last_start:].decode(errors="replace")
        earlier_lines = self._reference_lines(whole_lines)
        if is_truncated(last_line, earlier_lines, self._format.delimiter):
            self._last_line_notes = [self._format.truncated_note]
            return whole_lines
        if may_be_truncated(last_line, earlier_lines, self._format.delimiter):
            self._last_line_notes = [_MAYBE_TRUNCATED_NOTE]
        return text + b"\n"

    def _reference_lines(self, text_before: bytes) -> list[str]:
        return self._format.reference_lines(self._header, self._previous_text + text_before)

    def _parse_piece(self, text: bytes) -> Iterator[RowsT]:
        bulk = None if self._format.footer.errors else self._format.parse_bulk(text)
        return self._accept_or_bisect(text, bulk)

    def _accept_or_bisect(self, text: bytes, bulk: BulkRows[RowsT] | None) -> Iterator[RowsT]:
        # After what seemed to be a footer any row is an error, which only the line-by-line path reports.
        if bulk and not self._format.footer.errors:
            self.line_count += bulk.line_count
            yield bulk.rows
            return
        middle = text.rfind(b"\n", 0, len(text) // 2) + 1
        if len(text) > self._format.max_slow_bytes and middle:
            # Bisection keeps one odd line from slowing the whole block.
            yield from self._parse_piece(text[:middle])
            yield from self._parse_piece(text[middle:])
            return
        lines = split_lines(text)
        rows = self._format.parse_lines(lines, self.line_count + 1)
        self.line_count += len(lines)
        if rows is not None:
            yield rows


def wrong_width_reason(cells: list[str], width: int) -> str:
    """Word the error for a row that has too many or too few cells."""
    return f"it has {format_count(len(cells), 'cell')} where other rows have {width}. Fix the line."
