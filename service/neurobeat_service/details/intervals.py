"""Puts a window's series together again from the stored beats, with the code that first made it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection

from neurobeat_service.details.documents import WindowIntervals
from neurobeat_service.store import series
from neurobeat_streaming.core.chunks import SECOND_US, Times
from neurobeat_streaming.core.heart import STATUSES, HeartSettings
from neurobeat_streaming.core.heart.bridging import ELAPSED_US, END_US, RR_US, STATUS, Series, next_columns
from neurobeat_streaming.core.heart.events import FIRST, NORMAL, POOR_SIGNAL
from neurobeat_streaming.core.heart.paper_rules import interpolated, outside_mad, outside_median_sd

_LONGEST_GAP_US = round(HeartSettings().longest_gap_s * SECOND_US)
# A window can start or end inside a bridged gap, and a bridge depends on the intervals at both of its ends.
_MARGIN_US = 2 * _LONGEST_GAP_US


def intervals_of(connection: Connection, window: Any, repair_rule: str) -> WindowIntervals | None:
    """None if the store does not have all of the window's beats."""
    span = series.Span(window.start_us - _MARGIN_US, window.end_us + _MARGIN_US)
    columns, ends_us = _bridged(series.beats_in(connection, window.stay, span))
    within = (ends_us > window.start_us) & (ends_us <= window.end_us)
    if np.count_nonzero(within) != window.beats:
        return None
    rr_ms, status = columns[RR_US, within] / 1000, columns[STATUS, within]
    repaired = status != NORMAL if repair_rule == "pattern" else status == POOR_SIGNAL
    if repair_rule == "mad":
        repaired |= outside_mad(rr_ms)
        rr_ms = interpolated(rr_ms, repaired)
    elif repair_rule == "median_sd":
        repaired |= outside_median_sd(rr_ms)
    return WindowIntervals(
        elapsed_s=((ends_us[within] - window.start_us) / SECOND_US).tolist(),
        rr_ms=rr_ms.tolist(),
        status=[STATUSES[code] for code in status.tolist()],
        repaired=repaired.tolist(),
        volatility_ms=[None] * window.beats,
    )


def _bridged(beats: Sequence[Any]) -> tuple[Series, Times]:
    times_us = np.array([beat.time_us for beat in beats], np.int64)
    values = np.array([beat.modelled_ms for beat in beats], np.float64).reshape(-1, 1)
    status = np.array([STATUSES.index(beat.status) for beat in beats], np.uint8)
    status[:1] = FIRST
    done, cursor = 0, np.zeros(3, np.int64)
    runs, ends_us = [np.zeros((3, 0), np.int32)], [np.zeros(0, np.int64)]
    while done < len(beats):
        done, run, restarts = next_columns(times_us, values, status, 0, done, _LONGEST_GAP_US, cursor)
        if not restarts:
            elapsed_us = np.cumsum(run[ELAPSED_US], dtype=np.int64)
            runs.append(run)
            ends_us.append(cursor[END_US] - elapsed_us[-1:] + elapsed_us)
    return np.hstack(runs), np.hstack(ends_us)
