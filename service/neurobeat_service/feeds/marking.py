"""Marks a file's events on the stays that held the bed."""

from collections.abc import Sequence

from neurobeat_service.ingesting import FURTHEST_AHEAD_S
from neurobeat_service.store import stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import mark_event
from neurobeat_service.studies.events import kind_of
from neurobeat_service.times import duration, now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.readers.errors import counted
from neurobeat_streaming.readers.marks import Mark


def mark_events(database: Database, ledger: Ledger, marks: Sequence[Mark], by: str) -> int:
    """Return how many lay within a stay. Marking one again changes nothing."""
    marked = 0
    for occupancy in ledger.occupancies:
        until_us = min(occupancy.until_us, now_us() + FURTHEST_AHEAD_S * SECOND_US)
        if own := [mark for mark in marks if occupancy.from_us <= mark.start_us < until_us]:
            with database.writing() as connection:
                if home := stays.follow(connection, occupancy.stay):
                    for mark in own:
                        mark_event(connection, home.id, mark.start_us, kind_of(mark.name), _note(mark), by)
                    marked += len(own)
    return marked


def unmarked_message(count: int) -> str:
    return f"Not marked: {counted(count, 'event')} from a time when no stay held the bed."


def _note(mark: Mark) -> str:
    lasted_s = ((mark.end_us or mark.start_us) - mark.start_us) / SECOND_US
    return f"{mark.name}, for {duration(lasted_s)}" if lasted_s > 0 else mark.name
