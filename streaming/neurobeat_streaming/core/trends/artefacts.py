"""What cleaning looks at in a pressure: the level and the pulse of each second.

Finds the few seconds of a pressure waveform that a cough, a movement or a knock on the line has disturbed.

What each pressure can be in a patient. Wide on purpose: a limit must never erase an emergency.

Finds the seconds in which a pressure line shows something other than the patient.

A level inside the range is never removed for its height, its speed or its weak pulse alone. It takes the loss of a
pulse that the line had, together with a level that a pulseless patient cannot have.
"""

import math
from dataclasses import dataclass, field
from itertools import groupby
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.bins import SLOWEST_WAVEFORM_HZ, TICK_HZ, Steps
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US

_RAMP = np.arange(TICK_HZ) - (TICK_HZ - 1) / 2
_RAMP /= np.linalg.norm(_RAMP)
_HEART_HZ = (0.6, 3.6)
_CLEAR_PEAK = 5.0  # Times the spectrum's median.
_CLEAR_PULSE = 1.6  # Times the noise.
_RINGING_SEEN_HZ = 50.0
_FAINTEST_MMHG = 0.03


class Shape(NamedTuple):
    """One step, in mmHg. NaN stands for what cannot be told.

    A second's pulse is its RMS about a straight line, and its travel is the length of its path.
    `level` and `pulse` are medians over the seconds; `trough` and `peak` are the lowest and highest tick.
    """

    end_us: int
    is_waveform: bool
    levels: list[float]
    pulses: list[float]
    travels: list[float]
    mean: float
    level: float
    pulse: float
    trough: float
    peak: float
    ticks: Floats


def shapes_of(steps: Steps, *, rings: bool) -> list[Shape]:
    """`rings` is for a line of fluid, which answers a knock with swings faster than the ticks."""
    ticks = _ratio(steps.areas, steps.covered_s)
    areas, covered_s = steps.areas.sum(axis=2), steps.covered_s.sum(axis=2)
    levels = _ratio(areas, covered_s)
    jitter, rates_hz = steps.jitter.sum(axis=2), np.array(steps.rates_hz)[:, None]
    pulses = _pulses(ticks - levels[..., None])
    pulses[pulses < _CLEAR_PULSE * _noise(jitter, rates_hz)] = 0.0
    travels = np.where(rings & (rates_hz >= _RINGING_SEEN_HZ), jitter * rates_hz, _moves(ticks).sum(axis=2))
    are_waveforms = [rate_hz >= SLOWEST_WAVEFORM_HZ for rate_hz in steps.rates_hz]
    extremes = np.fmin.reduce(ticks, axis=(1, 2)), np.fmax.reduce(ticks, axis=(1, 2))
    means = _ratio(areas.sum(axis=1), covered_s.sum(axis=1))
    features = (levels, pulses, travels, means, _medians(levels), _medians(pulses), *extremes)
    return list(map(Shape, steps.ends_us, are_waveforms, *(feature.tolist() for feature in features), ticks))


def _medians(rows: Floats) -> Floats:
    """The lower middle value of each row, less its NaN. `np.nanmedian` is far slower, and warns of an empty row."""
    middles = np.maximum(np.isfinite(rows).sum(axis=1) - 1, 0) // 2
    medians: Floats = np.sort(rows)[np.arange(len(rows)), middles]
    return medians


def _pulses(swings: Floats) -> Floats:
    # A missing tick counts as no swing, so that a few lost samples do not hide the second's pulse.
    missing = np.isnan(swings)
    swings[missing] = 0.0
    squares = np.maximum((swings**2).sum(axis=2) - (swings * _RAMP).sum(axis=2) ** 2, 0)
    return np.where(missing.sum(axis=2) < TICK_HZ / 2, np.sqrt(squares / TICK_HZ), np.nan)


def _noise(jitter: Floats, rates_hz: Floats) -> Floats:
    """The SD that ticks would have if all movement inside them were white noise."""
    mean_move = jitter * rates_hz / np.maximum(rates_hz - TICK_HZ, TICK_HZ)
    noise: Floats = mean_move * np.sqrt(np.pi / 4 * TICK_HZ / rates_hz)
    return noise


def _moves(ticks: Floats) -> Floats:
    rows, moves = ticks.reshape(len(ticks), -1), np.zeros(ticks.shape)
    moves.reshape(rows.shape)[:, 1:] = np.fmax(np.abs(rows[:, 1:] - rows[:, :-1]), 0)
    return moves


def has_heartbeat(ticks: Floats) -> bool:
    """Whether 3 s or more of ticks hold a rhythm at a heart's rate, however weak, that stands out of their noise."""
    values = ticks.ravel()
    places, known = np.linspace(-1, 1, len(values)), np.isfinite(values)
    if known.sum() < 2 * TICK_HZ:
        return False
    drift = np.polyval(np.polyfit(places[known], values[known], 3), places)
    taper = np.hanning(len(values))
    spectrum = 2 * np.abs(np.fft.rfft(np.where(known, values - drift, 0.0) * taper)) / taper.sum()
    hz = np.fft.rfftfreq(len(values), 1 / TICK_HZ)
    is_peak = (hz >= _HEART_HZ[0]) & (hz <= _HEART_HZ[1]) & (spectrum >= np.roll(spectrum, 1))
    floor = max(_CLEAR_PEAK * float(np.median(spectrum[hz >= _HEART_HZ[0]])), _FAINTEST_MMHG)
    return bool((spectrum[is_peak] > floor).any())


