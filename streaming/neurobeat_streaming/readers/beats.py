"""The part of a file that holds beats, whatever its format."""

from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, Floats
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.source import LONGEST_DAYS, LONGEST_US, Part

USUAL_RR_S = (0.18, 3.0)

_MOST_BEATS_A_SECOND = 100


def beat_part(path: Path, times_s: Floats) -> Part:
    """Beats at these times from the file's start, each once. The last beat is the part's last microsecond."""
    if not 0 <= times_s.min() <= times_s.max() <= LONGEST_US / SECOND_US:
        raise refusal(path, f"its beats do not lie within {LONGEST_DAYS} days of its start. Check its times and units.")
    times_us = np.sort(np.rint(times_s * SECOND_US).astype(np.int64))
    beats = BeatTimes(times_us[np.append(True, np.diff(times_us) > 0)])
    crowd = np.searchsorted(beats.times_us, beats.times_us + SECOND_US) - np.arange(len(beats))
    if crowd.max() > _MOST_BEATS_A_SECOND:
        at_s = beats.times_us[crowd.argmax()] / SECOND_US
        raise refusal(path, f"it has {crowd.max()} beats in the second after {at_s:g} s. Check its times and units.")

    def read(from_us: int, to_us: int) -> list[Chunk]:
        first, stop = beats.count_before(from_us), beats.count_before(to_us)
        return [beats.cut(first, stop)] if first < stop else []

    return Part(0, beats.end_us, {BeatTimes.channel: float(crowd.max())}, read)
