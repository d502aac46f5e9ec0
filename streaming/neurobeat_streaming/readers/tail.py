"""Tailing a file that may still be growing, so that each row is delivered once, even across restarts.

A text table is read on from a byte offset. A file in any other format is opened again each time, and only what is
new is delivered. The caller stores the state between calls as a bookmark, which is JSON.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.readers.detect import is_plain_text, open_source, read_head
from neurobeat_streaming.readers.errors import ReadError, read_error, wrap_os_errors
from neurobeat_streaming.readers.icm_xml import IcmAnnotations
from neurobeat_streaming.readers.labels import SignalSpec, assign_channels
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone
from neurobeat_streaming.readers.recording import read_batches
from neurobeat_streaming.readers.source import ChannelMapping, EventMark, SourceFile, SourcePart
from neurobeat_streaming.readers.tabular.blocks import TextBlock, align_offset, read_blocks
from neurobeat_streaming.readers.tabular.cells import decode_text
from neurobeat_streaming.readers.tabular.parser import TextParser
from neurobeat_streaming.readers.tabular.schema import TableSchema, infer_schema
from neurobeat_streaming.readers.tabular.signals import (
    ColumnGroups,
    ColumnRuns,
    SignalRows,
    column_rates_hz,
    measure_period,
    runs_to_parts,
)
from neurobeat_streaming.readers.tabular.sniff import is_signal_table, sniff_file
from neurobeat_streaming.readers.tabular.table_rows import PLAIN_TABLE_FORMAT, REFERENCE_BYTES, TableFormat
from neurobeat_streaming.readers.tabular.time_axis import TimeAxis, is_newest_first, locate_row_errors
from neurobeat_streaming.readers.timezones import is_second_fold, wall_to_utc_us, zone_notes
from neurobeat_streaming.readers.wfdb.header import is_wfdb_header
from neurobeat_streaming.readers.wfdb.record import is_signal_file

# The first piece of a table is long enough to show the rate of rows whose timestamps are whole minutes.
_FIRST_PIECE_BLOCKS = 16
_PEEK_BYTES = 1 << 16
_CHECKSUM_HEAD_BYTES = 8192
_CHECKSUM_TAIL_BYTES = 1024
_NO_CLOCK_REASON = "it has no dates, so it cannot be placed in a stay. Add them, or send it with neurobeat replay."


@dataclass(frozen=True)
class TailProgress:
    """One batch of a file's new data, timed in UTC. Store the bookmark once the chunks and the marks are durable."""

    chunks: list[Chunk]
    marks: list[EventMark]
    simulated: bool
    bookmark: str
    notes: Sequence[str] = ()  # All that has been assumed or left out so far.


@dataclass
class TableCursor:
    """The read position in a text table, and all that is known of the table up to there. Bookmarks store these fields.

    The table is read in pieces of one or more blocks, and each piece is delivered in one or more batches.
    """

    shape: TableSchema
    timing: TimeAxis
    offset: int = 0  # The number of bytes that have been read.
    line: int = 0  # The number of lines that have been read.
    lanes: ColumnGroups | None = None  # None until the rows have shown their rate.
    channels: dict[int, ChannelMapping | None] = field(
        default_factory=dict
    )  # A column is named when its first values come.
    notes: list[str] = field(default_factory=list)
    # These describe the piece after `offset`, if only some of its batches have been delivered.
    stop: int | None = None  # The offset of its end.
    is_last: bool = False  # Whether it ended a file that had settled.
    given: int = 0  # The number of its batches that have been delivered.


@dataclass
class Bookmark:
    """How far a file has been read. It is stored as JSON, and holds no text of the file except its headings."""

    version: Literal[1] = 1
    size: int = 0
    seal: str = ""  # A checksum that shows whether the file's first `size` bytes are still the same.
    table: TableCursor | None = None
    # These are for a format that is opened again each time.
    start_us: int | None = None  # The start that the file states.
    shift_us: int = 0  # This is added if the start is in the second occurrence of a repeated hour.
    ends_us: dict[str, int] = field(default_factory=dict)  # How far each channel has been delivered.
    marks: list[str] = field(default_factory=list)  # A digest of each mark that has been delivered.

    def to_json(self) -> str:
        """Serialise the bookmark."""
        return _BOOKMARK_ADAPTER.dump_json(self).decode()


