"""Reads a text table that is still being written, a piece at a time."""

from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.naming import Described, named
from neurobeat_streaming.readers.options import ReadOptions, zone_of
from neurobeat_streaming.readers.source import Channel, Part
from neurobeat_streaming.readers.tables.blocks import Block, blocks_of
from neurobeat_streaming.readers.tables.lanes import Lanes, Stretches, pace_of
from neurobeat_streaming.readers.tables.newest_first import is_newest_first
from neurobeat_streaming.readers.tables.parsing import Parser
from neurobeat_streaming.readers.tables.shape import Shape
from neurobeat_streaming.readers.tables.signals import Rows, stretch_parts
from neurobeat_streaming.readers.tables.timing import Timing, rows_placed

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
        rows = Rows.of(place.shape.labels, parser.rows(blocks), options)
        if not place.lanes and is_newest_first(rows.stamps):
            raise refusal(path, "its newest row comes first, so it cannot be followed. Upload it instead.")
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
        raise refusal(path, " ".join(["it holds no signal that can be used.", *notes[:4]]))
