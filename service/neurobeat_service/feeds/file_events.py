"""Marking the events that a file holds on the stays that they belong to."""

from collections.abc import Sequence

from neurobeat_service.pipeline.ingest import MAX_AHEAD_S
from neurobeat_service.research.events import normalise_event_kind
from neurobeat_service.store import stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import add_event
from neurobeat_service.times import format_duration, now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.readers.errors import format_count
from neurobeat_streaming.readers.source import EventMark


def mark_events(database: Database, ledger: Ledger, marks: Sequence[EventMark], by: str) -> int:
    """Mark a file's events on the stays that held the bed at their times, and return how many were within a stay.

    Marking an event again changes nothing.
    """
    marked_count = 0
    for occupancy in ledger.occupancies:
        until_us = min(occupancy.until_us, now_us() + MAX_AHEAD_S * SECOND_US)
        stay_marks = [mark for mark in marks if occupancy.from_us <= mark.start_us < until_us]
        if not stay_marks:
            continue
        with database.writing() as connection:
            if stay := stays.sync_from_ledger(connection, occupancy.stay):
                for mark in stay_marks:
                    add_event(
                        connection, stay.id, mark.start_us, normalise_event_kind(mark.name), _event_note(mark), by
                    )
                marked_count += len(stay_marks)
    return marked_count


def unmarked_message(count: int) -> str:
    """Return the message for events that were outside every stay."""
    return f"Not marked: {format_count(count, 'event')} from a time when no stay held the bed."


def _event_note(mark: EventMark) -> str:
    duration_s = ((mark.end_us or mark.start_us) - mark.start_us) / SECOND_US
    return f"{mark.name}, for {format_duration(duration_s)}" if duration_s > 0 else mark.name
