"""The heartbeat of the feed process: its status in Redis, which the API reads."""

import socket
from datetime import datetime
from typing import Any, Literal

import redis
from pydantic import BaseModel, Field, ValidationError

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.settings import Settings

HEARTBEAT_INTERVAL_S = 1.0
HEARTBEAT_TTL_S = 15


class Hl7Refusal(BaseModel):
    """An HL7 message or connection that the service refused."""

    time: datetime = Field(description="When the service refused the message or connection.")
    reason: str = Field(description="Why the service refused the message or connection.")


class Hl7Sender(BaseModel):
    """The status of one address that has connected to the HL7 port. Its counts run from the start of the service."""

    address: str = Field(description="The IP address of the HL7 sender.")
    listed: bool = Field(description="Whether the address may send HL7. The flag --hl7-sender lists such addresses.")
    connections: int = Field(0, description="The number of connections that the sender has open.")
    last_message_at: datetime | None = Field(
        None, description="When the sender's last message arrived, or null if none has arrived."
    )
    messages: int = Field(0, description="The number of messages received from the sender, including refused ones.")
    refused: int = Field(0, description="The number of the sender's messages and connections that were refused.")
    accepted: int = Field(0, description="The number of the sender's values (samples and numerics) that were stored.")
    duplicate: int = Field(
        0, description="The number of the sender's values that had been received before, and were not stored again."
    )
    late: int = Field(
        0, description="The number of the sender's values that were not used, because newer data had already arrived."
    )
    beds: list[str] = Field([], description="The beds for which the sender has sent values.")
    last_refusal: Hl7Refusal | None = Field(
        None, description="The sender's last refused message or connection, or null if none was refused."
    )
    notes: list[str] = Field([], description="What was assumed or left out when the sender's messages were read.")


class FeedHeartbeat(BaseModel):
    """The status that the feed process writes to Redis for the API. It expires if the process stops."""

    version: Literal[1] = 1
    hl7_port: int | None
    senders: list[Hl7Sender]
    folder_problems: list[str]


def write_heartbeat(client: redis.Redis, settings: Settings, heartbeat: FeedHeartbeat) -> None:
    """Store the feed process's status for `HEARTBEAT_TTL_S`."""
    client.set(_heartbeat_key(settings), heartbeat.model_dump_json(), ex=HEARTBEAT_TTL_S)


def read_heartbeat(client: redis.Redis, settings: Settings) -> FeedHeartbeat | None:
    """Return the feed process's last heartbeat, or None if it has expired or cannot be parsed."""
    stored: Any = client.get(_heartbeat_key(settings))
    try:
        return FeedHeartbeat.model_validate_json(stored) if stored else None
    except ValidationError:
        return None


def _heartbeat_key(settings: Settings) -> str:
    # Several services may share one Redis.
    return f"neurobeat:feeds:{socket.gethostname()}-{DataFolder(settings.data_dir).fingerprint}"
