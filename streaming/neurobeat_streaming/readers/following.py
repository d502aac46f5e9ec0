"""Reads what is new in a file that may still be growing, so that each row is given once across restarts."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise
from pathlib import Path

from neurobeat_streaming.core.chunks import BeatTimes, Chunk
from neurobeat_streaming.readers.bookmarks import Bookmark, bookmark_in, digest
from neurobeat_streaming.readers.clock import is_repeat, utc_us, zone_notes
from neurobeat_streaming.readers.errors import ReadError, reading, refusal
from neurobeat_streaming.readers.formats import head_of, is_plain_text, open_source
from neurobeat_streaming.readers.marks import Mark
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.physionet.header import is_header
from neurobeat_streaming.readers.physionet.record import is_signal_file
from neurobeat_streaming.readers.recording import batches_of
from neurobeat_streaming.readers.remarks import Remarks
from neurobeat_streaming.readers.source import Source
from neurobeat_streaming.readers.tables.blocks import blocks_of
from neurobeat_streaming.readers.tables.growing import Place, advance, next_piece
from neurobeat_streaming.readers.tables.parsing import Parser
from neurobeat_streaming.readers.tables.shape import shape_of
from neurobeat_streaming.readers.tables.text import PLAIN_TABLE
from neurobeat_streaming.readers.tables.timing import rows_placed
from neurobeat_streaming.readers.text.decoding import decoded
from neurobeat_streaming.readers.text.routing import first_lines, is_table

_NO_CLOCK = "it has no dates, so it cannot be placed in a stay. Add them, or send it with neurobeat replay."
_JUDGED_BYTES = 1 << 16


@dataclass(frozen=True)
class Progress:
    """Times are in UTC. Store the bookmark once the chunks and the marks are durable."""

    chunks: list[Chunk]
    marks: list[Mark]
    simulated: bool
    bookmark: str
    notes: Sequence[str] = ()  # All that has been assumed or left out so far.


def read_new(
    path: Path, options: ReadOptions, bookmark: str | None, *, is_settled: bool, after_us: int | None = None
) -> Iterator[Progress]:
    """What the file has gained since the bookmark, or all of it if it was replaced. Raises ReadError.

    `is_settled` says that it has stopped changing. Until then a file that makes no sense yet gives nothing.
    `after_us` is where the file before it ended, which settles a start in an hour that the clock shows twice.
    """
    with reading(path):
        at = bookmark_in(path, bookmark)
        try:
            at.table = at.table or _table_in(path, options)
            opened = None if at.table else open_source(path, options)
            if isinstance(opened, Source) and opened.format == PLAIN_TABLE:
                at.table, opened = _table_in(path, options, is_known=True), None
        except ReadError:
            if is_settled or _has_many_lines(path):
                raise
            return
        if isinstance(opened, Remarks):
            yield from _new_marks(at, opened.marks(), simulated=False)
        elif opened:
            yield from _reopened(at, opened, is_settled, after_us)
        else:
            yield from _new_rows(path, at, options, is_settled, after_us)


def start_of_file(path: Path, options: ReadOptions) -> int | None:
    """About when the file starts, in UTC. None if it has no clock, or cannot be read yet."""
    with suppress(ReadError, OSError):
        if place := _table_in(path, options):
            whole = (block for block in blocks_of(path, 0, _JUDGED_BYTES) if block.is_ended)
            for stamps_us, _ in Parser(path, place.shape).rows(whole):
                with rows_placed(path):
                    place.timing.check_range(stamps_us[:1], 0)
                first_us = round(stamps_us[0] / 1e6) * 1_000_000
                return utc_us(first_us, zone_of(options)) if place.timing.is_local else first_us
            return None
        opened = open_source(path, options)
        return (
            opened.clock_us if isinstance(opened, Source) else min((m.start_us for m in opened.marks()), default=None)
        )
    return None


def is_companion(path: Path) -> bool:
    """Whether the file is of use only beside another: a WFDB signal file, or artefact marks."""
    with suppress(ReadError, OSError):
        head = head_of(path)
        return "<ICMArtefacts" in decoded(head) or (not is_header(path, head) and is_signal_file(path, head))
    return False


def read_marks(path: Path, options: ReadOptions) -> list[Mark]:
    """The events of an ICM+ XML file, in UTC. Raises ReadError."""
    if not isinstance(opened := open_source(path, options), Remarks):
        raise refusal(path, "it is not an ICM+ events file. Name one.")
    return opened.marks()


def _has_many_lines(path: Path) -> bool:
    """More of such a text would not mend it, and it may never stop growing."""
    return is_plain_text(path, head := head_of(path)) and (len(head) > 4000 or head.count(b"\n") > 50)


def _table_in(path: Path, options: ReadOptions, *, is_known: bool = False) -> Place | None:
    if not path.is_file() or not is_plain_text(path, head_of(path)):
        return None
    lines, layout = first_lines(path, options)
    if layout is None or not (is_known or is_table(layout, options)):
        return None
    with rows_placed(path):
        shape, timing, notes = shape_of(path, lines, layout, options)
    if not timing or not timing.has_clock:
        raise refusal(path, _NO_CLOCK)
    return Place(shape, timing, notes=notes + (zone_notes(options) if timing.is_local else []))


def _new_rows(
    path: Path, at: Bookmark, options: ReadOptions, is_settled: bool, after_us: int | None
) -> Iterator[Progress]:
    size = path.stat().st_size
    while before := at.table:
        # A piece that was given in part is read again exactly as it was, and its first batches are passed over.
        blocks = next_piece(path, before, is_settled if before.stop is None else True)
        if before.stop is None:
            before.stop = blocks[-1].stop if blocks else before.offset
            before.is_last = is_settled and before.stop >= size
        after = deepcopy(before)
        if (parts := advance(path, after, blocks, options, after_us)) is None:
            return
        after.stop, after.is_last, after.given = None, False, 0
        batches = batches_of([(path, part) for part in parts], min((part.start_us for part in parts), default=0))
        left = islice(batches, before.given, None)
        for batch, following in pairwise(chain([next(left, [])], left, [None])):
            before.given += 1
            at.table = after if following is None else before
            bookmark = at.sealed(path, at.table.stop or at.table.offset)
            yield Progress(batch or [], [], before.shape.simulated, bookmark, after.notes)
        if after.offset >= size:
            return


def _reopened(at: Bookmark, source: Source, is_settled: bool, after_us: int | None) -> Iterator[Progress]:
    if source.clock_us is None:
        if is_settled or _has_many_lines(source.path):
            raise refusal(source.path, _NO_CLOCK)
        return
    if abs(source.clock_us - (at.start_us or 0)) > 1e6:
        at = Bookmark(
            start_us=source.clock_us, shift_us=source.fold_us * is_repeat(source.clock_us, source.fold_us, after_us)
        )
    at.size, start_us = source.path.stat().st_size, source.clock_us + at.shift_us
    parts = [(source.path, replace(part, start_us=start_us + part.start_us)) for part in source.parts]
    # The last beat of a list may come from a line that is only half written.
    limit_us = start_us + source.duration_us if not is_settled and BeatTimes.channel in source.channels else None
    due_us = [
        max(at.ends_us.get(name, 0), part.start_us)
        for _, part in parts
        for name in part.rates_hz
        if at.ends_us.get(name, part.start_us) < part.end_us - 1
    ]
    for batch in batches_of(parts, min(due_us)) if due_us else ():
        if chunks := [new for chunk in batch if len(new := _unseen(chunk, at.ends_us.get(chunk.channel), limit_us))]:
            at.ends_us |= {chunk.channel: chunk.end_us for chunk in chunks}
            yield Progress(chunks, [], source.simulated, at.to_json(), source.notes)
    yield from _new_marks(at, [mark.delayed(start_us) for mark in source.marks], source.simulated)


def _unseen(chunk: Chunk, from_us: int | None, to_us: int | None) -> Chunk:
    return chunk.cut(0 if from_us is None else chunk.count_before(from_us), to_us and chunk.count_before(to_us))


def _new_marks(at: Bookmark, marks: list[Mark], simulated: bool) -> Iterator[Progress]:
    keyed, known = {digest(f"{mark.start_us} {mark.name}".encode()): mark for mark in marks}, set(at.marks)
    if new := [mark for key, mark in keyed.items() if key not in known]:
        at.marks = list(keyed)
        yield Progress([], new, simulated, at.to_json())
