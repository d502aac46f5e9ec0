"""Time-series storage for a stay's beats and for each channel's means.

New points are rows of `points`, which are cheap to add. Each finished hour is packed into one row of `blocks`, which is
small and quick to read. If two points of a series have the same time, the one with the higher flag is kept, or else
the first.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, delete, select

from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import blocks, points
from neurobeat_streaming.core.chunks import HOUR_US, MAX_TIME_US, MINUTE_US, SECOND_US, Floats, Times

BLOCK_US = HOUR_US

# The stored layout of a point in a block. The offset counts from the block's start.
_BLOCK_DTYPE = np.dtype([("offset_us", "<u4"), ("value", "<f8"), ("flag", "u1")])
# An hour is packed this long after its end, because a bed's channels do not all advance together.
_PACK_DELAY_US = 5 * MINUTE_US
_BLOCKS_PER_QUERY = 4

_TimeOrTimes = TypeVar("_TimeOrTimes", int, Times)


@dataclass(frozen=True)
class Span:
    """A range of time that includes both of its ends. By default it is unbounded."""

    start_us: int = -MAX_TIME_US
    end_us: int = MAX_TIME_US


class PointValues(TypedDict):
    """The values of a new row of the table `points`."""

    stay: str
    series: str
    time_us: int
    value: float | None
    flag: int


@dataclass(frozen=True)
class Points:
    """Points of one series, as parallel arrays. A missing value is NaN."""

    times_us: Times
    values: Floats
    flags: NDArray[np.uint8]

    def __getitem__(self, index: slice | NDArray[Any]) -> "Points":
        return Points(self.times_us[index], self.values[index], self.flags[index])


def upsert_rows(connection: Connection, rows: list[PointValues]) -> None:
    """Add points as rows. A point replaces a row at the same time only if its flag is higher."""
    if not rows:
        return
    statement = insert(connection, points)
    new = statement.excluded
    upsert = statement.on_conflict_do_update(
        index_elements=points.primary_key, set_={"value": new.value, "flag": new.flag}, where=new.flag > points.c.flag
    )
    connection.execute(upsert, rows)


def read(connection: Connection, stay_id: str, name: str, span: Span, limit: int | None = None) -> Points:
    """Read a series within a span, from both rows and blocks, oldest point first."""
    # Rows are read first. One that is packed meanwhile is then read twice, and never missed.
    query = select(points.c.time_us, points.c.value, points.c.flag).filter_by(stay=stay_id, series=name)
    query = query.where(points.c.time_us.between(span.start_us, span.end_us)).order_by(points.c.time_us)
    unpacked = _rows_to_points(connection.execute(query.limit(limit)).all())
    packed = _read_blocks(connection, stay_id, name, span, limit)
    merged = _merge_sorted([*packed, unpacked])
    first, stop = np.searchsorted(merged.times_us, [span.start_us, span.end_us + 1])
    return merged[first:stop][:limit]


def packed_until_us(stay_id: str, latest_us: int) -> int:
    """Return the time before which a stay's points belong in blocks, once its data reaches `latest_us`."""
    return int(_block_start_us(stay_id, latest_us - _PACK_DELAY_US))


def pack(connection: Connection, stay_id: str, until_us: int) -> None:
    """Move a stay's rows from before a time into blocks. The caller must have locked the stay."""
    statement = delete(points).filter_by(stay=stay_id).where(points.c.time_us < until_us)
    deleted = connection.execute(statement.returning(points.c.series, points.c.time_us, points.c.value, points.c.flag))
    rows_by_series: dict[str, list[Sequence[float]]] = {}
    for name, *row in deleted:
        rows_by_series.setdefault(name, []).append(row)
    for name, rows in rows_by_series.items():
        merge_into_blocks(connection, stay_id, name, _rows_to_points(rows))