_BOOKMARK_ADAPTER = TypeAdapter(Bookmark)


def read_new(
    path: Path, options: ReadOptions, bookmark: str | None, *, is_settled: bool, after_us: int | None = None
) -> Iterator[TailProgress]:
    """Yield what a file has gained since the bookmark, or all of it if it was replaced. Raises ReadError.

    `is_settled` says that the file has stopped changing. Until then, a file that cannot be read yet gives nothing.
    `after_us` is the end of the file before it, which resolves a start in an hour that the clock shows twice.
    """
    with wrap_os_errors(path):
        state = _load_bookmark(path, bookmark)
        try:
            state.table = state.table or _open_cursor(path, options)
            opened = None if state.table else open_source(path, options)
            if isinstance(opened, SourceFile) and opened.format == PLAIN_TABLE_FORMAT:
                # Only its values showed that it is a table.
                state.table = _open_cursor(path, options, is_known_table=True)
                opened = None
        except ReadError:
            if is_settled or _is_long_text(path):
                raise
            return
        if isinstance(opened, IcmAnnotations):
            yield from _tail_marks(state, opened.marks(), simulated=False)
        elif opened:
            yield from _tail_source(state, opened, is_settled, after_us)
        else:
            yield from _tail_table(path, state, options, is_settled, after_us)


def peek_start_us(path: Path, options: ReadOptions) -> int | None:
    """Return roughly when a file starts, in UTC. Return None if it has no clock, or cannot be read yet."""
    with suppress(ReadError, OSError):
        if cursor := _open_cursor(path, options):
            return _first_row_time_us(path, cursor, options)
        opened = open_source(path, options)
        if isinstance(opened, SourceFile):
            return opened.clock_us
        return min((mark.start_us for mark in opened.marks()), default=None)
    return None


def is_companion(path: Path) -> bool:
    """Whether a file is of use only beside another: a WFDB signal file, or ICM+ artefact marks."""
    with suppress(ReadError, OSError):
        head = read_head(path)
        return "<ICMArtefacts" in decode_text(head) or (not is_wfdb_header(path, head) and is_signal_file(path, head))
    return False


def read_marks(path: Path, options: ReadOptions) -> list[EventMark]:
    """Read the events of an ICM+ XML file, in UTC. Raises ReadError."""
    opened = open_source(path, options)
    if not isinstance(opened, IcmAnnotations):
        raise read_error(path, "it is not an ICM+ events file. Name one.")
    return opened.marks()


def _load_bookmark(path: Path, text: str | None) -> Bookmark:
    """Parse a bookmark. Return a new one if it is invalid, or if the file was replaced or truncated since."""
    try:
        bookmark = _BOOKMARK_ADAPTER.validate_json(text or "{}")
    except ValidationError:
        return Bookmark()
    is_same_file = bookmark.size <= path.stat().st_size and bookmark.seal in ("", _checksum(path, bookmark.size))
    return bookmark if is_same_file else Bookmark()


def _checksum(path: Path, size: int) -> str:
    """Hash the start and the end of a file's first `size` bytes."""
    with path.open("rb") as file:
        head = file.read(min(size, _CHECKSUM_HEAD_BYTES))
        file.seek(max(size - _CHECKSUM_TAIL_BYTES, 0))
        return _digest(head + file.read(min(size, _CHECKSUM_TAIL_BYTES)))


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=8).hexdigest()


def _is_long_text(path: Path) -> bool:
    """Whether a file is text that is long enough to judge. More would not mend it, and it may never stop growing."""
    head = read_head(path)
    return is_plain_text(path, head) and (len(head) > 4000 or head.count(b"\n") > 50)


def _open_cursor(path: Path, options: ReadOptions, *, is_known_table: bool = False) -> TableCursor | None:
    """Return a cursor at the start of a text table, or None if the file is something else."""
    if not path.is_file() or not is_plain_text(path, read_head(path)):
        return None
    head_lines, layout = sniff_file(path, options)
    if layout is None or not (is_known_table or is_signal_table(layout, options)):
        return None
    with locate_row_errors(path):
        schema, time_axis, notes = infer_schema(path, head_lines, layout, options)
    if not time_axis or not time_axis.has_clock:
        raise read_error(path, _NO_CLOCK_REASON)
    if time_axis.is_local:
        notes += zone_notes(options)
    return TableCursor(schema, time_axis, notes=notes)


