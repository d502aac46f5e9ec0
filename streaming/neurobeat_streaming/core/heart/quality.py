"""Grades the signal from each beat to the next, and second by second where there are none.

Adds up how long the signal had each grade.

Looks for a pacemaker's spike at the start of each beat.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.fiducial import MARGIN
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.types import (
    ABSENT,
    AFTER_SPIKE,
    BEAT,
    CLIPPED,
    ERROR_SHIFT,
    ERROR_UNIT_MS,
    FLAT,
    GOOD,
    GRADE,
    GRADES,
    GRID_HZ,
    LARGEST_ERROR,
    LONGEST_INTERVAL_US,
    MISSING,
    NOISY,
    ODD_SHAPE,
    RAILED,
    SPIKE,
    STEP_US,
    STILL,
    TIME_US,
    TRAITS,
    UNLINKED,
    Codes,
    Decided,
    Indices,
    Marks,
    Mask,
    Singles,
)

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


LASTING_US = 5 * SECOND_US


@saved(name="Usage")
@dataclass
class Usage:
    totals_us: Indices = field(default_factory=lambda: np.zeros(len(GRADES), np.int64))
    counted_us: int | None = None
    until_us: int = 0
    grade: int = FLAT
    good_until_us: int | None = None

    @property
    def seconds(self) -> dict[str, float]:
        totals_us = self.totals_us.copy()
        if self.counted_us is not None:
            totals_us[self.grade] += max(self.until_us - self.counted_us, 0)
        return dict(zip(GRADES, (totals_us / SECOND_US).tolist(), strict=True))

    @property
    def lasting_fault(self) -> str | None:
        """The grade of the signal, if it has been poor for more than a moment."""
        if self.grade == GOOD or not self.totals_us.any():
            return None
        if self.good_until_us is not None and self.until_us - self.good_until_us < LASTING_US:
            return None
        return GRADES[self.grade]

    def push(self, decided: Decided, start_us: int) -> None:
        self.until_us = decided.until_us or 0
        if len(decided.marks):
            counted_us = start_us if self.counted_us is None else self.counted_us
            self.counted_us, self.grade, last_good = _count(decided.marks, counted_us, self.totals_us)
            if last_good >= 0:
                self.good_until_us = int(decided.marks[last_good, TIME_US])


@kernel
def _count(marks: Marks, counted_us: int, totals_us: Indices) -> tuple[int, int, int]:
    last_good = -1
    for row in range(len(marks)):
        totals_us[marks[row, GRADE]] += max(marks[row, TIME_US] - counted_us, 0)
        counted_us = marks[row, TIME_US]
        if marks[row, GRADE] == GOOD and marks[row, TRAITS] & BEAT:
            last_good = row
    return counted_us, marks[-1, GRADE], last_good


BEFORE, AFTER, PAD = 32, 8, 10
# The curvature of a peak at one sample over that at two. The grid's filter gives 0.47 for a pure spike.
NARROW, NARROWEST = 0.405, 0.45


@kernel
def follow_spikes(signal: Singles, flags: Codes, beats: Indices) -> Mask:
    paced = np.zeros(len(beats), np.bool_)
    for k in range(len(beats)):
        for lead in range(len(signal)):
            paced[k] |= _follows_spike(signal[lead, beats[k] - BEFORE - PAD :])
            for i in range(beats[k] - BEFORE, beats[k] + AFTER):
                paced[k] |= flags[lead, np.uint64(i)] & SPIKE > 0
    return paced


@inner
def _follows_spike(x: Singles) -> bool:
    """A spike that the recorder has blurred is still narrow, rises out of quiet, and has the complex to come."""
    at, sharpest = PAD, 0.0
    for i in range(PAD, PAD + BEFORE + AFTER):
        curvature = abs(2 * x[i] - x[i - 1] - x[i + 1])
        if curvature > sharpest:
            at, sharpest = i, curvature
    wider = abs(2 * x[at] - x[at - 2] - x[at + 2])
    if sharpest <= NARROW * wider:
        return False
    own, earlier, later = 0.0, 0.0, 0.0
    for lag in range(-8, 20):
        slope = abs(x[at + lag + 1] - x[at + lag - 1])
        earlier += slope * (lag < -3) / 5
        own += slope * (abs(lag) <= 2) / 5
        later += slope * (lag >= 9) / 11
    stands_apart = sharpest > NARROWEST * wider and at <= PAD + BEFORE - 4
    return earlier < 0.15 * own and (later > 0.2 * own or stands_apart)
