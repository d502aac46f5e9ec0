"""JSON schemas of windows, trends, alerts and stays, which REST replies, live events and webhooks share.

This module also defines the type of the timestamps that callers send.
"""

import re
from collections.abc import Mapping
from dataclasses import fields
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, Protocol, Self, get_type_hints

import orjson
from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field, create_model

from neurobeat_models import Measures
from neurobeat_service.times import to_datetime, to_datetime_or_none
from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS, Priority
from neurobeat_streaming.core.chunks import SECOND_US

_MIN_TIME = datetime(1900, 1, 1, tzinfo=UTC)
_MAX_TIME = datetime(3000, 1, 1, tzinfo=UTC)
# A caller's clock may be this far ahead of ours.
_MAX_CLOCK_SKEW = timedelta(minutes=1)

_NULL_MEASURES = dict.fromkeys(field.name for field in fields(Measures))

AlertState = Literal["active", "acknowledged", "shelved", "ended"]


class _Row(Protocol):
    """A row from the store. The store imports this module, so its own row types cannot be used here."""

    @property
    def _mapping(self) -> Mapping[Any, Any]: ...


class _WindowBase(BaseModel):
    """The fields of a window that are not measures."""

    time: datetime = Field(description="The time of the window's last beat.")
    elapsed_s: float = Field(description="The time from the start of the stay to the window's last beat, in seconds.")
    start: datetime = Field(description="The time of the window's first beat.")
    stay: str = Field(description="The id of the stay that the window belongs to.")
    beats: int = Field(description="The number of RR intervals in the window.")
    repaired: int = Field(description="The number of the window's RR intervals that were corrected.")
    reason: str | None = Field(
        description="Why the window was not fitted, such as `ectopy`. Null if the window was fitted."
    )


def _measure_fields() -> dict[str, Any]:
    """Return a nullable pydantic field for each field of `Measures`."""
    types = get_type_hints(Measures)
    definitions = {}
    for field in fields(Measures):
        description = f"{field.metadata['description']} Null if the window was not fitted, or has no such value."
        definitions[field.name] = (types[field.name] | None, Field(None, description=description))
    return definitions


_WindowWithMeasures: Any = create_model("_WindowWithMeasures", __base__=_WindowBase, **_measure_fields())


class Window(_WindowWithMeasures):
    """One window of RR intervals, with the measures from its ARFIMA-GARCH fit."""

    @classmethod
    def from_row(cls, row: _Row, stay_start_us: int) -> Self:
        """Convert a `WindowRow`."""
        return cls(**window_document(row._mapping, stay_start_us))


class Trend(BaseModel):
    """The means of one 10 s epoch.

    Each channel has a field of its own name, with the mean in the channel's unit. It is null if the channel has no mean
    for the epoch.
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, float | None]

    time: datetime = Field(description="The end of the 10 s epoch.")


class Alert(BaseModel):
    """An alert: one episode in which a rule's condition was met for a stay."""

    id: str = Field(description="The alert's id.")
    bed: str = Field(description="The bed that the alert's stay is in, or was in last.")
    stay: str = Field(description="The id of the stay that the alert belongs to.")
    simulated: bool = Field(description="Whether the stay's data is simulated, and not from a patient.")
    kind: str = Field(description="The rule that raised the alert.", examples=list(ALERT_KINDS))
    priority: Priority = Field(
        description="How urgent the alert is. A `technical` alert is about the signal or the system, not the patient."
    )
    state: AlertState = Field(description="The alert's state. Make a sound only for an `active` alert.")
    open: bool = Field(
        description="Whether the alert should be displayed: its stay is current, and it is either ongoing "
        "or of high priority and not yet acknowledged."
    )
    history: bool = Field(
        description="Whether the episode was long over when it was processed, so that nobody was notified of it."
    )
    message: str = Field(description="What happened, in words for a person.")
    channel: str | None = Field(description="The channel that the alert is about. Null if it is not about one channel.")
    value: float | None = Field(
        description="The value that raised or escalated the alert, in the unit of the quantity that the rule tests "
        "(mmHg for a pressure). Null if the rule has no such value."
    )
    values: dict[str, float] = Field(
        description="All the values that raised or escalated the alert, by name, each in its own unit."
    )
    threshold: float | None = Field(
        description="The threshold that was crossed, in the same unit as `value`. Null if the rule has none."
    )
    duration_s: int = Field(description="How long the condition had held for the rule to apply, in seconds.")
    onset: datetime = Field(description="When the condition began.")
    time: datetime = Field(description="When the alert was raised.")
    escalated_at: datetime | None = Field(description="When the alert's priority was raised. Null if it never was.")
    confirmed_at: datetime | None = Field(
        description="When a plateau wave had lasted 5 min. Null before then, and for other kinds of alert."
    )
    ended_at: datetime | None = Field(description="When the alert ended. Null while it is ongoing.")
    acknowledged_at: datetime | None = Field(
        description="When the alert was acknowledged. Null if it is not acknowledged."
    )
    acknowledged_by: str | None = Field(
        description="The name of the token that acknowledged the alert. Null if it is not acknowledged."
    )
    shelved_until: datetime | None = Field(
        description="Until when this kind of alert is shelved (silenced) for the stay. Null if it is not shelved."
    )

    @classmethod
    def from_row(cls, row: _Row) -> Self:
        """Convert a `BedAlertRow`."""
        columns = row._mapping
        return cls.model_validate(
            {
                **columns,
                "state": _alert_state(columns),
                "history": columns["standing"] == "history",
                "onset": to_datetime(columns["onset_us"]),
                "time": to_datetime(columns["raised_us"]),
                "escalated_at": to_datetime_or_none(columns["escalated_us"]),
                "confirmed_at": to_datetime_or_none(columns["confirmed_us"]),
                "ended_at": to_datetime_or_none(columns["ended_us"]),
                "acknowledged_at": to_datetime_or_none(columns["acknowledged_us"]),
                "shelved_until": to_datetime_or_none(columns["shelved_us"]),
            }
        )


