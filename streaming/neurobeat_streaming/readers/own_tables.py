"""The tables that `analyze` and `export` write, apart from the trends, which are an ordinary table of signals."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.beats import beat_part
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.source import Source

_FARTHEST_S = 3e10
_BEATS = ["time", "elapsed_s", "rr_ms", "status"]
_RESULTS = (
    ["time", "elapsed_s", "beats", "d"],
    ["time", "elapsed_s", "kind", "priority"],
    ["time", "elapsed_s", "kind", "note"],
)


def is_own_beats(path: Path, headings: Sequence[str]) -> bool:
    """Refuses a table of windows, alerts or events, whose uneven rows would pass for a trend."""
    names = [heading.strip().casefold() for heading in headings]
    if names[:4] in _RESULTS:
        raise refusal(path, "it is a table of results, and no recording. Name the table of beats or of trends.")
    return names == _BEATS


def open_own_beats(path: Path, times_s: Floats, elapsed_s: Floats) -> Source:
    """By their times, since `rr_ms` was repaired. `times_s` counts from 1970, and is NaN if there is no clock."""
    if len(rows := np.flatnonzero(np.abs(elapsed_s) < _FARTHEST_S)) < 2:
        raise refusal(path, "it holds fewer than two beats. Check that it was saved whole.")
    first = rows[elapsed_s[rows].argmin()]
    has_clock = bool(abs(times_s[first]) < _FARTHEST_S)
    part = beat_part(path, elapsed_s[rows] - elapsed_s[first])
    clock_us, elapsed_us = (
        (round(times_s[first] * SECOND_US), 0) if has_clock else (None, round(elapsed_s[first] * SECOND_US))
    )
    return Source(path, "table of beats", [part], part.duration_us - 1, [], clock_us, elapsed_us)