def _first_row_time_us(path: Path, cursor: TableCursor, options: ReadOptions) -> int | None:
    """Return the time of a table's first row, to the nearest second."""
    blocks = (block.text for block in read_blocks(path, 0, _PEEK_BYTES) if block.has_line_end)
    rows = next(TextParser(TableFormat(path, cursor.shape)).parse(blocks), None)
    if rows is None:
        return None
    with locate_row_errors(path):
        cursor.timing.check_range(rows.stamps_us[:1], 0)
    first_us: int = round(rows.stamps_us[0] / SECOND_US) * SECOND_US
    return wall_to_utc_us(first_us, resolve_timezone(options)) if cursor.timing.is_local else first_us


def _tail_table(
    path: Path, state: Bookmark, options: ReadOptions, is_settled: bool, after_us: int | None
) -> Iterator[TailProgress]:
    """Yield the new rows of a text table, piece by piece."""
    size = path.stat().st_size
    while before := state.table:
        # A piece that was delivered in part is read again exactly as it was, and its first batches are skipped.
        is_resumed = before.stop is not None
        blocks = _read_piece(path, before, include_last_line=is_settled or is_resumed)
        if not is_resumed:
            before.stop = blocks[-1].stop if blocks else before.offset
            before.is_last = is_settled and before.stop >= size
        after = deepcopy(before)
        parts = _advance_cursor(path, after, blocks, options, after_us)
        if parts is None:
            return
        after.stop = None
        after.is_last = False
        after.given = 0

        start_us = min((part.start_us for part in parts), default=0)
        batches = islice(read_batches([(path, part) for part in parts], start_us), before.given, None)
        # A piece with no data still gives one empty batch, which moves the bookmark.
        batch: list[Chunk] | None = next(batches, [])
        while batch is not None:
            next_batch = next(batches, None)
            before.given += 1
            state.table = after if next_batch is None else before
            state.size = state.table.stop or state.table.offset
            state.seal = _checksum(path, state.size)
            yield TailProgress(batch, [], before.shape.simulated, state.to_json(), after.notes)
            batch = next_batch
        if after.offset >= size:
            return


def _read_piece(path: Path, cursor: TableCursor, *, include_last_line: bool) -> list[TextBlock]:
    """Read the next piece of a table. `include_last_line` applies to a last line that has no line end."""
    block_count = 1 if cursor.lanes else _FIRST_PIECE_BLOCKS
    blocks = islice(read_blocks(path, cursor.offset, cursor.stop), block_count)
    return [block for block in blocks if block.has_line_end or include_last_line]


def _advance_cursor(
    path: Path, cursor: TableCursor, blocks: list[TextBlock], options: ReadOptions, after_us: int | None
) -> list[SourcePart] | None:
    """Move the cursor past the blocks, and return their data. Return None if more rows are needed first."""
    previous_start = align_offset(max(cursor.offset - REFERENCE_BYTES, 0))
    previous_text = b"".join(block.text for block in read_blocks(path, previous_start, cursor.offset))
    parser = TextParser(TableFormat(path, cursor.shape), cursor.line, previous_text)
    if blocks and cursor.offset and not previous_text.endswith(b"\n"):
        # The file had settled in the middle of a line, which was taken as whole. The rest of that line is skipped.
        blocks = [TextBlock(blocks[0].text.partition(b"\n")[2], blocks[0].stop), *blocks[1:]]
    if blocks and blocks[-1].text and not blocks[-1].has_line_end:
        text_before = blocks[-2].text if len(blocks) > 1 else b""
        if parser.is_truncated(blocks[-1].text, text_before):
            blocks = blocks[:-1]
    has_waiting_values = cursor.lanes and any(column.waiting for column in cursor.lanes.sparse.values())
    if not blocks and not (cursor.is_last and has_waiting_values):
        return None

    rows = SignalRows.collect(cursor.shape.labels, parser.parse(block.text for block in blocks), options)
    zone = resolve_timezone(options)
    with locate_row_errors(path, lambda row: parser.line_number(row, len(rows.stamps))):
        if not cursor.lanes and is_newest_first(rows.stamps):
            raise read_error(path, "its newest row comes first, so it cannot be followed. Upload it instead.")
        if not cursor.lanes and after_us is not None:
            cursor.timing.start_after(rows.stamps, after_us, zone)
        times = cursor.timing.convert(rows.stamps, zone)
        if not cursor.lanes:
            period = measure_period(times, cursor.timing.notation)
            if period is None or not (period.is_sure or cursor.is_last or len(blocks) == _FIRST_PIECE_BLOCKS):
                return None
            cursor.lanes = ColumnGroups.detect(period, cursor.timing.notation, rows.values)
        groups = list(cursor.lanes.push(times, rows.values, is_last=cursor.is_last))
    if blocks:
        cursor.offset = blocks[-1].stop
    cursor.line = parser.line_count
    _name_new_columns(path, cursor, groups, options)
    return runs_to_parts(groups, cursor.channels)


