"""Tells ectopic, missed and extra beats from a heart's own variability, by the pattern that they leave.

An interval is suspect if it is far from the last one by the standard of this heart's recent steps. It is repaired only
if the intervals after it complete a pattern, so a burst of volatility, which completes none, is left alone.

Turns graded beats into intervals, and repairs the faulty ones so that elapsed time is kept.

The papers' two rules for outlying intervals. Each judges a whole window of intervals as they were measured.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurobeat_streaming.core.chunks import Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.types import (
    AFTER_ECTOPIC,
    BEAT,
    ECTOPIC,
    EXTRA,
    FIRST,
    GOOD,
    GRADE,
    LONG,
    LONGEST_INTERVAL_US,
    MERGED,
    MISSED,
    NO_MARKS,
    NORMAL,
    ODD,
    ODD_SHAPE,
    POOR_SIGNAL,
    SHORT,
    TIME_US,
    TRAITS,
    UNLINKED,
    Codes,
    Marks,
    Mask,
)

AHEAD = 7  # The most intervals that one decision reads.
SUSPECT_STEPS = 5.0
LEAST_SUSPECT_MS = 20.0  # More than a monitor's rounding.
ALWAYS_SUSPECT = 0.25  # of the expected interval
LONGEST_RUN = 4


@kernel
def tolerance_for(expected_ms: float, step_ms: float) -> float:
    return min(max(SUSPECT_STEPS * step_ms, LEAST_SUSPECT_MS), ALWAYS_SUSPECT * expected_ms)


@kernel
def is_plain(rr_ms: Floats, expected_ms: float, tolerance_ms: float) -> bool:
    """Whether the first interval is normal, judged with only the second in view."""
    early, swing = expected_ms - rr_ms[0], rr_ms[1] - rr_ms[0]
    ends_at_extra = abs(rr_ms[1] - early) < abs(early)
    # A beat that is only a little early still shows in the swing to its pause.
    swings = swing > 1.4 * tolerance_ms and 0.35 * swing < early < 0.7 * swing
    return bool(abs(early) <= tolerance_ms and not ends_at_extra and not swings)


@kernel
def classify(rr_ms: Floats, odd: Mask, expected_ms: float, tolerance_ms: float) -> tuple[int, int, int]:
    """The status of a suspect interval, how many intervals its pattern takes in, and how many they should have been.

    `rr_ms` starts with the suspect, and is NaN from the first break on. `odd` marks beats of an unusual shape.
    """
    if rr_ms[0] < expected_ms:
        status, taken = _short_pattern(rr_ms, expected_ms, tolerance_ms)
    else:
        status, taken = _long_pattern(rr_ms, expected_ms, tolerance_ms)
    # A beat of another shape is not timed at the same point, so neither of its intervals can stand.
    while taken <= LONGEST_RUN and odd[taken - 1] and not math.isnan(rr_ms[taken]):
        status, taken = ODD if status in (NORMAL, ODD) else ECTOPIC, taken + 1
    if status == NORMAL:
        return ODD if odd[0] else NORMAL, 1, 1
    total = 0.0
    for i in range(taken):
        total += rr_ms[i]
    return status, taken, max(round(total / expected_ms), 1)


@inner
def _short_pattern(rr_ms: Floats, expected: float, tolerance: float) -> tuple[int, int]:
    total, early = rr_ms[0], expected - rr_ms[0]
    for taken in range(2, 4):
        total += rr_ms[taken - 1]
        races = rr_ms[taken] + rr_ms[taken + 1] + rr_ms[taken + 2] < 2 * expected
        if abs(total - expected) < max(tolerance, 0.1 * expected) and not races:
            return EXTRA, taken
    for taken in range(2, LONGEST_RUN + 2):
        pause = rr_ms[taken - 1] - expected
        if pause > -0.25 * early:
            if early > 0.15 * expected or early > 2 * tolerance or (pause > 0.3 * early and taken == 2):
                # A sinus node that was reset can take one more beat to settle.
                unsettled = rr_ms[taken] - expected > tolerance > abs(rr_ms[taken + 1] - expected)
                return ECTOPIC, taken + unsettled
            break
    return SHORT if early > ALWAYS_SUSPECT * expected else NORMAL, 1


@inner
def _long_pattern(rr_ms: Floats, expected: float, tolerance: float) -> tuple[int, int]:
    late, beats = rr_ms[0] - expected, round(rr_ms[0] / expected)
    if rr_ms[1] > expected + 0.5 * late and rr_ms[2] > expected + 0.5 * late:
        return NORMAL, 1
    if beats > 1 and abs(rr_ms[0] / beats - expected) < max(tolerance, 0.1 * expected):
        return MISSED, 1
    if abs(rr_ms[0] + rr_ms[1] - 2 * expected) < 0.3 * late:
        return ECTOPIC, 2
    return LONG if late > max(2 * tolerance, 0.3 * expected) else NORMAL, 1


@kernel
def first_guess(rr_ms: Floats) -> tuple[float, float]:
    """The usual interval and the usual step. Means of pairs and a cap keep bigeminy from seeming usual."""
    count = 1
    while count < len(rr_ms) and not math.isnan(rr_ms[count]):
        count += 1
    means, steps = np.empty(count), np.empty(count)
    for i in range(count):
        other = rr_ms[(i + 1) % count]
        means[i], steps[i] = (rr_ms[i] + other) / 2, abs(rr_ms[i] - other)
    usual = _median(means)
    return usual, min(1.5 * _median(steps), 0.03 * usual)


@inner
def _median(values: Floats) -> float:
    """By counting: `np.median` takes seconds to compile."""
    median = -np.inf
    for value in values:
        below = 0
        for other in values:
            below += other < value
        if below <= len(values) // 2:
            median = max(median, value)
    return float(median)


RELEARN_AFTER = 8  # repairs or breaks in a row
MOST_PARTS = 13  # 3 s at 250 beats a minute
LONG_AGO_US = -(2**62)
LARGEST_SHIFT_STEPS = 2.0
LARGEST_CALM_UNREST = 0.2  # the running share of intervals repaired

# Columns of `Intervals.values`. SINUS_MS is RR_MS, except where no split of the elapsed time looks like this heart.
RR_MS, SINUS_MS, MEASURED_MS = range(3)

_EXPECTED, _FAST_STEP, _SLOW_STEP, _FAILURES, _UNREST = range(5)


@dataclass(frozen=True)
class Intervals:
    """A row for each beat, with the interval that ends at it. A missed beat has a row but no MEASURED_MS."""

    times_us: Times
    values: Floats
    status: Codes
    traits: Codes


@saved(name="Repairer")
@dataclass
class Repairer:
    """Holds each beat until the next has come, and a suspect one until its pattern is whole."""

    pending: Marks = field(default_factory=NO_MARKS.copy)
    last_us: int = LONG_AGO_US
    memory: Floats = field(default_factory=lambda: np.array([0.0, 0.0, 0.0, RELEARN_AFTER, 0.0]))

    def settled_us(self, until_us: int) -> int:
        """Given all marks before `until_us`: a missed beat may yet be put in after the last that was given out."""
        next_us = int(self.pending[0, TIME_US]) if len(self.pending) else until_us
        return self.last_us + 1 if next_us - self.last_us <= LONGEST_INTERVAL_US else next_us

    def push(self, marks: Marks, final: bool) -> Intervals:
        marks = np.concatenate((self.pending, marks))
        used, self.last_us, times_us, values, codes = _repair(marks, self.last_us, self.memory, final)
        self.pending = marks[used:].copy()
        return Intervals(times_us, values, codes[0, : len(times_us)], codes[1, : len(times_us)])


@kernel
def _repair(marks: Marks, last_us: int, memory: Floats, final: bool) -> tuple[int, int, Times, Floats, Codes]:
    """How many marks were used, the time of the last beat among them, and the columns of `Intervals`."""
    most = MOST_PARTS * len(marks)
    times_us, values, codes = np.empty(most, np.int64), np.empty((most, 3)), np.empty((2, most), np.uint8)
    rr_ms, odd = np.empty(AHEAD), np.empty(AHEAD, np.bool_)
    used, count = 0, 0
    while used < len(marks):
        if not marks[used, TRAITS] & BEAT:
            used += 1
            memory[_FAILURES] += 1
            continue
        known = _look_ahead(marks[used:], last_us, rr_ms, odd)
        status, taken, parts = _judge(rr_ms, odd, AHEAD if final else known, memory)
        if not taken:
            break
        if status == POOR_SIGNAL and marks[used, TRAITS] & UNLINKED and marks[used, GRADE] == GOOD:
            status = FIRST
        stop = count + max(taken, parts)
        _place(marks[used : used + taken], last_us, rr_ms, times_us[count:stop], values[count:], codes[1, count:])
        _mend(status, taken, parts, rr_ms, memory, values[count:stop], codes[0, count:])
        used, count = used + taken, stop
        last_us = marks[used - 1, TIME_US]
    return used, last_us, times_us[:count], values[:count], codes


@inner
def _look_ahead(marks: Marks, last_us: int, rr_ms: Floats, odd: Mask) -> int:
    """Fill in the coming intervals, NaN from the first break on, and say how many of them are settled."""
    for i in range(len(rr_ms)):
        rr_ms[i], odd[i] = np.nan, False
    for i in range(len(rr_ms)):
        if i == len(marks):
            return i
        time_us, traits = marks[i, TIME_US], marks[i, TRAITS]
        linked = traits & (BEAT | UNLINKED) == BEAT and time_us - last_us <= LONGEST_INTERVAL_US
        if not linked or marks[i, GRADE] != GOOD:
            break
        rr_ms[i], odd[i], last_us = (time_us - last_us) / 1000, traits & ODD_SHAPE > 0, time_us
    return len(rr_ms)


@inner
def _judge(rr_ms: Floats, odd: Mask, known: int, memory: Floats) -> tuple[int, int, int]:
    """As `classify`, for any interval. It takes in no interval if it must wait for more."""
    if math.isnan(rr_ms[0]):
        return POOR_SIGNAL, 1, 1
    if memory[_FAILURES] >= RELEARN_AFTER:
        if known < AHEAD:
            return NORMAL, 0, 0
        memory[_EXPECTED], step_ms = first_guess(rr_ms)
        memory[_FAST_STEP], memory[_SLOW_STEP], memory[_FAILURES] = step_ms, step_ms, 0
    step_ms = max(memory[_FAST_STEP], memory[_SLOW_STEP])
    tolerance_ms = tolerance_for(memory[_EXPECTED], step_ms)
    if known >= 2 and not odd[0] and is_plain(rr_ms, memory[_EXPECTED], tolerance_ms):
        return NORMAL, 1, 1
    if known < AHEAD:
        return NORMAL, 0, 0
    status, taken, parts = classify(rr_ms, odd, memory[_EXPECTED], tolerance_ms)
    if parts != taken and (memory[_UNREST] > LARGEST_CALM_UNREST or step_ms > 0.1 * memory[_EXPECTED]):
        # In an irregular rhythm chance makes these patterns, and adding or dropping beats would falsify the heart rate.
        return (LONG if status == MISSED else ECTOPIC if status == EXTRA else status), taken, taken
    return status, taken, min(parts, MOST_PARTS)


@inner
def _place(marks: Marks, last_us: int, rr_ms: Floats, times_us: Times, values: Floats, traits: Codes) -> None:
    """Measured beats keep their times. Missed ones are spread evenly over the pattern's last interval."""
    taken, missed = len(marks), len(times_us) - len(marks)
    for i in range(taken):
        row = i + missed * (i == taken - 1)
        times_us[row], values[row, MEASURED_MS], traits[row] = marks[i, TIME_US], rr_ms[i], marks[i, TRAITS] & 0xFF
    start_us = marks[taken - 2, TIME_US] if taken > 1 else last_us
    for i in range(missed):
        row = taken - 1 + i
        times_us[row] = start_us + (marks[taken - 1, TIME_US] - start_us) * (i + 1) // (missed + 1)
        values[row, MEASURED_MS], traits[row] = np.nan, 0


