"""Finds the seconds in which a pressure line shows something other than the patient.

A level inside the range is never removed for its height, its speed or its weak pulse alone. It takes the loss of a
pulse that the line had, together with a level that a pulseless patient cannot have.
"""

import math
from dataclasses import dataclass, field
from itertools import groupby
from statistics import median

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.saving import saved
from neurobeat_streaming.core.trends.grid import STEP_S
from neurobeat_streaming.core.trends.shape import Shape, has_heartbeat


@dataclass(frozen=True)
class Limits:
    """In mmHg, but for `lost_share`, the part of its usual size under which a pulse counts as lost."""

    lowest: float
    highest: float
    spike: float
    rise: float
    faintest_pulse: float
    lost_share: float
    remembered_steps: int


LIMITS = {
    # An ICP pulse shrinks threefold as a plateau wave ends, so its memory is short. A clot damps a line over minutes.
    "icp": Limits(-15, 150, spike=100, rise=5, faintest_pulse=0.05, lost_share=0.3, remembered_steps=6),
    "abp": Limits(15, 250, spike=150, rise=30, faintest_pulse=2, lost_share=0.2, remembered_steps=30),
}
# One second strays further than a mean of ten does.
_RANGE_MARGIN_MMHG = 8.0
# Longer than a beat at 30 a minute, whose diastole has no pulse either.
_SHORTEST_LOSS_S = 3
# After this a level is believed again: it may be the patient's, and an alarm is better than a lasting blank.
_LONGEST_DOUBT_STEPS = 36
_FORGOTTEN_AFTER_US = 600 * SECOND_US
_AIR_MMHG, _AIR_NUMERIC_MMHG = 2.0, 1.0
# A pressure under this, or on its way down, may be shock or arrest.
_LOWEST_DAMPED_MMHG, _FALL_MMHG, _FALL_IN_STEP_MMHG = 65.0, 10.0, 2.0
_LEVEL_STEPS = 3


@dataclass(frozen=True)
class Verdict:
    """`removed` has seconds, counted from the step's start. A damped step's mean is doubtful, not absurd."""

    removed: frozenset[int] = frozenset()
    damped: bool = False


INTACT = Verdict()


