"""Turns round a table whose newest row comes first."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.tables.timing import RowError
from neurobeat_streaming.readers.text.spool import Spool

TURNED_NOTE = "Its newest row comes first, so it was read from its end."


def falls(stamps: Floats) -> bool:
    """Midnight and a clock change step the other way."""
    return bool(np.sum(stamps[1:] < stamps[:-1]) > 2 * np.sum(stamps[1:] > stamps[:-1]))


def is_newest_first(stamps: Spool) -> bool:
    """Raises RowError if that leaves the order of some rows open."""
    if not len(stamps) or not falls(first := next(stamps.blocks())[:, 0]):
        return False
    # Sorting keeps the order of rows that share a time, and writing backwards does not.
    if np.mean(first[1:] == first[:-1]) > 0.01:
        advice = "Export it with its oldest row first."
        raise RowError(f"its newest row comes first and rows share their times, so their order is lost. {advice}")
    return True


@contextmanager
def counted_from_end(rows: int) -> Iterator[None]:
    """Give a fault in the turned rows its place in the file."""
    try:
        yield
    except RowError as error:
        row = None if error.row is None else rows - 1 - error.row
        raise RowError(error.reason.replace("a row before", "a row below"), row) from None
