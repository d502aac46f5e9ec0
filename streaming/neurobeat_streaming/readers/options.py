"""What a file may not say for itself."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from neurobeat_streaming.core.channels import ChannelError, channel_name, split_label, unit_factor
from neurobeat_streaming.readers.errors import ReadError, quoted

DATES_ADVICE = "Give --dates day-first or --dates month-first, or year-first for yy-mm-dd."


@dataclass(frozen=True)
class ReadOptions:
    """The flags --rate, --timezone, --dates, --channel and --unit. Raises ReadError for a value that no file could use.

    `channels` and `units` are keyed by a file's own labels, in any letter case, with or without their unit.
    """

    rate_hz: float | None = None
    timezone: str | None = None
    dates: str | None = None
    channels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0 < self.rate_hz < math.inf:
            raise ReadError(f"--rate cannot be {self.rate_hz:g}. Give the samples per second, such as --rate 250.")
        if self.dates not in (None, "day-first", "month-first", "year-first"):
            raise ReadError(f"--dates cannot be {quoted(str(self.dates))}. {DATES_ADVICE}")
        zone_of(self)
        for label in self.channels:
            self._check_name(label)
        for label, unit in self.units.items():
            self._check_unit(label, unit)

    def name_for(self, label: str) -> str | None:
        """The channel that --channel makes of this label. Empty if the signal is to be left out."""
        name = _looked_up(self.channels, label)
        return channel_name(name) if name else name

    def unit_for(self, label: str) -> str | None:
        return _looked_up(self.units, label)

    def _check_name(self, label: str) -> None:
        try:
            self.name_for(label)
        except ChannelError as error:
            raise ReadError(f"--channel {quoted(label)}: {error}") from error

    def _check_unit(self, label: str, unit: str) -> None:
        if not unit.strip():
            raise ReadError(f"--unit {quoted(label)} names no unit. Write it as LABEL=UNIT, such as P2=kPa.")
        try:
            name = self.name_for(label) or channel_name(split_label(label)[0])
        except ChannelError:
            return
        try:
            unit_factor(name, unit)
        except ChannelError as error:
            raise ReadError(f"--unit {quoted(label)}: {error}") from error


def label_key(label: str) -> str:
    """The same for two spellings of one label."""
    return re.sub(r"[\s_]+", " ", split_label(label)[0].casefold()).strip()


def _looked_up(mapping: Mapping[str, str], label: str) -> str | None:
    if label in mapping:
        return mapping[label]
    return next((value for key, value in mapping.items() if label_key(key) == label_key(label)), None)


def zone_of(options: ReadOptions) -> tzinfo:
    try:
        return ZoneInfo(options.timezone) if options.timezone else UTC
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise ReadError(
            f"--timezone {quoted(str(options.timezone))} is not a known zone. Use a name such as Europe/Lisbon or UTC."
        ) from error
