"""What a new token is asked for with, over the API or on the command line."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from neurobeat_service.access.callers import Role
from neurobeat_service.api.moments import Moment
from neurobeat_service.times import now_us, to_us
from neurobeat_streaming.core.stays.stay import BED_PATTERN


class Grant(BaseModel):
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True)

    name: str = Field(min_length=1, max_length=64, description="Who holds it. The audit trail shows this.")
    role: Role
    beds: list[Annotated[str, Field(pattern=BED_PATTERN)]] | None = Field(
        None, min_length=1, max_length=2000, description="The only beds that a feeder may send to. By default, any."
    )
    expires_at: Moment | None = Field(None, description="By default, never.")

    @property
    def expires_us(self) -> int | None:
        return to_us(self.expires_at) if self.expires_at else None

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.isprintable():
            raise ValueError("A name cannot hold control characters")
        return name

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.beds and self.role != "feeder":
            raise ValueError("Only a feeder can be held to beds")
        if self.expires_us is not None and self.expires_us <= now_us():
            raise ValueError("The token would have expired already")
        return self
