"""A series of a stay: the beats, or one channel's means.

New points are rows, which are cheap to add. Each finished hour becomes one block, which is small and quick to read.
Where a time comes twice, the point with the higher flag stands, or else the first.
"""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, delete, select

from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import blocks, points
from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times

BLOCK_US = 3600 * SECOND_US
_STORED = np.dtype([("offset_us", "<u4"), ("value", "<f8"), ("flag", "u1")])
# The channels of a bed close at their own pace.
_LAG_US = 300 * SECOND_US


@dataclass(frozen=True)
class Span:
    """Both ends count."""

    start_us: int = -(2**62)
    end_us: int = 2**62


@dataclass(frozen=True)
class Points:
    times_us: Times
    values: Floats
    flags: NDArray[np.uint8]

    def __getitem__(self, which: Any) -> "Points":
        return Points(self.times_us[which], self.values[which], self.flags[which])


def add(connection: Connection, rows: list[dict[str, Any]]) -> None:
    if rows:
        new = insert(connection, points)
        values = {"value": new.excluded.value, "flag": new.excluded.flag}
        is_higher = new.excluded.flag > points.c.flag
        connection.execute(
            new.on_conflict_do_update(index_elements=points.primary_key, set_=values, where=is_higher), rows
        )


def read(connection: Connection, stay_id: str, name: str, span: Span, limit: int | None = None) -> Points:
    # Rows first: one that is packed meanwhile is then read twice, and never missed.
    loose = select(points.c.time_us, points.c.value, points.c.flag).filter_by(stay=stay_id, series=name)
    loose = loose.where(points.c.time_us.between(span.start_us, span.end_us)).order_by(points.c.time_us)
    rows = _of_rows(connection.execute(loose.limit(limit)).all())
    found = _merged([*_blocks_in(connection, stay_id, name, span, limit), rows])
    first, stop = np.searchsorted(found.times_us, [span.start_us, span.end_us + 1])
    return found[first:stop][:limit]


def packed_until_us(stay_id: str, latest_us: int) -> int:
    return int(_block_start(stay_id, latest_us - _LAG_US))


def pack(connection: Connection, stay_id: str, until_us: int) -> None:
    """The caller has locked the stay."""
    old = delete(points).filter_by(stay=stay_id).where(points.c.time_us < until_us)
    by_name: dict[str, list[Any]] = {}
    for name, *row in connection.execute(
        old.returning(points.c.series, points.c.time_us, points.c.value, points.c.flag)
    ):
        by_name.setdefault(name, []).append(row)
    for name, rows in by_name.items():
        merge(connection, stay_id, name, _of_rows(rows))


def merge(connection: Connection, stay_id: str, name: str, new: Points) -> None:
    """Add points straight to the blocks."""
    if not len(new.times_us):
        return
    first_us, last_us = (_block_start(stay_id, int(time_us)) for time_us in (new.times_us.min(), new.times_us.max()))
    whole = _merged([*_blocks_in(connection, stay_id, name, Span(first_us, last_us), None), new])
    starts_us, firsts = np.unique(_block_start(stay_id, whole.times_us), return_index=True)
    stored = np.empty(len(whole.times_us), _STORED)
    stored["offset_us"] = whole.times_us - _block_start(stay_id, whole.times_us)
    stored["value"], stored["flag"] = whole.values, whole.flags
    rows = [
        {"stay": stay_id, "series": name, "start_us": start_us, "points": part.tobytes()}
        for start_us, part in zip(starts_us.tolist(), np.split(stored, firsts[1:]), strict=True)
    ]
    block = insert(connection, blocks)
    replacing = block.on_conflict_do_update(index_elements=blocks.primary_key, set_={"points": block.excluded.points})
    connection.execute(replacing, rows)


def remove(connection: Connection, stay_id: str, names: Sequence[str], before_us: int = 2**62) -> None:
    """A block goes only once all of its hour lies before that time."""
    for table, is_old in ((points, points.c.time_us < before_us), (blocks, blocks.c.start_us <= before_us - BLOCK_US)):
        connection.execute(delete(table).filter_by(stay=stay_id).where(table.c.series.in_(names), is_old))


def _block_start(stay_id: str, time_us: Any) -> Any:
    # Each stay's hours begin at their own moment, so that a ward's are not all packed at once.
    shift_us = zlib.crc32(stay_id.encode()) % 3600 * SECOND_US
    return (time_us - shift_us) // BLOCK_US * BLOCK_US + shift_us


def _blocks_in(connection: Connection, stay_id: str, name: str, span: Span, limit: int | None) -> list[Points]:
    """With a limit, only as many as hold that many points of the span."""
    query = select(blocks.c.start_us, blocks.c.points).filter_by(stay=stay_id, series=name).order_by(blocks.c.start_us)
    found: list[Points] = []
    after_us, count = span.start_us - BLOCK_US, 0
    while limit is None or count < limit:
        page = query.where(blocks.c.start_us > after_us, blocks.c.start_us <= span.end_us).limit(limit and 4)
        if not (rows := connection.execute(page).all()):
            break
        found.append(of_blocks(rows))
        after_us, count = rows[-1].start_us, count + int((found[-1].times_us >= span.start_us).sum())
    return found


def of_blocks(rows: Sequence[Any]) -> Points:
    stored = np.frombuffer(b"".join(row[1] for row in rows), _STORED)
    starts_us = np.repeat([row[0] for row in rows], [len(row[1]) // _STORED.itemsize for row in rows])
    return Points(starts_us + stored["offset_us"], stored["value"], stored["flag"])


def _of_rows(rows: Sequence[Sequence[Any]]) -> Points:
    times_us, values, flags = zip(*rows, strict=True) if rows else ((), (), ())
    return Points(np.array(times_us, np.int64), np.array(values, np.float64), np.array(flags, np.uint8))


def _merged(parts: Iterable[Points]) -> Points:
    whole = Points(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
    if (np.diff(whole.times_us) > 0).all():
        return whole
    whole = whole[np.lexsort((~whole.flags, whole.times_us))]
    return whole[np.diff(whole.times_us, prepend=whole.times_us[:1] - 1) > 0]
