"""Which bed a site's own name means.

Marks a file's events on the stays that held the bed.

What the feed process tells the API about itself, through Redis.
"""

import re
import socket
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

import redis
from pydantic import BaseModel, Field, ValidationError

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.pipeline.ingest import MAX_AHEAD_S
from neurobeat_service.research.events import kind_of
from neurobeat_service.settings import Settings
from neurobeat_service.store import stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import add_event
from neurobeat_service.times import duration, now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.readers.errors import counted, quoted
from neurobeat_streaming.readers.source import Mark


class BedNameError(ValueError):
    """Its message says how to name the bed."""


def bed_for(theirs: str, names: Mapping[str, str]) -> str | None:
    """`theirs` is a folder's name or an HL7 location. None if the site leaves that bed out."""
    parts = [part for part in re.split(r"[\^&]", theirs) if part]
    # Ward and room stay in the name, since every room may have a bed 1.
    ours = re.sub(r"[\s/#:]+", "_", "-".join(parts))
    folded = {label.casefold().rstrip("^"): bed for label, bed in names.items()}
    for label in (theirs, ours):
        if (bed := folded.get(label.casefold())) is not None:
            return bed or None
    if not re.fullmatch(BED_PATTERN, ours):
        raise BedNameError(f"{quoted(theirs)} cannot name a bed. Give it a name with --bed-name THEIRS=OURS.")
    return ours


def mark_events(database: Database, ledger: Ledger, marks: Sequence[Mark], by: str) -> int:
    """Return how many lay within a stay. Marking one again changes nothing."""
    marked = 0
    for occupancy in ledger.occupancies:
        until_us = min(occupancy.until_us, now_us() + MAX_AHEAD_S * SECOND_US)
        if own := [mark for mark in marks if occupancy.from_us <= mark.start_us < until_us]:
            with database.writing() as connection:
                if home := stays.sync_from_ledger(connection, occupancy.stay):
                    for mark in own:
                        add_event(connection, home.id, mark.start_us, kind_of(mark.name), _note(mark), by)
                    marked += len(own)
    return marked


def unmarked_message(count: int) -> str:
    return f"Not marked: {counted(count, 'event')} from a time when no stay held the bed."


def _note(mark: Mark) -> str:
    lasted_s = ((mark.end_us or mark.start_us) - mark.start_us) / SECOND_US
    return f"{mark.name}, for {duration(lasted_s)}" if lasted_s > 0 else mark.name


EVERY_S = 1.0
KEPT_S = 15


class Hl7Refusal(BaseModel):
    time: datetime
    reason: str


class Hl7Sender(BaseModel):
    """Counts run from the start of the service. `accepted`, `duplicate` and `late` count values."""

    address: str
    listed: bool = Field(description="Whether it may send.")
    connections: int = 0
    last_message_at: datetime | None = None
    messages: int = 0
    refused: int = Field(0, description="Messages and connections that were turned away.")
    accepted: int = 0
    duplicate: int = 0
    late: int = 0
    beds: list[str] = []
    last_refusal: Hl7Refusal | None = None
    notes: list[str] = Field([], description="What was assumed or left out.")


class Pulse(BaseModel):
    version: Literal[1] = 1
    hl7_port: int | None
    senders: list[Hl7Sender]
    folder_problems: list[str]


def announce(client: redis.Redis, settings: Settings, pulse: Pulse) -> None:
    client.set(_key(settings), pulse.model_dump_json(), ex=KEPT_S)


def last_pulse(client: redis.Redis, settings: Settings) -> Pulse | None:
    """None if the process has not been heard from lately."""
    saved: Any = client.get(_key(settings))
    try:
        return Pulse.model_validate_json(saved) if saved else None
    except ValidationError:
        return None


def _key(settings: Settings) -> str:
    # Several services may share one Redis.
    return f"neurobeat:feeds:{socket.gethostname()}-{DataFolder(settings.data_dir).fingerprint}"
