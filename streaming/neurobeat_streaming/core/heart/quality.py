"""ECG signal quality: a grade for each RR interval and for each second without beats, and the total time per grade."""

import math
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.fiducial import MARGIN
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.types import (
    CLIPPED,
    FLAGS,
    FLAT,
    GOOD,
    GRADE,
    GRADES,
    GRID_HZ,
    GRID_PERIOD_US,
    IS_BEAT,
    IS_ODD_SHAPE,
    IS_PACED,
    IS_RUN_START,
    MAX_RR_US,
    MAX_TIMING_ERROR_UNITS,
    MISSING,
    NOISY,
    SAMPLE_CLIPPED,
    SAMPLE_FLAT,
    SAMPLE_MISSING,
    TIME_US,
    TIMING_ERROR_SHIFT,
    TIMING_ERROR_UNIT_MS,
    Annotations,
    Codes,
    DetectorOutput,
    Float32s,
    Indices,
    Mask,
)

LOOK_BACK = MAX_RR_US // GRID_PERIOD_US + GRID_HZ  # How many grid samples before `first` are read by `grade_signal`.

_MIN_RR_US = 100_000
_CONFIDENT_LOGIT = 2.0
_CONFIDENT_ODD_SHAPE_LOGIT = 4.0
_MAX_FLAT_SHARE = 0.1  # The envelope of a flat signal, as a share of that of the last confident beat.
_SUSTAINED_US = 5 * SECOND_US

# The indices of the grading state.
_LAST_BEAT_INDEX = 0
_LAST_BEAT_US = 1
_LAST_BEAT_GRADE = 2  # _NO_BEAT_YET before the first beat.
_GAP_GRADE = 3  # The grade of the last second without beats, or GOOD if there was none since the last beat.
_NO_BEAT_YET = -1


@saved(name="Usage")
@dataclass
class QualityTotals:
    """Adds up how long the signal has had each grade."""

    totals_us: Indices = field(default_factory=lambda: np.zeros(len(GRADES), np.int64))
    counted_us: int | None = None  # The time of the last annotation, up to which `totals_us` counts.
    until_us: int = 0  # How far the detector has come.
    grade: int = FLAT  # The grade of the last annotation.
    good_until_us: int | None = None  # The time of the last beat that was graded as good.

    @property
    def seconds(self) -> dict[str, float]:
        """The total seconds by the name of the grade. The time since the last annotation counts with its grade."""
        totals_us = self.totals_us.copy()
        if self.counted_us is not None:
            totals_us[self.grade] += max(self.until_us - self.counted_us, 0)
        return dict(zip(GRADES, (totals_us / SECOND_US).tolist(), strict=True))

    @property
    def sustained_poor_grade(self) -> str | None:
        """The name of the current grade if the signal has not been good for the last 5 s, and otherwise None."""
        if self.grade == GOOD or not self.totals_us.any():
            return None
        if self.good_until_us is not None and self.until_us - self.good_until_us < _SUSTAINED_US:
            return None
        return GRADES[self.grade]

    def push(self, output: DetectorOutput, start_us: int) -> None:
        """Count the time up to each new annotation. The first one counts from `start_us`."""
        self.until_us = output.until_us or 0
        if len(output.annotations):
            counted_us = start_us if self.counted_us is None else self.counted_us
            self.counted_us, self.grade, last_good_row = _add_durations(output.annotations, counted_us, self.totals_us)
            if last_good_row >= 0:
                self.good_until_us = int(output.annotations[last_good_row, TIME_US])


def new_grading_state() -> Indices:
    """Return the state of `grade_signal` before the first beat."""
    return np.array([0, -_MIN_RR_US, _NO_BEAT_YET, GOOD])


@kernel
def annotate_beats(beats: Indices, logits: Float32s, offsets: Floats, errors: Floats, is_paced: Mask) -> Annotations:
    """Make an annotation for each beat, timed from the grid's origin and graded only by the beat's own logit.

    `beats` holds grid indices. `offsets` and `errors` are the results of `fiducial.time_beats`.
    """
    annotations = np.empty((len(beats), 3), np.int64)
    for k in range(len(beats)):
        error_units = errors[k] * GRID_PERIOD_US / 1000 / TIMING_ERROR_UNIT_MS
        if math.isnan(error_units):
            min_logit = _CONFIDENT_ODD_SHAPE_LOGIT
            beat_flags = IS_BEAT | IS_ODD_SHAPE
        else:
            min_logit = _CONFIDENT_LOGIT
            beat_flags = IS_BEAT | (int(min(error_units + 0.5, MAX_TIMING_ERROR_UNITS)) << TIMING_ERROR_SHIFT)
        if is_paced[k]:
            beat_flags |= IS_PACED
        annotations[k, TIME_US] = max(beats[k] * GRID_PERIOD_US + round(offsets[k] * GRID_PERIOD_US), 0)
        annotations[k, GRADE] = GOOD if logits[k] > min_logit else NOISY
        annotations[k, FLAGS] = beat_flags
    return annotations