@inner
def _mend(status: int, taken: int, parts: int, rr_ms: Floats, memory: Floats, values: Floats, statuses: Codes) -> None:
    """Share the pattern's time among `parts` intervals, along the line from the interval before to the one after."""
    if status in (NORMAL, FIRST, POOR_SIGNAL):
        values[0, RR_MS], values[0, SINUS_MS], statuses[0] = rr_ms[0], rr_ms[0], status
        _remember(rr_ms[0], memory)
        return
    before, step_ms, total = memory[_EXPECTED], max(memory[_FAST_STEP], memory[_SLOW_STEP]), 0.0
    after = rr_ms[taken] if abs(rr_ms[taken] - before) < tolerance_for(before, step_ms) else before
    for i in range(taken):
        total += rr_ms[i]
    shift = total / parts - (before + after) / 2
    dropped = len(values) - parts
    for row in range(len(values)):
        line = before + (after - before) * (row - dropped + 1) / (parts + 1) if row >= dropped else np.nan
        values[row, RR_MS] = line + shift if abs(shift) < before / 2 else line * total / (total - parts * shift)
        values[row, SINUS_MS] = line + shift if abs(shift) < LARGEST_SHIFT_STEPS * step_ms else line
        statuses[row] = EXTRA if row < dropped else MISSED if math.isnan(values[row, MEASURED_MS]) else status
    if status in (ECTOPIC, EXTRA):
        statuses[len(values) - 1] = AFTER_ECTOPIC if status == ECTOPIC else MERGED
    memory[_EXPECTED] = values[len(values) - 1, SINUS_MS]
    memory[_FAILURES] += 1
    memory[_UNREST] += (1 - memory[_UNREST]) / 20


