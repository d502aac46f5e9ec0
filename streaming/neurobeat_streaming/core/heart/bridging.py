"""Makes one unbroken series of the intervals, with short gaps bridged by a straight line."""

import math

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats, Times
from neurobeat_streaming.core.heart.events import FIRST, POOR_SIGNAL
from neurobeat_streaming.core.heart.grid import Codes, Indices
from neurobeat_streaming.core.heart.kernels import inner, kernel

# A series has a column for each interval, and these rows. All are small enough for 32 bits.
Series = NDArray[np.int32]
RR_US, ELAPSED_US, STATUS = range(3)

# A cursor holds the end of the series, the end of any gap that follows it, and its last interval, or 0.
END_US, _GAP_END_US, _LAST_RR_US = range(3)

SHORTEST_BRIDGING_US = 200_000
BATCH = 4096


@kernel
def next_columns(
    times_us: Times, values: Floats, status: Codes, column: int, first: int, longest_gap_us: int, cursor: Indices
) -> tuple[int, Series, bool]:
    """The row at which it stopped, the new columns, and whether a long gap restarts the series there."""
    room = min(len(times_us) - first, BATCH)
    series = np.empty((3, room + longest_gap_us // SHORTEST_BRIDGING_US + 2), np.int32)
    count = 0
    for row in range(first, len(times_us)):
        is_gap_long = cursor[_GAP_END_US] - cursor[END_US] > longest_gap_us
        if status[row] == FIRST or status[row] == POOR_SIGNAL:
            cursor[_GAP_END_US] = times_us[row]
            if cursor[_LAST_RR_US] == 0:
                cursor[END_US] = times_us[row]
        elif count >= room or (is_gap_long and count):
            return row, series[:, :count], False
        elif is_gap_long:
            cursor[END_US], cursor[_LAST_RR_US] = cursor[_GAP_END_US], 0
            return row, series[:, :count], True
        elif not math.isnan(values[row, column]):
            rr_us = max(round(values[row, column] * 1000), 1)
            count += _bridge(series[:, count:], rr_us, cursor)
            series[RR_US, count], series[STATUS, count] = rr_us, status[row]
            series[ELAPSED_US, count] = times_us[row] - cursor[_GAP_END_US]
            cursor[END_US], cursor[_GAP_END_US], cursor[_LAST_RR_US] = times_us[row], times_us[row], rr_us
            count += 1
    return len(times_us), series[:, :count], False


@inner
def _bridge(series: Series, next_rr_us: int, cursor: Indices) -> int:
    gap_us, last_rr_us = cursor[_GAP_END_US] - cursor[END_US], cursor[_LAST_RR_US]
    parts = max(round(gap_us / max((last_rr_us + next_rr_us) / 2, SHORTEST_BRIDGING_US)), 1) if gap_us else 0
    for part in range(parts):
        series[RR_US, part] = last_rr_us + (next_rr_us - last_rr_us) * (part + 1) // (parts + 1)
        series[ELAPSED_US, part] = gap_us * (part + 1) // parts - gap_us * part // parts
        series[STATUS, part] = POOR_SIGNAL
    return int(parts)