@kernel
def grade_signal(
    envelope: Float32s,
    flags: Codes,
    origin: int,
    first: int,
    stop: int,
    beats: Indices,
    beat_annotations: Annotations,
    beat_heights: Floats,
    state: Indices,
) -> Annotations:
    """Return all annotations from sample `first` to `stop`: one for each beat, and one a second in a gap without beats.

    Sample 0 has the grid index `origin`. `beat_heights` holds each lead's envelope at the last confident beat. It is
    updated in place, as is `state`.
    """
    annotations = np.empty((len(beats) + (stop - first) // GRID_HZ + 2, 3), np.int64)
    count = 0
    next_second = first + -(origin + first) % GRID_HZ  # The first sample that lies on a whole second of the grid.
    for k in range(len(beats) + 1):
        gap_stop = beats[k] if k < len(beats) else stop
        while next_second < gap_stop:
            if (origin + next_second - state[_LAST_BEAT_INDEX]) * GRID_PERIOD_US > MAX_RR_US:
                state[_GAP_GRADE] = _grade_second_without_beats(envelope, flags, next_second, beat_heights)
                annotations[count, TIME_US] = (origin + next_second - MARGIN) * GRID_PERIOD_US
                annotations[count, GRADE] = state[_GAP_GRADE]
                annotations[count, FLAGS] = 0
                count += 1
            next_second += GRID_HZ
        if k < len(beats):
            _grade_interval(flags, origin, beats[k], beat_annotations[k], state, annotations[count])
            count += 1
            if beat_annotations[k, GRADE] == GOOD:
                for lead in range(len(beat_heights)):
                    beat_heights[lead] = envelope[lead, beats[k]]
    return annotations[:count]


@inner
def _grade_interval(
    flags: Codes, origin: int, beat: int, beat_annotation: Indices, state: Indices, out: Indices
) -> None:
    """Write a beat's annotation to `out`, with the grade of the interval that ends at it.

    An interval is good if both of its beats are confident, and at least one lead has no fault between them.
    """
    signal_grade = state[_GAP_GRADE]
    if signal_grade == GOOD:
        signal_grade = _best_lead_grade(flags, state[_LAST_BEAT_INDEX] - origin, beat)
    out[TIME_US] = max(beat_annotation[TIME_US], state[_LAST_BEAT_US] + _MIN_RR_US)
    out[GRADE] = max(signal_grade, beat_annotation[GRADE], state[_LAST_BEAT_GRADE])
    out[FLAGS] = beat_annotation[FLAGS]
    if state[_LAST_BEAT_GRADE] == _NO_BEAT_YET:
        out[FLAGS] |= IS_RUN_START
    state[_LAST_BEAT_INDEX] = origin + beat
    state[_LAST_BEAT_US] = out[TIME_US]
    state[_LAST_BEAT_GRADE] = beat_annotation[GRADE]
    state[_GAP_GRADE] = GOOD


@inner
def _best_lead_grade(flags: Codes, first: int, stop: int) -> int:
    """Grade a span by the flags of its best lead, because one good lead is enough."""
    best = MISSING
    for lead in range(len(flags)):
        best = min(best, _lead_grade(flags, lead, first, stop))
    return best


@inner
def _grade_second_without_beats(envelope: Float32s, flags: Codes, stop: int, beat_heights: Floats) -> int:
    """Grade the second before `stop` by its best lead. A lead with no fault is flat or noisy, according to its size."""
    best = MISSING
    for lead in range(len(flags)):
        grade = _lead_grade(flags, lead, stop - GRID_HZ, stop)
        if grade == GOOD:
            grade = FLAT
            for i in range(stop - GRID_HZ, stop):
                if envelope[lead, i] > _MAX_FLAT_SHARE * beat_heights[lead]:
                    grade = NOISY
        best = min(best, grade)
    return best


@inner
def _lead_grade(flags: Codes, lead: int, first: int, stop: int) -> int:
    """Grade a span of one lead by its worst sample."""
    bits = 0
    for i in range(first, stop):
        bits |= flags[lead, np.uint64(i)]
    if bits & SAMPLE_MISSING:
        return MISSING
    if bits & SAMPLE_FLAT:
        return FLAT
    if bits & SAMPLE_CLIPPED:
        return CLIPPED
    return GOOD


@kernel
def _add_durations(annotations: Annotations, counted_us: int, totals_us: Indices) -> tuple[int, int, int]:
    """Add to `totals_us`. Return the last time, the last grade, and the row of the last good beat or -1."""
    last_good_row = -1
    for row in range(len(annotations)):
        totals_us[annotations[row, GRADE]] += max(annotations[row, TIME_US] - counted_us, 0)
        counted_us = annotations[row, TIME_US]
        if annotations[row, GRADE] == GOOD and annotations[row, FLAGS] & IS_BEAT:
            last_good_row = row
    return counted_us, annotations[-1, GRADE], last_good_row
