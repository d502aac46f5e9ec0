"""What the feed process tells the API about itself, through Redis."""

import socket
from datetime import datetime
from typing import Any, Literal

import redis
from pydantic import BaseModel, Field, ValidationError

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.settings import Settings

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