@inner
def _remember(rr_ms: float, memory: Floats) -> None:
    if math.isnan(rr_ms):
        memory[_FAILURES] += 1
        return
    step_ms = abs(rr_ms - memory[_EXPECTED])
    memory[_FAST_STEP] += (step_ms - memory[_FAST_STEP]) / 6
    memory[_SLOW_STEP] += (step_ms - memory[_SLOW_STEP]) / 48
    memory[_UNREST] -= memory[_UNREST] / 20
    memory[_EXPECTED], memory[_FAILURES] = rr_ms, 0


MEDIAN_BEATS = 100


def outside_mad(rr_ms: Floats) -> Mask:
    """Almeida et al. 2017: more than 3/0.6745 median absolute deviations from the median."""
    deviations = np.abs(rr_ms - np.median(rr_ms))
    return np.asarray(deviations > 3 / 0.6745 * np.median(deviations))


def outside_median_sd(rr_ms: Floats) -> Mask:
    """Rocha et al. 2014: more than two standard deviations from the running median of 100 intervals."""
    padded = np.pad(rr_ms, (MEDIAN_BEATS // 2, MEDIAN_BEATS // 2 - 1), "reflect")
    return np.asarray(np.abs(rr_ms - np.median(sliding_window_view(padded, MEDIAN_BEATS), axis=1)) > 2 * rr_ms.std())


def interpolated(rr_ms: Floats, outside: Mask) -> Floats:
    if outside.all():
        return rr_ms
    return np.asarray(np.interp(np.arange(len(rr_ms)), np.flatnonzero(~outside), rr_ms[~outside]))
