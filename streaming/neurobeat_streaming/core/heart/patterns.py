"""Tells ectopic, missed and extra beats from a heart's own variability, by the pattern that they leave.

An interval is suspect if it is far from the last one by the standard of this heart's recent steps. It is repaired only
if the intervals after it complete a pattern, so a burst of volatility, which completes none, is left alone.
"""

import math

import numpy as np

from neurobeat_models.compiling import compiled
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.events import ECTOPIC, EXTRA, LONG, MISSED, NORMAL, SHORT
from neurobeat_streaming.core.heart.grid import Mask

AHEAD = 7  # The most intervals that one decision reads.
SUSPECT_STEPS = 5.0
LEAST_SUSPECT, ALWAYS_SUSPECT = 0.06, 0.25  # shares of the expected interval
LONGEST_RUN = 4


@compiled
def tolerance_ms(expected_ms: float, step_ms: float) -> float:
    return min(max(SUSPECT_STEPS * step_ms, LEAST_SUSPECT * expected_ms), ALWAYS_SUSPECT * expected_ms)


@compiled
def is_plain(rr_ms: Floats, odd: Mask, expected_ms: float, step_ms: float) -> bool:
    """Whether the first interval is normal, judged with only the second in view."""
    tolerance = tolerance_ms(expected_ms, step_ms) * (0.4 if odd[0] else 1.0)
    ends_at_extra = abs(rr_ms[0] + rr_ms[1] - expected_ms) < abs(rr_ms[0] - expected_ms)
    # A beat that is only a little early still shows in the swing to its pause.
    early, swing = expected_ms - rr_ms[0], rr_ms[1] - rr_ms[0]
    swings = swing > 1.4 * tolerance and 0.35 * swing < early < 0.7 * swing
    return bool(abs(early) <= tolerance and not ends_at_extra and not swings)


@compiled
def classify(rr_ms: Floats, odd: Mask, expected_ms: float, step_ms: float) -> tuple[int, int, int]:
    """The status of a suspect interval, how many intervals its pattern takes in, and how many they should have been.

    `rr_ms` starts with the suspect, and is NaN from the first break on. `odd` marks beats of an unusual shape.
    """
    tolerance = tolerance_ms(expected_ms, step_ms)
    if rr_ms[0] < expected_ms:
        return _classify_short(rr_ms, odd, expected_ms, tolerance)
    return _classify_long(rr_ms, odd, expected_ms, tolerance)


@compiled
def _classify_short(rr_ms: Floats, odd: Mask, expected: float, tolerance: float) -> tuple[int, int, int]:
    total = rr_ms[0]
    for taken in range(2, 4):
        total += rr_ms[taken - 1]
        if abs(total - expected) < tolerance:
            return EXTRA, taken, 1
    early = expected - rr_ms[0]
    total = rr_ms[0]
    for taken in range(2, LONGEST_RUN + 2):
        pause = rr_ms[taken - 1]
        total += pause
        if pause > expected - 0.25 * early:
            rebounds = pause > expected + 0.3 * early
            if odd[0] or early > 0.15 * expected or early > 1.5 * tolerance or (rebounds and taken == 2):
                return ECTOPIC, taken, max(round(total / expected), 1)
            break
    return (SHORT if early > ALWAYS_SUSPECT * expected or (odd[0] and early > tolerance) else NORMAL), 1, 1


@compiled
def _classify_long(rr_ms: Floats, odd: Mask, expected: float, tolerance: float) -> tuple[int, int, int]:
    late, beats = rr_ms[0] - expected, round(rr_ms[0] / expected)
    stays = rr_ms[1] > expected + 0.5 * late and rr_ms[2] > expected + 0.5 * late
    if beats > 1 and abs(rr_ms[0] / beats - expected) < tolerance and not stays:
        return MISSED, 1, beats
    if abs(rr_ms[0] + rr_ms[1] - 2 * expected) < (0.5 if odd[0] else 0.3) * late:
        return ECTOPIC, 2, 2
    if late > max(2 * tolerance, 0.3 * expected) and not stays:
        return LONG, 1, beats
    return NORMAL, 1, 1


@compiled
def first_guess(rr_ms: Floats) -> tuple[float, float]:
    """The usual interval and the usual step. Means of pairs, and a cap on the step, keep bigeminy from seeming usual."""
    count = 1
    while count < len(rr_ms) and not math.isnan(rr_ms[count]):
        count += 1
    means, steps = np.empty(count), np.empty(count)
    for i in range(count):
        other = rr_ms[(i + 1) % count]
        means[i], steps[i] = (rr_ms[i] + other) / 2, abs(rr_ms[i] - other)
    usual = _median(means)
    return usual, min(1.5 * _median(steps), 0.03 * usual)


@compiled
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
