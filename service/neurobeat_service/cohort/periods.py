"""Which segments of a recording are of the day, and which of the night."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from neurobeat_service.cohort.moments import Clock
from neurobeat_service.studies.windows import values_of
from neurobeat_streaming.core.chunks import HOUR_US, SECOND_US
from neurobeat_streaming.core.fitting import WindowFit
from neurobeat_streaming.readers import ReadOptions

HOURS = {"day": (12, 18), "night": (0, 6)}
BY_CLOCK, BY_HEART_RATE = "clock", "heart rate"
# Any recording has a slowest quarter, but a short one has no night.
SHORTEST_H = 6

Members = dict[str, NDArray[np.bool_]]


def periods_of(
    segments: Sequence[WindowFit], start_us: int, clock: Clock | None, options: ReadOptions
) -> tuple[str | None, Members]:
    """How they were told apart, if they could be, and which of these valid segments each period has."""
    everything = np.ones(len(segments), bool)
    if clock:
        middles_s = (((each.start_us + each.end_us) / 2 - start_us) / SECOND_US for each in segments)
        hours = np.array([clock.later(middle_s, options) / 3600 for middle_s in middles_s])
        return BY_CLOCK, {"all": everything} | {name: (a <= hours) & (hours < b) for name, (a, b) in HOURS.items()}
    if sum(each.end_us - each.start_us for each in segments) < SHORTEST_H * HOUR_US:
        return None, {"all": everything, "day": ~everything, "night": ~everything}
    rr_ms, beats = np.array(values_of(segments, "mean_rr_ms")), [each.beats for each in segments]
    is_slow = rr_ms > np.quantile(rr_ms, 0.75, weights=beats, method="inverted_cdf")
    return BY_HEART_RATE, {"all": everything, "day": ~is_slow, "night": is_slow}