def _ratio(areas: Floats, covered_s: Floats) -> Floats:
    ratio: Floats = np.divide(areas, covered_s, out=np.full(areas.shape, np.nan), where=covered_s > 0)
    return ratio


_TIMES_USUAL = 1.5
_REMEMBERED_STEPS = 6
# Ranks among a step's ten seconds. The eighth holds an upstroke even in bradycardia. Nothing up to the fifth is ever
# removed, so a pulse that has grown for good stays, and half of every step does.
_USUAL_RANK, _KEPT_RANK = 7, 4


@saved(name="Disturbance")
@dataclass
class Disturbance:
    """A second is disturbed if the pressure travels much further in it than it lately has."""

    travels: list[float] = field(default_factory=list)

    def find(self, travels: list[float]) -> frozenset[int]:
        ranked = sorted(travels)
        usual = max(median(self.travels), ranked[_KEPT_RANK]) if self.travels else 0.0
        self.travels = [*self.travels[1 - _REMEMBERED_STEPS :], ranked[_USUAL_RANK]]
        if not usual or ranked[-1] <= _TIMES_USUAL * usual:
            return frozenset()
        return frozenset(second for second, travel in enumerate(travels) if travel > _TIMES_USUAL * usual)


@dataclass(frozen=True)
class Limits:
    """In mmHg, but for `lost_share`, the part of its usual size under which a pulse counts as lost.

    The range is that of a mean. A slow, strong pulse may lift one second `swing` above it, and no pulse lifts a tick
    `spike` above its step.
    """

    lowest: float
    highest: float
    swing: float
    spike: float
    rise: float
    faintest_pulse: float
    lost_share: float
    remembered_steps: int


LIMITS = {
    # An ICP pulse shrinks threefold as a plateau wave ends, so its memory is short. A clot damps a line over minutes.
    "icp": Limits(-15, 150, swing=20, spike=100, rise=5, faintest_pulse=0.05, lost_share=0.3, remembered_steps=6),
    "abp": Limits(15, 250, swing=35, spike=150, rise=30, faintest_pulse=2, lost_share=0.2, remembered_steps=30),
}

# One second strays further than a mean of ten does.
_LOW_MARGIN_MMHG = 8.0
# Longer than a beat at 30 a minute, whose diastole has no pulse either.
_SHORTEST_LOSS_S = 3
# After this a level is believed again: it may be the patient's, and an alarm is better than a lasting blank.
_LONGEST_DOUBT_STEPS = 36
_FORGOTTEN_AFTER_US = 600 * SECOND_US
_AIR_MMHG, _AIR_NUMERIC_MMHG, _CLEAR_OF_AIR_MMHG = 2.0, 1.0, 3.0
# A pressure under this, or on its way down, may be shock or arrest.
_LOWEST_DAMPED_MMHG, _FALL_MMHG, _FALL_IN_STEP_MMHG = 65.0, 10.0, 2.0
# A pump gives a pulseless pressure too, and it may follow an arrest.
_LOWEST_FLUSH_MMHG = 100.0
# A real rise can come in surges, so nothing is smoothed out of a mean this high.
_PLATEAU_MMHG = 40.0
_LEVEL_STEPS = 3


@dataclass(frozen=True)
class Verdict:
    """Seconds, counted from the step's start. A damped step's mean is doubtful, not absurd."""

    faulty: frozenset[int] = frozenset()
    disturbed: frozenset[int] = frozenset()
    damped: bool = False


INTACT = Verdict()