def _name_new_columns(path: Path, cursor: TableCursor, groups: list[ColumnRuns], options: ReadOptions) -> None:
    """Choose a channel for each column that has its first values in these runs."""
    rates_hz = column_rates_hz(groups)
    new_columns = sorted(rates_hz.keys() - cursor.channels.keys())
    descriptions = [SignalSpec(*cursor.shape.labels[column], rates_hz[column]) for column in new_columns]
    taken_names = [channel.name for channel in cursor.channels.values() if channel]
    channels, notes = assign_channels(descriptions, options, taken_names)
    cursor.channels |= dict(zip(new_columns, channels, strict=True))
    cursor.notes += notes
    if cursor.channels and not any(cursor.channels.values()):
        raise read_error(path, " ".join(["it holds no signal that can be used.", *notes[:4]]))


def _tail_source(state: Bookmark, source: SourceFile, is_settled: bool, after_us: int | None) -> Iterator[TailProgress]:
    """Yield what has not been delivered of a file that was opened again from its start."""
    if source.clock_us is None:
        if is_settled or _is_long_text(source.path):
            raise read_error(source.path, _NO_CLOCK_REASON)
        return
    if abs(source.clock_us - (state.start_us or 0)) > SECOND_US:
        # This is a new recording.
        shift_us = source.fold_us if is_second_fold(source.clock_us, source.fold_us, after_us) else 0
        state = Bookmark(start_us=source.clock_us, shift_us=shift_us)
    state.size = source.path.stat().st_size
    start_us = source.clock_us + state.shift_us
    parts = [(source.path, replace(part, start_us=start_us + part.start_us)) for part in source.parts]
    # The last beat of a list may come from a line that is only half written.
    holds_back_last_beat = not is_settled and BeatTimes.channel in source.channels
    limit_us = start_us + source.duration_us if holds_back_last_beat else None
    resume_times_us = [
        max(state.ends_us.get(channel, 0), part.start_us)
        for _, part in parts
        for channel in part.rates_hz
        if state.ends_us.get(channel, part.start_us) < part.end_us - 1
    ]
    if resume_times_us:
        for batch in read_batches(parts, min(resume_times_us)):
            trimmed = (_trim_chunk(chunk, state.ends_us.get(chunk.channel), limit_us) for chunk in batch)
            if chunks := [chunk for chunk in trimmed if len(chunk)]:
                state.ends_us |= {chunk.channel: chunk.end_us for chunk in chunks}
                yield TailProgress(chunks, [], source.simulated, state.to_json(), source.notes)
    yield from _tail_marks(state, [mark.delayed(start_us) for mark in source.marks], source.simulated)


def _trim_chunk(chunk: Chunk, from_us: int | None, to_us: int | None) -> Chunk:
    first = 0 if from_us is None else chunk.count_before(from_us)
    stop = None if to_us is None else chunk.count_before(to_us)
    return chunk.cut(first, stop)


def _tail_marks(state: Bookmark, marks: list[EventMark], simulated: bool) -> Iterator[TailProgress]:
    """Yield the marks that have not been delivered."""
    marks_by_digest = {_digest(f"{mark.start_us} {mark.name}".encode()): mark for mark in marks}
    delivered = set(state.marks)
    if new_marks := [mark for digest, mark in marks_by_digest.items() if digest not in delivered]:
        state.marks = list(marks_by_digest)
        yield TailProgress([], new_marks, simulated, state.to_json())
