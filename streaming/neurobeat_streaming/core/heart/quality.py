"""Grades the signal from each beat to the next, and second by second where there are none."""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.grid import (
    ABSENT,
    GRID_HZ,
    RAILED,
    STEP_US,
    STILL,
    Codes,
    Indices,
    Mask,
    Singles,
)
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.marks import (
    AFTER_SPIKE,
    BEAT,
    CLIPPED,
    ERROR_SHIFT,
    ERROR_UNIT_MS,
    FLAT,
    GOOD,
    GRADE,
    LARGEST_ERROR,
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
SURE_ODDS_IF_ODD = 4.0
FLAT_SHARE = 0.1  # of the last sure beat's envelope

_LAST_BEAT, _LAST_US, _LAST_GRADE, _SILENT_GRADE = range(4)
_NO_BEAT_YET = -1


def new_record() -> Indices:
    return np.array([0, -CLOSEST_US, _NO_BEAT_YET, GOOD])


@kernel
def mark_beats(beats: Indices, odds: Singles, offsets: Floats, errors: Floats, after_spike: Mask) -> Marks:
    """Marks timed from the grid's start, each graded by its own beat alone."""
    marks = np.empty((len(beats), 3), np.int64)
    for k in range(len(beats)):
        error_units, sure_odds, shape = errors[k] * STEP_US / 1000 / ERROR_UNIT_MS, SURE_ODDS_IF_ODD, ODD_SHAPE
        if not math.isnan(error_units):
            sure_odds, shape = SURE_ODDS, int(min(error_units + 0.5, LARGEST_ERROR)) << ERROR_SHIFT
        marks[k, TIME_US] = max(beats[k] * STEP_US + round(offsets[k] * STEP_US), 0)
        marks[k, GRADE] = GOOD if odds[k] > sure_odds else NOISY
        marks[k, TRAITS] = BEAT | shape | AFTER_SPIKE * after_spike[k]
    return marks


@kernel
def grade(
    envelope: Singles,
    flags: Codes,
    origin: int,
    first: int,
    stop: int,
    beats: Indices,
    beat_marks: Marks,
    heights: Floats,
    record: Indices,
) -> Marks:
    """All the marks from column `first` to `stop`. Column 0 has the grid index `origin`."""
    marks = np.empty((len(beats) + (stop - first) // GRID_HZ + 2, 3), np.int64)
    count, second = 0, first + -(origin + first) % GRID_HZ
    for k in range(len(beats) + 1):
        while second < (beats[k] if k < len(beats) else stop):
            if (origin + second - record[_LAST_BEAT]) * STEP_US > LONGEST_INTERVAL_US:
                record[_SILENT_GRADE] = marks[count, GRADE] = _grade_silence(envelope, flags, second, heights)
                marks[count, TIME_US], marks[count, TRAITS] = (origin + second - MARGIN) * STEP_US, 0
                count += 1
            second += GRID_HZ
        if k < len(beats):
            _grade_interval(flags, origin, beats[k], beat_marks[k], record, marks[count])
            count += 1
            if beat_marks[k, GRADE] == GOOD:
                for lead in range(len(heights)):
                    heights[lead] = envelope[lead, beats[k]]
    return marks[:count]


@inner
def _grade_interval(flags: Codes, origin: int, beat: int, own: Indices, record: Indices, mark: Indices) -> None:
    """An interval is good if both of its beats are sure and some lead is whole between them."""
    quality = record[_SILENT_GRADE]
    if quality == GOOD:
        quality = _grade_faults(flags, record[_LAST_BEAT] - origin, beat)
    mark[GRADE] = max(quality, own[GRADE], record[_LAST_GRADE])
    mark[TRAITS] = own[TRAITS] | UNLINKED * (record[_LAST_GRADE] == _NO_BEAT_YET)
    mark[TIME_US] = record[_LAST_US] = max(own[TIME_US], record[_LAST_US] + CLOSEST_US)
    record[_LAST_BEAT], record[_LAST_GRADE], record[_SILENT_GRADE] = origin + beat, own[GRADE], GOOD


@inner
def _grade_faults(flags: Codes, first: int, stop: int) -> int:
    """The best lead decides, since one is enough."""
    best = MISSING
    for lead in range(len(flags)):
        best = min(best, _grade_of(_all_flags(flags, lead, first, stop)))
    return best


@inner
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


@inner
def _grade_of(bits: int) -> int:
    return MISSING if bits & ABSENT else FLAT if bits & STILL else CLIPPED if bits & RAILED else GOOD


@inner
def _all_flags(flags: Codes, lead: int, first: int, stop: int) -> int:
    bits = 0
    for i in range(first, stop):
        bits |= flags[lead, np.uint64(i)]
    return bits
