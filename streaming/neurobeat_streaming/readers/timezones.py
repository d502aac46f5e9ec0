"""Time zone conversion, from the wall-clock times in files to microseconds since 1970 in UTC.

When the clocks go back, an hour is shown twice. As in Python's `datetime`, these are its first and second fold.
A wall-clock time in microseconds (`wall_us`) is counted from 1970 as if its zone were UTC.
"""

from datetime import UTC, datetime, timedelta, tzinfo

from neurobeat_streaming.core.chunks import DAY_US, HOUR_US, MINUTE_US, SECOND_US
from neurobeat_streaming.readers.options import ReadOptions, resolve_timezone

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)

VALID_YEARS = range(1800, 3000)
EARLIEST_US = (datetime(VALID_YEARS.start, 1, 1, tzinfo=UTC) - _UNIX_EPOCH) // _MICROSECOND
LATEST_US = (datetime(VALID_YEARS.stop, 1, 1, tzinfo=UTC) - _UNIX_EPOCH) // _MICROSECOND
EXCEL_SERIAL_1970 = 25_569  # 1 January 1970 as an Excel serial date.
UNIX_TIME_RANGE_S = (6e8, 4e9)  # From 1989 to 2096.
# For each unit of time, a regular expression for its spellings, and its length.
TIME_UNITS_US = {
    r"s|secs?|seconds?": float(SECOND_US),
    r"ms|msecs?|millis|milliseconds?": 1e3,
    r"[uμ]s|usecs?|micros|microseconds?": 1.0,
    r"ns|nanoseconds?": 1e-3,
    r"mins?|minutes?": float(MINUTE_US),
    r"h|hrs|hours?": float(HOUR_US),
    r"days?": float(DAY_US),
}
UTC_NOTE = "Its times name no zone and were taken as UTC. Use --timezone if they are local."
CLOCK_CHANGE_NOTE = (
    "Its start falls in a clock change, and was taken as before the change unless another file shows otherwise."
)

_ORDER_TOLERANCE_US = 2 * SECOND_US
_ZONE_MARGIN_US = 7 * DAY_US
# A file of the repeated hour may start this long before it, because of rounding or a trend's sample period.
_EARLY_START_US = 61 * SECOND_US


def datetime_to_us(moment: datetime) -> int:
    """Convert an aware datetime to microseconds since 1970."""
    return (moment - _UNIX_EPOCH) // _MICROSECOND


def us_to_datetime(time_us: float) -> datetime:
    """Convert microseconds since 1970 to a datetime in UTC."""
    return _UNIX_EPOCH + timedelta(microseconds=time_us)


def is_valid_time(time_us: float) -> bool:
    """Return whether a time lies in `VALID_YEARS`, with a margin for the offset of any zone."""
    return EARLIEST_US + _ZONE_MARGIN_US <= time_us <= LATEST_US - _ZONE_MARGIN_US


def localize_start(wall_clock: datetime, options: ReadOptions) -> tuple[int, list[str]]:
    """Convert a file's wall-clock start to UTC, and return it with notes on what was assumed."""
    first_us, second_us = both_folds_us(wall_clock, resolve_timezone(options))
    notes = [CLOCK_CHANGE_NOTE] if first_us != second_us else zone_notes(options)
    return first_us, notes


def zone_notes(options: ReadOptions) -> list[str]:
    """Return a note that UTC was assumed, unless the options name a zone."""
    return [] if options.timezone else [UTC_NOTE]


def wall_to_utc_us(wall_us: int, zone: tzinfo, not_before_us: int = EARLIEST_US) -> int:
    """Convert a wall-clock time to UTC. A repeated time is the first fold, unless `not_before_us` rules that out."""
    first_us, second_us = both_folds_us(us_to_datetime(wall_us), zone)
    return second_us if first_us < not_before_us - _ORDER_TOLERANCE_US <= second_us else first_us


def fold_offset_us(time_us: int | None, zone: tzinfo) -> int:
    """Return how much later the wall clock shows this time again, which is 0 except at a clock change."""
    if time_us is None:
        return 0
    offsets_us = []
    for probe_us in (time_us, time_us + _EARLY_START_US):
        _, second_us = both_folds_us(us_to_datetime(probe_us).astimezone(zone), zone)
        offsets_us.append(second_us - probe_us)
    return max(offsets_us)


def is_second_fold(start_us: int, fold_us: int, after_us: int | None) -> bool:
    """Return whether a file must start in the second fold, in order to follow data that ends at `after_us`."""
    return after_us is not None and start_us + fold_us / 2 < after_us <= start_us + fold_us * 1.5


def both_folds_us(wall_clock: datetime, zone: tzinfo) -> tuple[int, int]:
    """Convert a wall-clock time to UTC with fold 0 and with fold 1. They are equal except at a clock change."""
    return datetime_to_us(wall_clock.replace(tzinfo=zone, fold=0)), datetime_to_us(
        wall_clock.replace(tzinfo=zone, fold=1)
    )
