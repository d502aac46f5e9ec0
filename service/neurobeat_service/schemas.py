"""Windows, trends, alerts and stays as programs see them, alike over REST and the websocket.

Times as callers must write them.
"""

import re
from collections.abc import Mapping
from dataclasses import fields
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, Self, get_type_hints

import orjson
from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field, create_model

from neurobeat_models import Measures
from neurobeat_service.times import maybe_datetime, to_datetime
from neurobeat_streaming.core.alerts.alert import PRIORITIES, Priority
from neurobeat_streaming.core.chunks import SECOND_US


class _WindowFrame(BaseModel):
    time: datetime = Field(description="The window's last beat.")
    elapsed_s: float = Field(description="The same, in seconds from the start of the stay.")
    start: datetime = Field(description="The window's first beat.")
    stay: str
    beats: int = Field(description="How many intervals the window holds.")
    repaired: int = Field(description="How many of them were repaired.")
    reason: str | None = Field(description="Why the window was not fitted. Its measures are then null.")


def _measure_fields() -> dict[str, Any]:
    types = get_type_hints(Measures)
    return {
        field.name: (types[field.name] | None, Field(None, description=field.metadata["description"]))
        for field in fields(Measures)
    }


_MeasuredWindow: Any = create_model("_MeasuredWindow", __base__=_WindowFrame, **_measure_fields())


class Window(_MeasuredWindow):
    """The fit of one window of beats."""

    @classmethod
    def of(cls, row: Any, stay_start_us: int) -> Self:
        return cls(**window_document(row._mapping, stay_start_us))


_NO_MEASURES = dict.fromkeys(field.name for field in fields(Measures))


def window_document(row: Mapping[str, Any], stay_start_us: int) -> dict[str, Any]:
    """A `Window`, without the cost of checking what we stored ourselves."""
    times = {
        "time": to_datetime(row["end_us"]),
        "elapsed_s": (row["end_us"] - stay_start_us) / SECOND_US,
        "start": to_datetime(row["start_us"]),
    }
    frame = {name: row[name] for name in ("stay", "beats", "repaired", "reason")}
    return {**times, **frame, **_NO_MEASURES, **row["measures"]}


def json_bytes(document: object) -> bytes:
    """As pydantic would write it. NaN becomes null."""
    return orjson.dumps(document, BaseModel.model_dump, orjson.OPT_UTC_Z | orjson.OPT_SERIALIZE_NUMPY)


class Trend(BaseModel):
    """Ten-second means, with a field for each channel."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, float | None]

    time: datetime = Field(description="The end of the 10 s.")


class Alert(BaseModel):
    """One episode."""

    id: str
    bed: str
    stay: str
    simulated: bool
    kind: str = Field(examples=list(PRIORITIES))
    priority: Priority
    state: Literal["active", "acknowledged", "shelved", "ended"] = Field(description="Only `active` should sound.")
    open: bool = Field(description="It belongs on show: in force, or high and not yet acknowledged.")
    history: bool = Field(description="It was long over when it was found, and woke nobody.")
    message: str
    channel: str | None
    value: float | None = Field(description="What raised the alert, or escalated it.")
    values: dict[str, float] = Field(description="All the values that did.")
    threshold: float | None
    duration_s: int = Field(description="For how long the condition had held.")
    onset: datetime = Field(description="When the condition began.")
    time: datetime = Field(description="When the alert was raised.")
    escalated_at: datetime | None
    confirmed_at: datetime | None = Field(description="When a plateau wave had lasted 5 min.")
    ended_at: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    shelved_until: datetime | None

    @classmethod
    def of(cls, row: Any) -> Self:
        stored = row._mapping
        steps = ("escalated", "confirmed", "ended", "acknowledged")
        moments = {f"{step}_at": step for step in steps} | {
            "onset": "onset",
            "time": "raised",
            "shelved_until": "shelved",
        }
        times = {name: maybe_datetime(stored[f"{column}_us"]) for name, column in moments.items()}
        state = next(
            (step for step in ("ended", "shelved", "acknowledged") if stored[f"{step}_us"] is not None), "active"
        )
        return cls.model_validate({**stored, **times, "state": state, "history": row.standing == "history"})


class Stay(BaseModel):
    """One patient's time on the ward."""

    id: str
    bed: str = Field(description="Where the patient is, or was last.")
    label: str | None = Field(description="A pseudonym.")
    start: datetime
    end: datetime | None
    latest: datetime | None = Field(description="The time of its newest sample.")
    admitted: bool = Field(description="False if data alone opened the stay.")
    provisional: bool = Field(description="Opened by data after an hour of silence, so perhaps the same patient.")
    simulated: bool

    @classmethod
    def of(cls, row: Any) -> Self:
        times = {
            "start": to_datetime(row.start_us),
            "end": maybe_datetime(row.ended_us),
            "latest": maybe_datetime(row.latest_us),
        }
        return cls.model_validate({**row._mapping, **times, "provisional": row.follows is not None})


_EARLIEST, _LATEST = datetime(1900, 1, 1, tzinfo=UTC), datetime(3000, 1, 1, tzinfo=UTC)


def _written_out(value: object) -> str:
    # pydantic would take a number too, and guess whether it counts seconds or milliseconds.
    if not isinstance(value, str) or not re.match(r"\d{4}-", value):
        raise ValueError("Write an ISO 8601 time with its zone, such as 2026-01-05T08:00:00Z")
    # In a query, an unescaped plus arrives as a space.
    return re.sub(r"(T[\d:.]+) (\d\d:?\d\d)$", r"\1+\2", value)


def _in_range(moment: datetime) -> datetime:
    if not _EARLIEST <= moment < _LATEST:
        raise ValueError(f"The year must be from {_EARLIEST.year} to {_LATEST.year - 1}")
    return moment


def _not_ahead(moment: datetime) -> datetime:
    # A minute's grace, for a caller whose clock is fast.
    if moment > datetime.now(UTC) + timedelta(minutes=1):
        raise ValueError("The time lies in the future")
    return moment


Moment = Annotated[AwareDatetime, BeforeValidator(_written_out), AfterValidator(_in_range)]
PastMoment = Annotated[Moment, AfterValidator(_not_ahead)]
