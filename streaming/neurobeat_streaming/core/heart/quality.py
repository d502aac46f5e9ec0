"""Grades the signal from each beat to the next, and second by second where there are none."""

import numpy as np

from neurobeat_models.compiling import compiled
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.grid import (
    ABSENT,
    GRID_HZ,
    RAILED,
    STEP_US,
    STILL,
    Codes,
    Indices,
    Singles,
)
from neurobeat_streaming.core.heart.marks import (
    BEAT,
    CLIPPED,
    FLAT,
    GOOD,
    GRADE,
    LONGEST_INTERVAL_US,
    MISSING,
    NOISY,
    ODD_SHAPE,
    TIME_US,
    TRAITS,
    UNLINKED,
    Marks,
)
from neurobeat_streaming.core.heart.timing import MARGIN

LOOK_BACK = LONGEST_INTERVAL_US // STEP_US + GRID_HZ
CLOSEST_US = 100_000
SURE_ODDS = 2.0
SURE_ODDS_IF_UNLIKE = 4.0
FLAT_SHARE = 0.1  # of the last sure beat's envelope

_LAST_BEAT, _LAST_US, _WAS_SURE, _SILENT_GRADE = range(4)
_NEVER = -1


def new_record() -> Indices:
    return np.array([0, -CLOSEST_US, _NEVER, GOOD])


@compiled
def grade(
    envelope: Singles,
    flags: Codes,
    origin: int,
    first: int,
    stop: int,
    beats: Indices,
    odds: Singles,
    offsets: Floats,
    traits: Indices,
    heights: Floats,
    record: Indices,
) -> Marks:
    """Marks for columns `first` to `stop`, timed from the grid's start. Column 0 has the grid index `origin`."""
    marks = np.empty((len(beats) + (stop - first) // GRID_HZ + 2, 3), np.int64)
    count = 0
    second = first + -(origin + first) % GRID_HZ
    for k in range(len(beats) + 1):
        beat = beats[k] if k < len(beats) else stop
        while second < beat:
            if (origin + second - record[_LAST_BEAT]) * STEP_US > LONGEST_INTERVAL_US:
                record[_SILENT_GRADE] = _grade_silence(envelope, flags, second, heights)
                count = _add(marks, count, (origin + second - MARGIN) * STEP_US, record[_SILENT_GRADE], 0, record)
            second += GRID_HZ
        if k == len(beats):
            break
        sure = odds[k] > (SURE_ODDS_IF_UNLIKE if traits[k] & ODD_SHAPE else SURE_ODDS)
        quality = record[_SILENT_GRADE]
        if quality == GOOD:
            quality = _grade_faults(flags, record[_LAST_BEAT] - origin, beat)
        if quality == GOOD and not (sure and record[_WAS_SURE]):
            quality = NOISY
        bits = traits[k] | BEAT | UNLINKED * (record[_WAS_SURE] == _NEVER)
        for lead in range(len(flags)):
            if sure:
                heights[lead] = envelope[lead, beat]
        time_us = max((origin + beat) * STEP_US + round(offsets[k] * STEP_US), record[_LAST_US] + CLOSEST_US, 0)
        count = _add(marks, count, time_us, quality, bits, record)
        record[_LAST_BEAT], record[_WAS_SURE], record[_SILENT_GRADE] = origin + beat, sure, GOOD
    return marks[:count]


@compiled
def _add(marks: Marks, count: int, time_us: int, quality: int, traits: int, record: Indices) -> int:
    marks[count, TIME_US], marks[count, GRADE], marks[count, TRAITS] = time_us, quality, traits
    record[_LAST_US] = time_us
    return count + 1


@compiled
def _grade_faults(flags: Codes, first: int, stop: int) -> int:
    """The best lead decides, since one is enough."""
    best = MISSING
    for lead in range(len(flags)):
        best = min(best, _grade_of(_all_flags(flags, lead, first, stop)))
    return best


@compiled
def _grade_silence(envelope: Singles, flags: Codes, stop: int, heights: Floats) -> int:
    best = MISSING
    for lead in range(len(flags)):
        quality = _grade_of(_all_flags(flags, lead, stop - GRID_HZ, stop))
        if quality == GOOD:
            quality = FLAT
            for i in range(stop - GRID_HZ, stop):
                if envelope[lead, i] > FLAT_SHARE * heights[lead]:
                    quality = NOISY
        best = min(best, quality)
    return best


@compiled
def _grade_of(bits: int) -> int:
    return MISSING if bits & ABSENT else FLAT if bits & STILL else CLIPPED if bits & RAILED else GOOD


@compiled
def _all_flags(flags: Codes, lead: int, first: int, stop: int) -> int:
    bits = 0
    for i in range(first, stop):
        bits |= flags[lead, np.uint64(i)]
    return bits
