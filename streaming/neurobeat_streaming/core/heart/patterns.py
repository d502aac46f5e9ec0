"""Tells ectopic, missed and extra beats from a heart's own variability, by the pattern that they leave.

An interval is suspect if it is far from the last one by the standard of this heart's recent steps. It is repaired only
if the intervals after it complete a pattern, so a burst of volatility, which completes none, is left alone.
"""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.events import ECTOPIC, EXTRA, LONG, MISSED, NORMAL, ODD, SHORT
from neurobeat_streaming.core.heart.grid import Mask
from neurobeat_streaming.core.heart.kernels import inner, kernel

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
