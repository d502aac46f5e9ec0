"""RR correction: turns beat annotations into intervals, and corrects those around ectopic, missed and extra beats.

In the `pattern` rule, an interval is suspect if it differs from the previous one by much more than this heart's recent
successive differences. It is corrected only if the next intervals complete a known pattern. A burst of volatility
completes no pattern, so it is left as it is. A correction keeps the elapsed time.

The `mad` and `median_sd` rules come from the papers. Each finds the outliers in a whole window of measured intervals.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurobeat_streaming.core.chunks import MIN_TIME_US, Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.rhythm import MAD_PER_SD
from neurobeat_streaming.core.heart.types import (
    AFTER_ECTOPIC,
    ECTOPIC,
    EXTRA,
    FIRST,
    FLAGS,
    GOOD,
    GRADE,
    IS_BEAT,
    IS_ODD_SHAPE,
    IS_RUN_START,
    LONG,
    MAX_RR_US,
    MERGED,
    MISSED,
    NO_ANNOTATIONS,
    NORMAL,
    ODD_SHAPE,
    POOR_SIGNAL,
    SHORT,
    TIME_US,
    Annotations,
    Codes,
    Mask,
)

# The columns of `RrIntervals.values`.
RR_MS = 0  # The corrected interval. These add up to the elapsed time.
SINUS_MS = 1  # The same, but interpolated where no division of the elapsed time resembles this heart's intervals.
MEASURED_MS = 2  # The interval before correction. NaN for an inserted beat.

# The tolerance beyond which an interval is suspect. A step is the absolute difference between successive intervals.
_TOLERANCE_STEPS = 5.0
_MIN_TOLERANCE_MS = 20.0  # This is more than a monitor's rounding.
_MAX_TOLERANCE_SHARE = 0.25  # Of the expected interval.

_LOOK_AHEAD = 7  # The maximum number of intervals that one decision reads.
_MAX_ECTOPIC_RUN = 4
_MAX_PARTS = 13  # Enough to fill 3 s at 250 beats a minute.
_MAX_SHIFT_STEPS = 2.0  # If keeping the elapsed time shifts the intervals this far, SINUS_MS is interpolated.
_RESET_AFTER_FAILURES = 8

# A rhythm is irregular above either of these.
_MAX_REGULAR_CORRECTED_SHARE = 0.2
_MAX_REGULAR_STEP_SHARE = 0.1  # Of the expected interval.

# The time constants of the running means, in beats.
_FAST_STEP_BEATS = 6
_SLOW_STEP_BEATS = 48
_CORRECTED_SHARE_BEATS = 20

# The indices of `RrCorrector.memory`.
_EXPECTED_MS = 0  # The next interval is expected to equal the last one.
_FAST_STEP_MS = 1
_SLOW_STEP_MS = 2
_FAILURES = 3  # The number of consecutive corrections and breaks.
_CORRECTED_SHARE = 4

_RUNNING_MEDIAN_BEATS = 100


@dataclass(frozen=True)
class RrIntervals:
    """A row for each beat, with the interval that ends at it. A missed beat that was inserted has a row too."""

    times_us: Times
    values: Floats  # Has the columns RR_MS, SINUS_MS and MEASURED_MS.
    status: Codes
    flags: Codes  # The low byte of the annotation's flags.


@saved(name="Repairer")
@dataclass
class RrCorrector:
    """Applies the `pattern` rule to a stream of annotations.

    It holds each beat until the next has arrived, and a suspect beat until its whole pattern can be seen.
    """

    pending: Annotations = field(default_factory=NO_ANNOTATIONS.copy)
    last_us: int = MIN_TIME_US  # The time of the last beat that was returned.
    # The statistics of the recent intervals. They start as if after many failures, so they are estimated first.
    memory: Floats = field(default_factory=lambda: np.array([0.0, 0.0, 0.0, _RESET_AFTER_FAILURES, 0.0]))

    def push(self, annotations: Annotations, final: bool) -> RrIntervals:
        """Return the intervals that can be decided. With `final`, none waits for later beats."""
        annotations = np.concatenate((self.pending, annotations))
        used, self.last_us, times_us, values, status, flags = _correct(annotations, self.last_us, self.memory, final)
        self.pending = annotations[used:].copy()
        return RrIntervals(times_us, values, status, flags)

    def decided_us(self, until_us: int) -> int:
        """Return the time before which no more beats will come, if all annotations before `until_us` were pushed."""
        next_us = int(self.pending[0, TIME_US]) if len(self.pending) else until_us
        may_insert_missed_beat = next_us - self.last_us <= MAX_RR_US
        return self.last_us + 1 if may_insert_missed_beat else next_us


def outside_mad(rr_ms: Floats) -> Mask:
    """Find the intervals more than 3/0.6745 median absolute deviations from the median, as in Almeida et al. (2017)."""
    deviations = np.abs(rr_ms - np.median(rr_ms))
    return np.asarray(deviations > 3 / MAD_PER_SD * np.median(deviations))


def outside_median_sd(rr_ms: Floats) -> Mask:
    """Find the intervals more than 2 SD from the running median of 100 intervals, as in Rocha et al. (2014)."""
    half = _RUNNING_MEDIAN_BEATS // 2
    padded = np.pad(rr_ms, (half, half - 1), "reflect")
    running_median = np.median(sliding_window_view(padded, _RUNNING_MEDIAN_BEATS), axis=1)
    return np.asarray(np.abs(rr_ms - running_median) > 2 * rr_ms.std())


def interpolate_outliers(rr_ms: Floats, outside: Mask) -> Floats:
    """Replace the intervals marked in `outside` by linear interpolation between the others, if there are any."""
    if outside.all():
        return rr_ms
    return np.asarray(np.interp(np.arange(len(rr_ms)), np.flatnonzero(~outside), rr_ms[~outside]))


@kernel
def _correct(
    annotations: Annotations, last_us: int, state: Floats, final: bool
) -> tuple[int, int, Times, Floats, Codes, Codes]:
    """Return how many annotations were used, the time of the last beat among them, and the fields of `RrIntervals`."""
    capacity = _MAX_PARTS * len(annotations)
    times_us = np.empty(capacity, np.int64)
    values = np.empty((capacity, 3))
    statuses = np.empty(capacity, np.uint8)
    flags = np.empty(capacity, np.uint8)
    rr_ms = np.empty(_LOOK_AHEAD)
    is_odd = np.empty(_LOOK_AHEAD, np.bool_)
    used = 0
    count = 0
    while used < len(annotations):
        if not annotations[used, FLAGS] & IS_BEAT:
            used += 1
            state[_FAILURES] += 1
            continue
        known = _read_intervals(annotations[used:], last_us, rr_ms, is_odd)
        status, taken, parts = _classify_next(rr_ms, is_odd, _LOOK_AHEAD if final else known, state)
        if not taken:
            break
        if status == POOR_SIGNAL and annotations[used, FLAGS] & IS_RUN_START and annotations[used, GRADE] == GOOD:
            status = FIRST
        stop = count + max(taken, parts)
        pattern = annotations[used : used + taken]
        _write_beats(pattern, last_us, rr_ms, times_us[count:stop], values[count:], flags[count:])
        _write_intervals(status, taken, parts, rr_ms, state, values[count:stop], statuses[count:])
        used += taken
        count = stop
        last_us = annotations[used - 1, TIME_US]
    return used, last_us, times_us[:count], values[:count], statuses[:count], flags[:count]


@inner
def _read_intervals(annotations: Annotations, last_us: int, rr_ms: Floats, is_odd: Mask) -> int:
    """Fill `rr_ms` with the next intervals, and return how many of its values later annotations cannot change.

    The values are NaN from the first break on. `is_odd` marks the intervals that end at a beat with an odd shape.
    """
    for i in range(len(rr_ms)):
        rr_ms[i] = np.nan
        is_odd[i] = False
    for i in range(len(rr_ms)):
        if i == len(annotations):
            return i
        time_us = annotations[i, TIME_US]
        flags = annotations[i, FLAGS]
        continues_run = flags & (IS_BEAT | IS_RUN_START) == IS_BEAT and time_us - last_us <= MAX_RR_US
        if not continues_run or annotations[i, GRADE] != GOOD:
            break
        rr_ms[i] = (time_us - last_us) / 1000
        is_odd[i] = flags & IS_ODD_SHAPE > 0
        last_us = time_us
    return len(rr_ms)


@inner
def _classify_next(rr_ms: Floats, is_odd: Mask, known: int, state: Floats) -> tuple[int, int, int]:
    """Classify the first interval of `rr_ms`, of which `known` values are final.

    Returns its status, the number of measured intervals in its pattern (`taken`), and the number of intervals that
    their time is to be divided into (`parts`). Both numbers are 0 if the decision must wait for more beats.
    """
    if math.isnan(rr_ms[0]):
        return POOR_SIGNAL, 1, 1
    if state[_FAILURES] >= _RESET_AFTER_FAILURES:
        if known < _LOOK_AHEAD:
            return NORMAL, 0, 0
        state[_EXPECTED_MS], step_ms = _initial_estimates(rr_ms)
        state[_FAST_STEP_MS] = step_ms
        state[_SLOW_STEP_MS] = step_ms
        state[_FAILURES] = 0
    expected_ms = state[_EXPECTED_MS]
    step_ms = max(state[_FAST_STEP_MS], state[_SLOW_STEP_MS])
    tolerance_ms = _tolerance_ms(expected_ms, step_ms)
    if known >= 2 and not is_odd[0] and _is_clearly_normal(rr_ms, expected_ms, tolerance_ms):
        return NORMAL, 1, 1
    if known < _LOOK_AHEAD:
        return NORMAL, 0, 0
    status, taken, parts = _classify_suspect(rr_ms, is_odd, expected_ms, tolerance_ms)
    is_often_corrected = state[_CORRECTED_SHARE] > _MAX_REGULAR_CORRECTED_SHARE
    if parts != taken and (is_often_corrected or step_ms > _MAX_REGULAR_STEP_SHARE * expected_ms):
        # In an irregular rhythm these patterns occur by chance. Adding or removing beats would falsify the heart rate.
        if status == MISSED:
            return LONG, taken, taken
        if status == EXTRA:
            return ECTOPIC, taken, taken
        return status, taken, taken
    return status, taken, min(parts, _MAX_PARTS)


@kernel
def _tolerance_ms(expected_ms: float, step_ms: float) -> float:
    """Return how far an interval may differ from the expected one before it is suspect."""
    return min(max(_TOLERANCE_STEPS * step_ms, _MIN_TOLERANCE_MS), _MAX_TOLERANCE_SHARE * expected_ms)


@kernel
def _is_clearly_normal(rr_ms: Floats, expected_ms: float, tolerance_ms: float) -> bool:
    """Return whether the first interval can be accepted as normal from only itself and the second."""
    early_ms = expected_ms - rr_ms[0]
    rebound_ms = rr_ms[1] - rr_ms[0]
    may_end_at_extra_beat = abs(rr_ms[1] - early_ms) < abs(early_ms)
    # A beat that is only slightly premature can still be recognised by the rebound to its compensatory pause.
    has_pause = rebound_ms > 1.4 * tolerance_ms and 0.35 * rebound_ms < early_ms < 0.7 * rebound_ms
    return bool(abs(early_ms) <= tolerance_ms and not may_end_at_extra_beat and not has_pause)


@kernel
def _classify_suspect(rr_ms: Floats, is_odd: Mask, expected_ms: float, tolerance_ms: float) -> tuple[int, int, int]:
    """Find the pattern that starts with a suspect interval. The result is as for `_classify_next`."""
    if rr_ms[0] < expected_ms:
        status, taken = _match_short_pattern(rr_ms, expected_ms, tolerance_ms)
    else:
        status, taken = _match_long_pattern(rr_ms, expected_ms, tolerance_ms)
    # A beat with an odd shape has a different fiducial point, so the intervals on both sides of it are corrected.
    while taken <= _MAX_ECTOPIC_RUN and is_odd[taken - 1] and not math.isnan(rr_ms[taken]):
        status = ODD_SHAPE if status in (NORMAL, ODD_SHAPE) else ECTOPIC
        taken += 1
    if status == NORMAL:
        return ODD_SHAPE if is_odd[0] else NORMAL, 1, 1
    total_ms = 0.0
    for i in range(taken):
        total_ms += rr_ms[i]
    return status, taken, max(round(total_ms / expected_ms), 1)


@inner
def _match_short_pattern(rr_ms: Floats, expected_ms: float, tolerance_ms: float) -> tuple[int, int]:
    """Return the status of an interval that is too short, and the number of intervals in its pattern."""
    early_ms = expected_ms - rr_ms[0]

    # Extra beats: two or three intervals add up to a normal one, and the rate has not simply risen.
    total_ms = rr_ms[0]
    for taken in range(2, 4):
        total_ms += rr_ms[taken - 1]
        stays_fast = rr_ms[taken] + rr_ms[taken + 1] + rr_ms[taken + 2] < 2 * expected_ms
        if abs(total_ms - expected_ms) < max(tolerance_ms, 0.1 * expected_ms) and not stays_fast:
            return EXTRA, taken

    # Ectopic beats: a run of short intervals ends with a normal interval or a pause.
    for taken in range(2, _MAX_ECTOPIC_RUN + 2):
        pause_ms = rr_ms[taken - 1] - expected_ms
        if pause_ms > -0.25 * early_ms:
            is_clearly_premature = early_ms > 0.15 * expected_ms or early_ms > 2 * tolerance_ms
            has_compensatory_pause = pause_ms > 0.3 * early_ms and taken == 2
            if is_clearly_premature or has_compensatory_pause:
                # A sinus node that was reset can take one more beat to recover.
                recovers_late = rr_ms[taken] - expected_ms > tolerance_ms > abs(rr_ms[taken + 1] - expected_ms)
                return ECTOPIC, taken + 1 if recovers_late else taken
            break
    return SHORT if early_ms > _MAX_TOLERANCE_SHARE * expected_ms else NORMAL, 1


@inner
def _match_long_pattern(rr_ms: Floats, expected_ms: float, tolerance_ms: float) -> tuple[int, int]:
    """Return the status of an interval that is too long, and the number of intervals in its pattern."""
    late_ms = rr_ms[0] - expected_ms
    halfway_ms = expected_ms + 0.5 * late_ms
    if rr_ms[1] > halfway_ms and rr_ms[2] > halfway_ms:  # The rate has fallen.
        return NORMAL, 1
    multiple = round(rr_ms[0] / expected_ms)
    if multiple > 1 and abs(rr_ms[0] / multiple - expected_ms) < max(tolerance_ms, 0.1 * expected_ms):
        return MISSED, 1
    if abs(rr_ms[0] + rr_ms[1] - 2 * expected_ms) < 0.3 * late_ms:  # A short interval compensates for it.
        return ECTOPIC, 2
    return LONG if late_ms > max(2 * tolerance_ms, 0.3 * expected_ms) else NORMAL, 1


@kernel
def _initial_estimates(rr_ms: Floats) -> tuple[float, float]:
    """Estimate the usual interval and the usual step from the intervals before the first break.

    The intervals are averaged in pairs and the step is capped, so that bigeminy is not taken for the usual rhythm.
    """
    count = 1
    while count < len(rr_ms) and not math.isnan(rr_ms[count]):
        count += 1
    pair_means_ms = np.empty(count)
    steps_ms = np.empty(count)
    for i in range(count):
        next_ms = rr_ms[(i + 1) % count]
        pair_means_ms[i] = (rr_ms[i] + next_ms) / 2
        steps_ms[i] = abs(rr_ms[i] - next_ms)
    usual_ms = _median(pair_means_ms)
    return usual_ms, min(1.5 * _median(steps_ms), 0.03 * usual_ms)


@inner
def _median(values: Floats) -> float:
    """Find the upper median of a few values by counting, because `np.median` takes seconds to compile."""
    median = -np.inf
    for value in values:
        below = 0
        for other in values:
            if other < value:
                below += 1
        if below <= len(values) // 2:
            median = max(median, value)
    return float(median)


@inner
def _write_beats(
    annotations: Annotations, last_us: int, rr_ms: Floats, times_us: Times, values: Floats, flags: Codes
) -> None:
    """Write the time, measured interval and flags of each beat in a pattern.

    Measured beats keep their times. Missed beats are inserted at even spacing into the pattern's last interval.
    """
    taken = len(annotations)
    missed = len(times_us) - taken
    for i in range(taken):
        row = i + missed if i == taken - 1 else i
        times_us[row] = annotations[i, TIME_US]
        values[row, MEASURED_MS] = rr_ms[i]
        flags[row] = annotations[i, FLAGS] & 0xFF
    start_us = annotations[taken - 2, TIME_US] if taken > 1 else last_us
    length_us = annotations[taken - 1, TIME_US] - start_us
    for i in range(missed):
        row = taken - 1 + i
        times_us[row] = start_us + length_us * (i + 1) // (missed + 1)
        values[row, MEASURED_MS] = np.nan
        flags[row] = 0


@inner
def _write_intervals(
    status: int, taken: int, parts: int, rr_ms: Floats, state: Floats, values: Floats, statuses: Codes
) -> None:
    """Write the corrected interval and the status of each beat in a pattern, and update `state`.

    The pattern's time is divided into `parts` intervals. They follow the line from the interval before the pattern to
    the one after it, shifted so that the elapsed time is kept.
    """
    if status in (NORMAL, FIRST, POOR_SIGNAL):
        values[0, RR_MS] = rr_ms[0]
        values[0, SINUS_MS] = rr_ms[0]
        statuses[0] = status
        _update_statistics(rr_ms[0], state)
        return

    before_ms = state[_EXPECTED_MS]
    step_ms = max(state[_FAST_STEP_MS], state[_SLOW_STEP_MS])
    after_ms = rr_ms[taken] if abs(rr_ms[taken] - before_ms) < _tolerance_ms(before_ms, step_ms) else before_ms
    total_ms = 0.0
    for i in range(taken):
        total_ms += rr_ms[i]
    shift_ms = total_ms / parts - (before_ms + after_ms) / 2
    extra_beats = len(values) - parts
    for row in range(len(values)):
        if row < extra_beats:
            line_ms = np.nan
            statuses[row] = EXTRA
        else:
            line_ms = before_ms + (after_ms - before_ms) * (row - extra_beats + 1) / (parts + 1)
            statuses[row] = MISSED if math.isnan(values[row, MEASURED_MS]) else status
        if abs(shift_ms) < before_ms / 2:
            values[row, RR_MS] = line_ms + shift_ms
        else:  # A shift this large could make an interval negative, so the line is scaled.
            values[row, RR_MS] = line_ms * total_ms / (total_ms - parts * shift_ms)
        values[row, SINUS_MS] = line_ms + shift_ms if abs(shift_ms) < _MAX_SHIFT_STEPS * step_ms else line_ms

    last_row = len(values) - 1
    if status == ECTOPIC:
        statuses[last_row] = AFTER_ECTOPIC
    elif status == EXTRA:
        statuses[last_row] = MERGED
    state[_EXPECTED_MS] = values[last_row, SINUS_MS]
    state[_FAILURES] += 1
    state[_CORRECTED_SHARE] += (1 - state[_CORRECTED_SHARE]) / _CORRECTED_SHARE_BEATS


@inner
def _update_statistics(rr_ms: float, state: Floats) -> None:
    """Update `state` with an interval that was not corrected. NaN stands for a break."""
    if math.isnan(rr_ms):
        state[_FAILURES] += 1
        return
    step_ms = abs(rr_ms - state[_EXPECTED_MS])
    state[_FAST_STEP_MS] += (step_ms - state[_FAST_STEP_MS]) / _FAST_STEP_BEATS
    state[_SLOW_STEP_MS] += (step_ms - state[_SLOW_STEP_MS]) / _SLOW_STEP_BEATS
    state[_CORRECTED_SHARE] -= state[_CORRECTED_SHARE] / _CORRECTED_SHARE_BEATS
    state[_EXPECTED_MS] = rr_ms
    state[_FAILURES] = 0