class Stay(BaseModel):
    """A stay: one patient's period of monitoring."""

    id: str = Field(description="The stay's id.")
    bed: str = Field(description="The bed that the patient is in, or was in last.")
    label: str | None = Field(description="A pseudonym for the patient. Null if none was given.")
    start: datetime = Field(description="When the stay began.")
    end: datetime | None = Field(description="When the stay ended. Null while it is current.")
    latest: datetime | None = Field(description="The time of the stay's newest sample. Null if it has no data.")
    admitted: bool = Field(description="Whether someone admitted the patient. False if data alone opened the stay.")
    provisional: bool = Field(
        description="Whether data opened the stay after an hour with no data. "
        "The patient may then be the same as in the bed's previous stay."
    )
    simulated: bool = Field(description="Whether the stay's data is simulated, and not from a patient.")

    @classmethod
    def from_row(cls, row: _Row) -> Self:
        """Convert a `StayRow`."""
        columns = row._mapping
        return cls.model_validate(
            {
                **columns,
                "start": to_datetime(columns["start_us"]),
                "end": to_datetime_or_none(columns["ended_us"]),
                "latest": to_datetime_or_none(columns["latest_us"]),
                "provisional": columns["follows"] is not None,
            }
        )


def window_document(row: Mapping[str, Any], stay_start_us: int) -> dict[str, Any]:
    """Return the fields of a `Window` as a dict, without the cost of validating data that we stored ourselves."""
    return {
        "time": to_datetime(row["end_us"]),
        "elapsed_s": (row["end_us"] - stay_start_us) / SECOND_US,
        "start": to_datetime(row["start_us"]),
        "stay": row["stay"],
        "beats": row["beats"],
        "repaired": row["repaired"],
        "reason": row["reason"],
        **_NULL_MEASURES,
        **row["measures"],
    }


def json_bytes(document: object) -> bytes:
    """Serialize to the same JSON as pydantic would write. NaN becomes null."""
    return orjson.dumps(document, BaseModel.model_dump, orjson.OPT_UTC_Z | orjson.OPT_SERIALIZE_NUMPY)


def _alert_state(columns: Mapping[str, object]) -> AlertState:
    if columns["ended_us"] is not None:
        return "ended"
    if columns["shelved_us"] is not None:
        return "shelved"
    if columns["acknowledged_us"] is not None:
        return "acknowledged"
    return "active"


def _require_iso_text(value: object) -> str:
    # pydantic would also accept a number, and guess whether it counts seconds or milliseconds.
    if not isinstance(value, str) or not re.match(r"\d{4}-", value):
        raise ValueError("Write an ISO 8601 time with its zone, such as 2026-01-05T08:00:00Z")
    # In a query, the unescaped plus sign of a UTC offset arrives as a space.
    return re.sub(r"(T[\d:.]+) (\d\d:?\d\d)$", r"\1+\2", value)


def _check_year(time: datetime) -> datetime:
    if not _MIN_TIME <= time < _MAX_TIME:
        raise ValueError(f"The year must be from {_MIN_TIME.year} to {_MAX_TIME.year - 1}")
    return time


def _check_not_future(time: datetime) -> datetime:
    if time > datetime.now(UTC) + _MAX_CLOCK_SKEW:
        raise ValueError("The time lies in the future")
    return time


# A time that a caller sends, in ISO 8601 with a zone.
Timestamp = Annotated[AwareDatetime, BeforeValidator(_require_iso_text), AfterValidator(_check_year)]
PastTimestamp = Annotated[Timestamp, AfterValidator(_check_not_future)]
