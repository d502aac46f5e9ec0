"""How a site's files and feeds are to be understood."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BaseModel, Field

if TYPE_CHECKING:
    from neurobeat_streaming.readers import ReadOptions

DateOrder = Literal["day-first", "month-first"]


class ReadingSettings(BaseModel):
    """`channels` and `units` are keyed by the site's own labels."""

    rate: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    timezone: str | None = None
    dates: DateOrder | None = None
    channels: dict[str, str] = {}
    units: dict[str, str] = {}

    def read_options(self) -> "ReadOptions":
        from neurobeat_streaming.readers import ReadOptions

        return ReadOptions(self.rate, self.timezone, self.dates, self.channels, self.units)
