"""How a site's files and feeds are to be understood."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationInfo, field_validator

if TYPE_CHECKING:
    from neurobeat_streaming.readers import ReadOptions

DateOrder = Literal["day-first", "month-first", "year-first"]


class ReadingSettings(BaseModel):
    """`channels` and `units` are keyed by the site's own labels."""

    rate: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    timezone: str | None = None
    dates: DateOrder | None = None
    channels: dict[str, str] = {}
    units: dict[str, str] = {}

    @field_validator("timezone", "channels", "units")
    @classmethod
    def _is_usable(cls, value: Any, info: ValidationInfo) -> Any:
        """A service must fail at its start, and not at its first file."""
        if value:
            from neurobeat_streaming.readers import ReadError, ReadOptions

            try:
                ReadOptions(**{"channels": info.data.get("channels", {}), str(info.field_name): value})
            except ReadError as error:
                raise ValueError(str(error).rstrip(".")) from None
        return value

    def read_options(self) -> "ReadOptions":
        from neurobeat_streaming.readers import ReadOptions

        return ReadOptions(self.rate, self.timezone, self.dates, self.channels, self.units)
