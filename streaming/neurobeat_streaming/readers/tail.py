"""Reads a text table that is still being written, a piece at a time.

How far a growing file has been read.

Reads what is new in a file that may still be growing, so that each row is given once across restarts.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from neurobeat_streaming.core.chunks import BeatTimes, Chunk
from neurobeat_streaming.readers.detect import head_of, is_plain_text, open_source
from neurobeat_streaming.readers.errors import ReadError, read_error, reading
from neurobeat_streaming.readers.icm_xml import IcmAnnotations
from neurobeat_streaming.readers.labels import Described, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.recording import batches_of
from neurobeat_streaming.readers.source import Channel, Mark, Part, Source
from neurobeat_streaming.readers.tabular.blocks import Block, blocks_of
from neurobeat_streaming.readers.tabular.cells import decoded
from neurobeat_streaming.readers.tabular.parser import PLAIN_TABLE, Parser
from neurobeat_streaming.readers.tabular.schema import Shape, shape_of
from neurobeat_streaming.readers.tabular.signals import Lanes, RowBlock, Stretches, pace_of, stretch_parts
from neurobeat_streaming.readers.tabular.sniff import first_lines, is_table
from neurobeat_streaming.readers.tabular.time_axis import Timing, is_newest_first, rows_placed
from neurobeat_streaming.readers.timezones import is_repeat, utc_us, zone_notes
from neurobeat_streaming.readers.wfdb.header import is_header
from neurobeat_streaming.readers.wfdb.record import is_signal_file

_MOST_JUDGED_BLOCKS = 16
_RECENT_BYTES = 1 << 14


@dataclass
class Place:
    """All that is known of the table up to the byte `offset`. A column is named when its first values come."""

    shape: Shape
    timing: Timing
    offset: int = 0
    line: int = 0
    lanes: Lanes | None = None
    channels: dict[int, Channel | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # The piece after `offset`, if only some of its batches have been given:
    stop: int | None = None
    is_last: bool = False
    given: int = 0


def next_piece(path: Path, place: Place, is_settled: bool) -> list[Block]:
    """The first is long enough to show the rate of rows that are stamped to the minute."""
    blocks = list(islice(blocks_of(path, place.offset, place.stop), 1 if place.lanes else _MOST_JUDGED_BLOCKS))
    return [block for block in blocks if block.is_ended or is_settled]


def advance(
    path: Path, place: Place, blocks: list[Block], options: ReadOptions, after_us: int | None
) -> list[Part] | None:
    """Move the place past the blocks, and return what they hold. None if it is too early to judge them."""
    recent = b"".join(one.text for one in blocks_of(path, max(place.offset - _RECENT_BYTES, 0) // 4 * 4, place.offset))
    parser = Parser(path, place.shape, place.line, recent)
    if blocks and place.offset and not recent.endswith(b"\n"):
        # The file had settled in the middle of a line, which was taken as whole.
        blocks = [Block(blocks[0].text.partition(b"\n")[2], blocks[0].stop), *blocks[1:]]
    if (
        blocks
        and blocks[-1].text
        and not blocks[-1].is_ended
        and parser.is_cut(blocks[-1].text, *[one.text for one in blocks[-2:-1]])
    ):
        blocks = blocks[:-1]
    if not blocks and not (place.is_last and place.lanes and any(one.waiting for one in place.lanes.sparse.values())):
        return None
    with rows_placed(path, parser.line_of):
        rows = RowBlock.of(place.shape.labels, parser.rows(blocks), options)
        if not place.lanes and is_newest_first(rows.stamps):
            raise read_error(path, "its newest row comes first, so it cannot be followed. Upload it instead.")
        if not place.lanes and after_us is not None:
            place.timing.start_after(rows.stamps, after_us, zone_of(options))
        times = place.timing.times(rows.stamps, zone_of(options))
        if not place.lanes:
            pace = pace_of(times, place.timing.notation)
            if pace is None or not (pace.is_sure or place.is_last or len(blocks) == _MOST_JUDGED_BLOCKS):
                return None
            place.lanes = Lanes.of(pace, place.timing.notation, rows.values)
        stretches = list(place.lanes.stretches(times, rows.values, is_last=place.is_last))
    place.offset, place.line = blocks[-1].stop if blocks else place.offset, parser.line
    _name_columns(path, place, stretches, options)
    return [part for one in stretches for part in stretch_parts(one, place.channels)]


def _name_columns(path: Path, place: Place, stretches: list[Stretches], options: ReadOptions) -> None:
    rates_hz = {column: one.rate_hz for one in stretches if one.runs for column in one.columns}
    new = sorted(rates_hz.keys() - place.channels.keys())
    described = [Described(*place.shape.labels[column], rates_hz[column]) for column in new]
    channels, notes = named(described, options, [one.name for one in place.channels.values() if one])
    place.channels |= dict(zip(new, channels, strict=True))
    place.notes += notes
    if place.channels and not any(place.channels.values()):
        raise read_error(path, " ".join(["it holds no signal that can be used.", *notes[:4]]))


_EDGE_BYTES = 1024


@dataclass
class Bookmark:
    """It holds no text of the file but its headings. `seal` shows whether the first `size` bytes are still there."""

    version: Literal[1] = 1
    size: int = 0
    seal: str = ""
    table: Place | None = None
    # For a format that is opened again each time:
    start_us: int | None = None
    shift_us: int = 0
    ends_us: dict[str, int] = field(default_factory=dict)
    marks: list[str] = field(default_factory=list)

    def to_json(self) -> str:
        return _ADAPTER.dump_json(self).decode()

    def sealed(self, path: Path, size: int) -> str:
        self.size, self.seal = size, _seal(path, size)
        return self.to_json()


_ADAPTER = TypeAdapter(Bookmark)


def bookmark_in(path: Path, text: str | None) -> Bookmark:
    """A new one if the file was replaced or truncated since."""
    try:
        bookmark = _ADAPTER.validate_json(text or "{}")
    except ValidationError:
        return Bookmark()
    is_same = bookmark.size <= path.stat().st_size and bookmark.seal in ("", _seal(path, bookmark.size))
    return bookmark if is_same else Bookmark()


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=8).hexdigest()


def _seal(path: Path, size: int) -> str:
    with path.open("rb") as file:
        head = file.read(min(size, 8 * _EDGE_BYTES))
        file.seek(max(size - _EDGE_BYTES, 0))
        return digest(head + file.read(min(size, _EDGE_BYTES)))


_NO_CLOCK = "it has no dates, so it cannot be placed in a stay. Add them, or send it with neurobeat replay."
_JUDGED_BYTES = 1 << 16


@dataclass(frozen=True)
class TailProgress:
    """Times are in UTC. Store the bookmark once the chunks and the marks are durable."""

    chunks: list[Chunk]
    marks: list[Mark]
    simulated: bool
    bookmark: str
    notes: Sequence[str] = ()  # All that has been assumed or left out so far.


def read_new(
    path: Path, options: ReadOptions, bookmark: str | None, *, is_settled: bool, after_us: int | None = None
) -> Iterator[TailProgress]:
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
        if isinstance(opened, IcmAnnotations):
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
    if not isinstance(opened := open_source(path, options), IcmAnnotations):
        raise read_error(path, "it is not an ICM+ events file. Name one.")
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
        raise read_error(path, _NO_CLOCK)
    return Place(shape, timing, notes=notes + (zone_notes(options) if timing.is_local else []))


def _new_rows(
    path: Path, at: Bookmark, options: ReadOptions, is_settled: bool, after_us: int | None
) -> Iterator[TailProgress]:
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
            yield TailProgress(batch or [], [], before.shape.simulated, bookmark, after.notes)
        if after.offset >= size:
            return


def _reopened(at: Bookmark, source: Source, is_settled: bool, after_us: int | None) -> Iterator[TailProgress]:
    if source.clock_us is None:
        if is_settled or _has_many_lines(source.path):
            raise read_error(source.path, _NO_CLOCK)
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
            yield TailProgress(chunks, [], source.simulated, at.to_json(), source.notes)
    yield from _new_marks(at, [mark.delayed(start_us) for mark in source.marks], source.simulated)


def _unseen(chunk: Chunk, from_us: int | None, to_us: int | None) -> Chunk:
    return chunk.cut(0 if from_us is None else chunk.count_before(from_us), to_us and chunk.count_before(to_us))


def _new_marks(at: Bookmark, marks: list[Mark], simulated: bool) -> Iterator[TailProgress]:
    keyed, known = {digest(f"{mark.start_us} {mark.name}".encode()): mark for mark in marks}, set(at.marks)
    if new := [mark for key, mark in keyed.items() if key not in known]:
        at.marks = list(keyed)
        yield TailProgress([], new, simulated, at.to_json())