def merge_into_blocks(connection: Connection, stay_id: str, name: str, new: Points) -> None:
    """Add points directly to the blocks of a series."""
    if not len(new.times_us):
        return
    first_block_us = _block_start_us(stay_id, int(new.times_us.min()))
    last_block_us = _block_start_us(stay_id, int(new.times_us.max()))
    existing = _read_blocks(connection, stay_id, name, Span(first_block_us, last_block_us), None)
    merged = _merge_sorted([*existing, new])

    block_starts_us = _block_start_us(stay_id, merged.times_us)
    encoded = np.empty(len(merged.times_us), _BLOCK_DTYPE)
    encoded["offset_us"] = merged.times_us - block_starts_us
    encoded["value"] = merged.values
    encoded["flag"] = merged.flags
    starts_us, first_indices = np.unique(block_starts_us, return_index=True)
    rows = [
        {"stay": stay_id, "series": name, "start_us": start_us, "points": block.tobytes()}
        for start_us, block in zip(starts_us.tolist(), np.split(encoded, first_indices[1:]), strict=True)
    ]

    statement = insert(connection, blocks)
    upsert = statement.on_conflict_do_update(
        index_elements=blocks.primary_key, set_={"points": statement.excluded.points}
    )
    connection.execute(upsert, rows)


def remove(connection: Connection, stay_id: str, names: Sequence[str], before_us: int = MAX_TIME_US) -> None:
    """Delete the points of some series from before a time. A block is deleted only if its whole hour is that old."""
    is_old_row = points.c.time_us < before_us
    is_old_block = blocks.c.start_us <= before_us - BLOCK_US
    connection.execute(delete(points).filter_by(stay=stay_id).where(points.c.series.in_(names), is_old_row))
    connection.execute(delete(blocks).filter_by(stay=stay_id).where(blocks.c.series.in_(names), is_old_block))


def decode_blocks(rows: Sequence[tuple[int, bytes]]) -> Points:
    """Decode blocks, each given as its start time and its bytes."""
    encoded = np.frombuffer(b"".join(data for _, data in rows), _BLOCK_DTYPE)
    lengths = [len(data) // _BLOCK_DTYPE.itemsize for _, data in rows]
    starts_us = np.repeat([start_us for start_us, _ in rows], lengths)
    return Points(starts_us + encoded["offset_us"], encoded["value"], encoded["flag"])


def _block_start_us(stay_id: str, time_us: _TimeOrTimes) -> _TimeOrTimes:
    # Each stay's hours begin at a different second, so that a ward's stays are not all packed at once.
    shift_us = zlib.crc32(stay_id.encode()) % (BLOCK_US // SECOND_US) * SECOND_US
    return (time_us - shift_us) // BLOCK_US * BLOCK_US + shift_us


def _read_blocks(connection: Connection, stay_id: str, name: str, span: Span, limit: int | None) -> list[Points]:
    """Read the blocks that overlap a span. With a limit, stop once they hold that many points of the span."""
    query = select(blocks.c.start_us, blocks.c.points).filter_by(stay=stay_id, series=name).order_by(blocks.c.start_us)
    page_size = None if limit is None else _BLOCKS_PER_QUERY
    pages: list[Points] = []
    after_us = span.start_us - BLOCK_US
    count = 0
    while limit is None or count < limit:
        page_query = query.where(blocks.c.start_us > after_us, blocks.c.start_us <= span.end_us).limit(page_size)
        rows = connection.execute(page_query).all()
        if not rows:
            break
        page = decode_blocks(rows)
        pages.append(page)
        after_us = rows[-1].start_us
        count += int((page.times_us >= span.start_us).sum())
    return pages


def _rows_to_points(rows: Sequence[Sequence[float]]) -> Points:
    times_us, values, flags = zip(*rows, strict=True) if rows else ((), (), ())
    return Points(np.array(times_us, np.int64), np.array(values, np.float64), np.array(flags, np.uint8))


def _merge_sorted(parts: Sequence[Points]) -> Points:
    """Join points and sort them by time. Of those at one time, keep the first that has the highest flag."""
    merged = Points(
        np.concatenate([part.times_us for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.flags for part in parts]),
    )
    if (np.diff(merged.times_us) > 0).all():
        return merged
    merged = merged[np.lexsort((~merged.flags, merged.times_us))]
    is_first_at_its_time = np.diff(merged.times_us, prepend=merged.times_us[:1] - 1) > 0
    return merged[is_first_at_its_time]
