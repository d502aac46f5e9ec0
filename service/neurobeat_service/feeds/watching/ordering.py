"""Which of a bed's files is read next."""

import math
from contextlib import suppress
from itertools import count
from pathlib import Path

from neurobeat_service.feeds.watching.entries import Entry
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.clock import repeat_us
from neurobeat_streaming.readers.following import read_new
from neurobeat_streaming.readers.options import zone_of

_QUARTER_US = 900 * SECOND_US
# The next hour's file may start this early, by rounding or by a trend's period.
_EARLY_US = 62 * SECOND_US


def ready(active: list[Entry], now_s: float) -> list[tuple[Entry, bool]]:
    """Those that need not wait, and whether each has settled."""
    last_start_us = max((entry.record.start_us or -math.inf for entry in active), default=-math.inf)
    judged = [(entry, entry.is_settled(last_start_us, now_s)) for entry in active]
    unsettled_us = [entry.position_us or -math.inf for entry, is_settled in judged if entry.is_open and not is_settled]
    from_us = min(unsettled_us, default=math.inf)
    return [(entry, is_settled) for entry, is_settled in judged if not entry.must_wait(from_us, now_s)]


def turn_of(entry: Entry, options: ReadOptions) -> tuple[float, int, str]:
    """The furthest behind comes first, so that files with different channels of one span stay in step.

    Files that start in an hour that the clock shows twice come at its very end, one by one as they were written.
    """
    position_us, zone = entry.position_us, zone_of(options)
    if position_us and entry.record.end_us is None and (fold_us := repeat_us(position_us, zone)):
        quarters_us = count((position_us // _QUARTER_US + 1) * _QUARTER_US, _QUARTER_US)
        position_us = next(time_us for time_us in quarters_us if not repeat_us(time_us, zone)) + fold_us - _EARLY_US
    return position_us or math.inf, entry.record.modified_us, entry.record.name


def end_before(entry: Entry, entries: list[Entry], options: ReadOptions) -> int | None:
    """For a file that starts in such an hour: how far other files have brought its channels."""
    start_us = entry.record.start_us
    if start_us is None or not (fold_us := repeat_us(start_us, zone_of(options))):
        return None
    own, ends_us = _channels(entry.path, options), []
    for other in entries:
        end_us = other.record.end_us or start_us
        if other is not entry and 0 < end_us - start_us < 2 * fold_us and own & _channels(other.path, options):
            ends_us.append(end_us)
    return max(ends_us, default=None)


def _channels(path: Path, options: ReadOptions) -> set[str]:
    with suppress(ReadError):
        for progress in read_new(path, options, None, is_settled=True):
            return {chunk.channel for chunk in progress.chunks}
    return set()