@saved(name="Cleaner")
@dataclass
class Cleaner:
    """`levels` and `pulses` are those of the latest intact steps."""

    channel: str
    levels: list[float] = field(default_factory=list)
    pulses: list[float] = field(default_factory=list)
    last_us: int = 0
    ended_faulty: bool = False
    doubted_steps: int = 0
    disturbance: Disturbance = field(default_factory=Disturbance)

    def judge(self, steps: Steps) -> list[Verdict]:
        return [self._verdict(shape) for shape in shapes_of(steps, rings=self.channel == "abp")]

    def _verdict(self, shape: Shape) -> Verdict:
        self._catch_up(shape)
        lost_under = self._lost_under()
        lost = [second for second, pulse in enumerate(shape.pulses) if pulse < lost_under]
        if (lost or not lost_under or self._is_at_a_limit(shape)) and (faulty := self._faults(shape, lost)):
            return Verdict(faulty=frozenset(faulty))
        is_pulseless = len(lost) > EPOCH_S / 2
        self.doubted_steps += is_pulseless
        if is_pulseless and self._is_damped(shape):
            return Verdict(damped=True)
        self._learn(shape, is_pulseless)
        return self._disturbed(shape) if lost_under and not is_pulseless else INTACT

    def _disturbed(self, shape: Shape) -> Verdict:
        disturbed = self.disturbance.find(shape.travels)
        is_plateau = self.channel == "icp" and shape.mean >= _PLATEAU_MMHG
        return Verdict(disturbed=disturbed) if disturbed and not is_plateau else INTACT

    def _is_at_a_limit(self, shape: Shape) -> bool:
        limits = LIMITS[self.channel]
        return self.ended_faulty or shape.trough < limits.lowest or shape.peak > limits.highest

    def _faults(self, shape: Shape, lost: list[int]) -> set[int]:
        raised = self._raised(shape, lost) if lost else set()
        # Nothing but a flush lifts an arterial pressure and stills it, so that doubt never runs out.
        self.doubted_steps += self.channel == "icp" and len(raised) > EPOCH_S / 2
        return self._with_edges(shape, self._out_of_range(shape) | self._open_to_air(shape, lost) | raised)

    def _catch_up(self, shape: Shape) -> None:
        silence_us, self.last_us = shape.end_us - self.last_us, shape.end_us
        if silence_us > EPOCH_US:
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
        limits = LIMITS[self.channel]
        lowest, highest = limits.lowest, limits.highest
        if shape.is_waveform:
            lowest, highest = lowest - _LOW_MARGIN_MMHG, highest + limits.swing
        outside = {second for second, level in enumerate(shape.levels) if level < lowest or level > highest}
        if shape.is_waveform and shape.peak > limits.highest:
            too_high = shape.ticks > max(shape.level + limits.spike, limits.highest)
            outside.update(too_high.nonzero()[0].tolist())
        return outside

    def _raised(self, shape: Shape, lost: list[int]) -> set[int]:
        """A flush or a closed stopcock. In a patient, a rise in pressure makes the pulse larger."""
        lowest = median(self.levels) + LIMITS[self.channel].rise
        if self.channel == "abp":
            lowest = max(lowest, _LOWEST_FLUSH_MMHG)
        return self._lasting(shape, [second for second in lost if shape.levels[second] >= lowest])

    def _open_to_air(self, shape: Shape, lost: list[int]) -> set[int]:
        """A zeroing of ICP, for which 0 is in range. Without a pulse to go by, it must be a drop onto 0."""
        if self.channel != "icp" or not self.levels or median(self.levels) <= _CLEAR_OF_AIR_MMHG:
            return set()
        if lost:
            return self._lasting(shape, [second for second in lost if abs(shape.levels[second]) <= _AIR_MMHG])
        if median(self.levels) < LIMITS["icp"].rise or self._lost_under():
            return set()
        return {second for second, level in enumerate(shape.levels) if abs(level) < _AIR_NUMERIC_MMHG}

    def _lasting(self, shape: Shape, seconds: list[int]) -> set[int]:
        """The runs among these seconds that are long enough to judge, or may yet be. Any heartbeat clears ICP."""
        found: set[int] = set()
        for _, members in groupby(enumerate(seconds), key=lambda pair: pair[1] - pair[0]):
            run = [second for _, second in members]
            if len(run) >= _SHORTEST_LOSS_S:
                found.update([] if self.channel == "icp" and has_heartbeat(shape.ticks[run]) else run)
            elif run[-1] == EPOCH_S - 1 or (run[0] == 0 and self.ended_faulty):
                found.update(run)
        return found

    def _is_damped(self, shape: Shape) -> bool:
        early, late = shape.levels[: EPOCH_S // 2], shape.levels[EPOCH_S // 2 :]
        is_steady = fmean(early) - fmean(late) <= _FALL_IN_STEP_MMHG
        lowest = max(_LOWEST_DAMPED_MMHG, median(self.levels) - _FALL_MMHG)
        return self.channel == "abp" and shape.level >= lowest and is_steady

    def _with_edges(self, shape: Shape, faulty: set[int]) -> set[int]:
        """A fault starts and ends inside a second, so a waveform loses the second on either side too."""
        after_previous = {0} if self.ended_faulty else set()
        self.ended_faulty = EPOCH_S - 1 in faulty
        if not shape.is_waveform:
            return faulty
        return after_previous | {
            near for second in faulty for near in (second - 1, second, second + 1) if 0 <= near < EPOCH_S
        }

    def _learn(self, shape: Shape, is_pulseless: bool) -> None:
        if math.isnan(shape.level):
            return
        self.levels = [*self.levels[1 - _LEVEL_STEPS :], shape.level]
        # A stopcock is often closed some time before the flush, and the pulse must be remembered until then.
        if is_pulseless and not (self.channel == "icp" and has_heartbeat(shape.ticks)):
            return
        if not math.isnan(shape.pulse):
            self.pulses = [*self.pulses[1 - LIMITS[self.channel].remembered_steps :], shape.pulse]
            self.doubted_steps = 0
