"""Turns the wall-clock times in files into microseconds since 1970 in UTC."""

from datetime import UTC, datetime, timedelta

from neurobeat_streaming.readers.options import ReadOptions, zone_of

YEARS = range(1800, 3000)
UTC_NOTE = "Its times name no zone and were taken as UTC. Use --timezone if they are local."

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def epoch_us(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def start_of(wall_clock: datetime, options: ReadOptions) -> tuple[int, list[str]]:
    """The moment that a clock in the chosen zone showed this time, and notes on what was assumed."""
    first, second = (epoch_us(wall_clock.replace(tzinfo=zone_of(options), fold=fold)) for fold in (0, 1))
    if first != second:
        return first, [f"Its start falls in a clock change in {options.timezone}, and was taken as before the change."]
    return first, [] if options.timezone else [UTC_NOTE]
