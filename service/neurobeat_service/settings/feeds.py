"""The feeds that need no token: the watched folder and HL7."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field


class FeedSettings(BaseModel):
    watch: Path | None = None
    hl7_port: Annotated[int, Field(ge=0, le=65535)] | None = None
    hl7_senders: list[str] = []
    bed_names: dict[str, str] = {}
