"""Windows, trends and alerts as programs see them, alike over REST and the websocket."""

from dataclasses import fields
from datetime import datetime
from typing import Any, Literal, Self, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, create_model

from neurobeat_models import Measures
from neurobeat_service.times import to_datetime
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.fitting import WindowFit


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
    def of(cls, fit: WindowFit | Any, stay_id: str, stay_start_us: int) -> Self:
        """From a fit, or from the stored row of one."""
        return cls(
            time=to_datetime(fit.end_us),
            elapsed_s=(fit.end_us - stay_start_us) / SECOND_US,
            start=to_datetime(fit.start_us),
            stay=stay_id,
            beats=fit.beats,
            repaired=fit.repaired,
            reason=fit.reason,
            **fit.measures,
        )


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
    kind: str = Field(examples=["plateau_wave", "icp_high", "cpp_low"])
    priority: str = Field(examples=["high", "medium"])
    state: Literal["active", "acknowledged", "ended"]
    message: str
    channel: str
    value: float = Field(description="The mean that raised the alert, or that escalated it.")
    threshold: float
    duration_s: int = Field(description="For how long the threshold had to be passed.")
    onset: datetime = Field(description="When the threshold was first passed.")
    time: datetime = Field(description="When the alert was raised.")
    escalated_at: datetime | None
    confirmed_at: datetime | None = Field(description="When a plateau wave had lasted 5 min.")
    ended_at: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None

    @classmethod
    def of(cls, row: Any) -> Self:
        stored = row._mapping
        moments = {
            f"{name}_at": None if stored[f"{name}_us"] is None else to_datetime(stored[f"{name}_us"])
            for name in ("escalated", "confirmed", "ended", "acknowledged")
        }
        state = "ended" if not row.open else "acknowledged" if row.acknowledged_us else "active"
        times = {"onset": to_datetime(row.onset_us), "time": to_datetime(row.raised_us)}
        return cls.model_validate({**stored, **moments, **times, "state": state})
