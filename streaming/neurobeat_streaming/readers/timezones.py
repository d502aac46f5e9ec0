"""Turns the wall-clock times in files into microseconds since 1970 in UTC."""

from datetime import UTC, datetime, timedelta, tzinfo

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.options import ReadOptions, zone_of

YEARS = range(1800, 3000)
DAY_US = 86_400 * SECOND_US
EXCEL_1970 = 25_569  # As a serial day.
UNIX_TIMES_S = (6e8, 4e9)  # From 1989 to 2096.
TIME_UNITS_US = {
    r"s|secs?|seconds?": 1e6,
    r"ms|msecs?|millis|milliseconds?": 1e3,
    r"[uμ]s|usecs?|micros|microseconds?": 1.0,
    r"ns|nanoseconds?": 1e-3,
    r"mins?|minutes?": 6e7,
    r"h|hrs|hours?": 36e8,
    r"days?": float(DAY_US),
}
UTC_NOTE = "Its times name no zone and were taken as UTC. Use --timezone if they are local."
CHANGE_NOTE = (
    "Its start falls in a clock change, and was taken as before the change unless another file shows otherwise."
)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SLACK_US = 2 * SECOND_US


def epoch_us(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def moment_of(time_us: float) -> datetime:
    return _EPOCH + timedelta(microseconds=time_us)


EARLIEST_US, LATEST_US = (epoch_us(datetime(year, 1, 1, tzinfo=UTC)) for year in (YEARS.start, YEARS.stop))


def is_time(time_us: float) -> bool:
    """Whether it lies in YEARS, with room for any zone."""
    return EARLIEST_US + 7 * DAY_US <= time_us <= LATEST_US - 7 * DAY_US


def start_of(wall_clock: datetime, options: ReadOptions) -> tuple[int, list[str]]:
    """The moment that a clock in the chosen zone showed this time, and notes on what was assumed."""
    first, second = _readings(wall_clock, zone_of(options))
    return first, [CHANGE_NOTE] if first != second else zone_notes(options)


def zone_notes(options: ReadOptions) -> list[str]:
    return [] if options.timezone else [UTC_NOTE]


def utc_us(wall_us: int, zone: tzinfo, not_before_us: int = EARLIEST_US) -> int:
    """A time that the clock showed twice is the first, unless that is ruled out by what came before."""
    first, second = _readings(moment_of(wall_us), zone)
    return second if first < not_before_us - _SLACK_US <= second else first


def repeat_us(time_us: int | None, zone: tzinfo) -> int:
    """How much later the clock showed this moment's time again. Nearly always 0."""
    # A file of that hour may start just before it, by rounding or by a trend's period.
    near_us = () if time_us is None else (time_us, time_us + 61 * SECOND_US)
    return max((_readings(moment_of(at_us).astimezone(zone), zone)[1] - at_us for at_us in near_us), default=0)


def is_repeat(start_us: int, fold_us: int, after_us: int | None) -> bool:
    """Whether a file that starts in a repeated hour must be in the second, to follow data that ends at `after_us`."""
    return after_us is not None and start_us + fold_us / 2 < after_us <= start_us + fold_us * 1.5


def _readings(wall_clock: datetime, zone: tzinfo) -> tuple[int, int]:
    return epoch_us(wall_clock.replace(tzinfo=zone, fold=0)), epoch_us(wall_clock.replace(tzinfo=zone, fold=1))
