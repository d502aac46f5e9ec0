"""What a file may not say for itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from neurobeat_streaming.readers.errors import ReadError, quoted


@dataclass(frozen=True)
class ReadOptions:
    """The flags --rate and --timezone. Raises ReadError for a value that no file could use."""

    rate_hz: float | None = None
    timezone: str | None = None
    dates: str | None = None
    channels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0 < self.rate_hz < math.inf:
            raise ReadError(f"--rate cannot be {self.rate_hz:g}. Give the samples per second, such as --rate 250.")
        zone_of(self)


def zone_of(options: ReadOptions) -> tzinfo:
    try:
        return ZoneInfo(options.timezone) if options.timezone else UTC
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise ReadError(
            f"--timezone {quoted(str(options.timezone))} is not a known zone. Use a name such as Europe/Lisbon or UTC."
        ) from error
