"""Time conversions between microseconds since 1970, which the signal code uses, and datetimes and text."""

import time
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from neurobeat_service.errors import UserError

_TIME_ZERO = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def now_us() -> int:
    """Return the wall-clock time, in microseconds since 1970."""
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    """Convert a datetime that has a time zone to microseconds since 1970."""
    return (moment - _TIME_ZERO) // _MICROSECOND


def to_datetime(time_us: int) -> datetime:
    """Convert microseconds since 1970 to a datetime in UTC."""
    return _TIME_ZERO + time_us * _MICROSECOND


def to_datetime_or_none(time_us: int | None) -> datetime | None:
    """Convert as `to_datetime` does, but return None for None."""
    return None if time_us is None else to_datetime(time_us)


def to_iso(time_us: int) -> str:
    """Format a time as ISO 8601 in UTC, such as `2026-01-05T08:00:00Z`."""
    return to_datetime(time_us).isoformat().replace("+00:00", "Z")


def parse_timezone(name: str | None) -> tzinfo:
    """Look up a time zone by its IANA name. No name means UTC."""
    try:
        return ZoneInfo(name) if name else UTC
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise UserError(f"{name!r} is not a known time zone. Use a name such as Europe/Lisbon or UTC.") from None


def format_duration(seconds: float) -> str:
    """Format a duration, such as `5 min 20 s` or `2 h 5 min`. From one hour up, the seconds are left out."""
    total_minutes, rest_s = divmod(round(seconds), 60)
    hours, minutes = divmod(total_minutes, 60)
    parts = [(hours, "h"), (minutes, "min")]
    if total_minutes < 60:
        parts.append((rest_s, "s"))
    return " ".join(f"{count} {unit}" for count, unit in parts if count) or "0 s"
