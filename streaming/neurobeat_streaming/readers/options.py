"""`ReadOptions`: the sample rate, time zone, date order, channel names and units that a file may not state."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from neurobeat_streaming.core.channels import ChannelError, channel_name, split_label, unit_factor
from neurobeat_streaming.readers.errors import ReadError, quote_text

DATES_ADVICE = "Give --dates day-first or --dates month-first, or year-first for yy-mm-dd."


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading files, given by the flags --rate, --timezone, --dates, --channel and --unit.

    The keys of `channels` and `units` are the file's own labels, in any letter case, with or without their unit.
    The constructor raises ReadError for a value that no file could use.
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
            raise ReadError(f"--dates cannot be {quote_text(str(self.dates))}. {DATES_ADVICE}")
        resolve_timezone(self)  # Raises for an unknown zone.
        for label in self.channels:
            self._check_name(label)
        for label, unit in self.units.items():
            self._check_unit(label, unit)

    def name_for(self, label: str) -> str | None:
        """Return the channel that --channel maps a label to, or None. An empty name means "leave it out"."""
        name = _look_up_label(self.channels, label)
        return channel_name(name) if name else name

    def unit_for(self, label: str) -> str | None:
        """Return the unit that --unit gives for a label, or None."""
        return _look_up_label(self.units, label)

    def _check_name(self, label: str) -> None:
        try:
            self.name_for(label)
        except ChannelError as error:
            raise ReadError(f"--channel {quote_text(label)}: {error}") from error

    def _check_unit(self, label: str, unit: str) -> None:
        if not unit.strip():
            raise ReadError(f"--unit {quote_text(label)} names no unit. Write it as LABEL=UNIT, such as P2=kPa.")
        try:
            name = self.name_for(label) or channel_name(split_label(label)[0])
        except ChannelError:
            return  # The label names no channel, so there is nothing to check the unit against.
        try:
            unit_factor(name, unit)
        except ChannelError as error:
            raise ReadError(f"--unit {quote_text(label)}: {error}") from error


def resolve_timezone(options: ReadOptions) -> tzinfo:
    """Return the time zone that the options name, or UTC if they name none."""
    try:
        return ZoneInfo(options.timezone) if options.timezone else UTC
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise ReadError(
            f"--timezone {quote_text(str(options.timezone))} is not a known zone. "
            "Use a name such as Europe/Lisbon or UTC."
        ) from error


def label_key(label: str) -> str:
    """Normalise a label for comparison: drop its unit, fold its case, and treat underscores as spaces."""
    return re.sub(r"[\s_]+", " ", split_label(label)[0].casefold()).strip()


def _look_up_label(mapping: Mapping[str, str], label: str) -> str | None:
    """Look a label up by its exact spelling, and then by its normalised one."""
    if label in mapping:
        return mapping[label]
    return next((value for key, value in mapping.items() if label_key(key) == label_key(label)), None)