@saved
@dataclass
class Cleaner:
    """`levels` and `pulses` are those of the latest intact steps."""

    channel: str
    levels: list[float] = field(default_factory=list)
    pulses: list[float] = field(default_factory=list)
    last_us: int = 0
    ended_faulty: bool = False
    doubted_steps: int = 0

    def judge(self, shape: Shape) -> Verdict:
        self._catch_up(shape)
        lost_under = self._lost_under()
        lost = [second for second, pulse in enumerate(shape.pulses) if pulse < lost_under]
        raised = self._raised(shape, lost) if lost else set()
        removed = self._with_edges(shape, self._out_of_range(shape) | self._open_to_air(shape, lost) | raised)
        is_pulseless = len(lost) > STEP_S / 2
        damped = is_pulseless and not removed and self._is_damped(shape)
        if not removed and not damped:
            self._learn(shape, is_pulseless)
        # Nothing but a flush lifts an arterial pressure and stills it, so that doubt never runs out.
        self.doubted_steps += is_pulseless and (not removed or (self.channel == "icp" and bool(raised)))
        return Verdict(frozenset(removed), damped) if removed or damped else INTACT

    def _catch_up(self, shape: Shape) -> None:
        silence_us, self.last_us = shape.end_us - self.last_us, shape.end_us
        if silence_us > STEP_S * SECOND_US:
            self.ended_faulty = False
        if silence_us > _FORGOTTEN_AFTER_US:
            self.levels = []
        if silence_us > _FORGOTTEN_AFTER_US or not shape.is_waveform or self.doubted_steps >= _LONGEST_DOUBT_STEPS:
            self.pulses, self.doubted_steps = [], 0

    def _lost_under(self) -> float:
        """The size under which the pulse is lost, or 0 if the line had none to lose."""
        limits = LIMITS[self.channel]
        usual = median(self.pulses) if self.pulses else 0.0
        return limits.lost_share * usual if usual >= limits.faintest_pulse else 0.0

    def _out_of_range(self, shape: Shape) -> set[int]:
        limits, margin = LIMITS[self.channel], _RANGE_MARGIN_MMHG * shape.is_waveform
        lowest, highest = limits.lowest - margin, limits.highest + margin
        outside = {second for second, level in enumerate(shape.levels) if level < lowest or level > highest}
        if shape.is_waveform and shape.peak > limits.highest:
            too_high = shape.ticks > max(_middle(shape.levels) + limits.spike, limits.highest)
            outside.update(too_high.nonzero()[0].tolist())
        return outside

    def _raised(self, shape: Shape, lost: list[int]) -> set[int]:
        """A flush or a closed stopcock. In a patient, a rise in pressure makes the pulse larger."""
        lowest = median(self.levels) + LIMITS[self.channel].rise
        return self._without_heartbeat(shape, [second for second in lost if shape.levels[second] >= lowest])

    def _open_to_air(self, shape: Shape, lost: list[int]) -> set[int]:
        """A zeroing of ICP, for which 0 is in range. Without a pulse to go by, it must be a drop onto 0."""
        if self.channel != "icp" or not self.levels:
            return set()
        if lost:
            return self._without_heartbeat(shape, [second for second in lost if abs(shape.levels[second]) <= _AIR_MMHG])
        if self.levels[-1] < LIMITS["icp"].rise or self._lost_under():
            return set()
        return {second for second, level in enumerate(shape.levels) if abs(level) < _AIR_NUMERIC_MMHG}

    def _without_heartbeat(self, shape: Shape, seconds: list[int]) -> set[int]:
        """The runs among these seconds that are long enough to judge, or may yet be, and show no heartbeat."""
        found: set[int] = set()
        for _, members in groupby(enumerate(seconds), key=lambda pair: pair[1] - pair[0]):
            run = [second for _, second in members]
            if len(run) >= _SHORTEST_LOSS_S:
                found.update([] if has_heartbeat(shape.ticks[run]) else run)
            elif run[-1] == STEP_S - 1 or (run[0] == 0 and self.ended_faulty):
                found.update(run)
        return found

    def _is_damped(self, shape: Shape) -> bool:
        level, half = _middle(shape.levels), STEP_S // 2
        is_falling = _middle(shape.levels[:half]) - _middle(shape.levels[half:]) > _FALL_IN_STEP_MMHG
        lowest = max(_LOWEST_DAMPED_MMHG, median(self.levels) - _FALL_MMHG)
        return self.channel == "abp" and level >= lowest and not is_falling

    def _with_edges(self, shape: Shape, faulty: set[int]) -> set[int]:
        """A fault starts and ends inside a second, so a waveform loses the second on either side too."""
        after_previous = {0} if self.ended_faulty else set()
        self.ended_faulty = STEP_S - 1 in faulty
        if not shape.is_waveform:
            return faulty
        return after_previous | {
            near for second in faulty for near in (second - 1, second, second + 1) if 0 <= near < STEP_S
        }

    def _learn(self, shape: Shape, is_pulseless: bool) -> None:
        if math.isnan(level := _middle(shape.levels)):
            return
        self.levels = [*self.levels[1 - _LEVEL_STEPS :], level]
        # A stopcock is often closed some time before the flush, and the pulse must be remembered until then.
        if is_pulseless and not (self.channel == "icp" and has_heartbeat(shape.ticks)):
            return
        if not math.isnan(pulse := _middle(shape.pulses)):
            self.pulses = [*self.pulses[1 - LIMITS[self.channel].remembered_steps :], pulse]
            self.doubted_steps = 0


def _middle(values: list[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return median(known) if known else math.nan
