"""Turns graded beats into intervals, and repairs the faulty ones so that elapsed time is kept."""

import math
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.chunks import Floats, Times
from neurobeat_streaming.core.heart.events import (
    AFTER_ECTOPIC,
    ECTOPIC,
    EXTRA,
    FIRST,
    LONG,
    MERGED,
    MISSED,
    NORMAL,
    POOR_SIGNAL,
)
from neurobeat_streaming.core.heart.grid import Codes, Mask
from neurobeat_streaming.core.heart.kernels import inner, kernel
from neurobeat_streaming.core.heart.marks import (
    BEAT,
    GOOD,
    GRADE,
    LONGEST_INTERVAL_US,
    NO_MARKS,
    ODD_SHAPE,
    TIME_US,
    TRAITS,
    UNLINKED,
    Marks,
)
from neurobeat_streaming.core.heart.patterns import AHEAD, classify, first_guess, is_plain, tolerance_for
from neurobeat_streaming.core.saving import saved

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
