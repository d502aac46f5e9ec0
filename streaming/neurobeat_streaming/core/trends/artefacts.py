"""Artefact rejection for ICP and ABP: finds the seconds in which a pressure line does not show the patient.

A fault is a flush, a closed stopcock, a zeroing or a value out of range. A movement artefact is a cough, a movement or
ringing. A damped arterial line is reported separately.

A pressure within the allowed range is never a fault only because it is high, changes fast or has a weak pulse. The line
must also have lost a pulse that it had before, at a level that a patient with no pulse cannot have.
"""

import math
from dataclasses import dataclass, field
from itertools import groupby
from statistics import fmean, median

from neurobeat_streaming.core.chunks import MINUTE_US
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.trends.bins import Epochs
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US
from neurobeat_streaming.core.trends.pressure_features import EpochFeatures, extract_features, has_heartbeat


@dataclass(frozen=True)
class PressureLimits:
    """The constants of artefact rejection for one pressure."""

    min_mmhg: float  # The allowed range of a mean.
    max_mmhg: float
    high_margin_mmhg: float  # A slow, strong pulse can lift one second this far above the range.
    spike_mmhg: float  # No pulse lifts a bin this far above the level of its epoch.
    flush_rise_mmhg: float  # A flush raises the pressure by at least this much.
    min_pulse_mmhg: float  # A line with a smaller pulse has none to lose.
    lost_pulse_share: float  # The pulse is lost below this share of its usual size.
    pulse_history_epochs: int  # The usual size is the median over this many epochs.


# The ranges are wide on purpose, because artefact rejection must never remove an emergency.
PRESSURE_LIMITS = {
    "icp": PressureLimits(
        min_mmhg=-15,
        max_mmhg=150,
        high_margin_mmhg=20,
        spike_mmhg=100,
        flush_rise_mmhg=5,
        min_pulse_mmhg=0.05,
        lost_pulse_share=0.3,
        pulse_history_epochs=6,  # Short, because the pulse shrinks threefold as a plateau wave ends.
    ),
    "abp": PressureLimits(
        min_mmhg=15,
        max_mmhg=250,
        high_margin_mmhg=35,
        spike_mmhg=150,
        flush_rise_mmhg=30,
        min_pulse_mmhg=2,
        lost_pulse_share=0.2,
        pulse_history_epochs=30,  # Long, because a clot damps a line over minutes.
    ),
}

_LOW_MARGIN_MMHG = 8.0  # One second can lie further below the range than a mean of ten.
_LEVEL_HISTORY_EPOCHS = 3
_HISTORY_TIMEOUT_US = 10 * MINUTE_US
_MIN_PULSE_LOSS_S = 3  # This is longer than a beat at 30 a minute, whose diastole has no pulse either.
# After this, a level with no pulse is accepted. It may be real, and an alert is better than a lasting lack of data.
_MAX_PULSELESS_EPOCHS = 36

# A blood pump also gives a pressure with no pulse, and it may follow a cardiac arrest.
_MIN_ARTERIAL_FLUSH_MMHG = 100.0

# ICP zeroing: how close to 0 the pressure must be, and how high it must have been before.
_ZERO_TOLERANCE_MMHG = 2.0
_NUMERIC_ZERO_TOLERANCE_MMHG = 1.0
_MIN_LEVEL_BEFORE_ZERO_MMHG = 3.0

# Damping. A pressure that is lower than this, or falling, may be shock or cardiac arrest.
_MIN_DAMPED_MMHG = 65.0
_MAX_DAMPED_FALL_MMHG = 10.0
_MAX_DAMPED_FALL_IN_EPOCH_MMHG = 2.0

# Movement.
_MAX_LINE_LENGTH_RATIO = 1.5
_LINE_LENGTH_HISTORY_EPOCHS = 6
# Ranks among the ten seconds of an epoch, from 0. The eighth has an upstroke even in bradycardia. The lowest five are
# never removed, so half of every epoch remains, and so does a pulse that has grown permanently.
_USUAL_RANK = 7
_KEPT_RANK = 4
_PLATEAU_MMHG = 40.0  # A real rise can come in surges, so no movement is removed from an ICP mean this high.


@dataclass(frozen=True)
class EpochArtefacts:
    """The artefacts in one epoch. Seconds are counted from the epoch's start."""

    fault_seconds: frozenset[int] = frozenset()
    movement_seconds: frozenset[int] = frozenset()
    is_damped: bool = False  # The mean of a damped line is doubtful, but about right.


NO_ARTEFACTS = EpochArtefacts()


@saved(name="Disturbance")
@dataclass
class MovementDetector:
    """Finds coughs, movements and ringing: the seconds whose line length is far above its recent value."""

    travels: list[float] = field(default_factory=list)  # The usual line length of a second in each recent epoch.

    def detect(self, line_lengths: list[float]) -> frozenset[int]:
        """Return the seconds with movement in the next epoch, given the line length of each."""
        ranked = sorted(line_lengths)
        usual = max(median(self.travels), ranked[_KEPT_RANK]) if self.travels else 0.0
        self.travels = [*self.travels[1 - _LINE_LENGTH_HISTORY_EPOCHS :], ranked[_USUAL_RANK]]
        threshold = _MAX_LINE_LENGTH_RATIO * usual
        if not usual or ranked[-1] <= threshold:
            return frozenset()
        return frozenset(second for second, line_length in enumerate(line_lengths) if line_length > threshold)


@saved(name="Cleaner")
@dataclass
class ArtefactDetector:
    """Finds the artefacts in ICP or ABP, by comparing each epoch with the recent epochs that had no fault."""

    channel: str
    levels: list[float] = field(default_factory=list)  # The levels of those epochs.
    pulses: list[float] = field(default_factory=list)  # The sizes of their pulses.
    last_us: int = 0  # The end of the previous epoch.
    ended_faulty: bool = False  # Whether its last second had a fault.
    doubted_steps: int = 0  # The number of epochs since the pulse was lost.
    disturbance: MovementDetector = field(default_factory=MovementDetector)

    def detect(self, epochs: Epochs) -> list[EpochArtefacts]:
        """Return the artefacts in each of the next epochs."""
        return [self._detect_in_epoch(epoch) for epoch in extract_features(epochs, can_ring=self.channel == "abp")]

    def _detect_in_epoch(self, epoch: EpochFeatures) -> EpochArtefacts:
        self._expire_history(epoch)
        pulse_threshold = self._lost_pulse_threshold()
        lost_seconds = [second for second, pulse in enumerate(epoch.pulses) if pulse < pulse_threshold]
        if lost_seconds or not pulse_threshold or self.ended_faulty or self._leaves_range(epoch):
            fault_seconds = self._find_faults(epoch, lost_seconds)
            if fault_seconds:
                return EpochArtefacts(fault_seconds=frozenset(fault_seconds))
        is_pulseless = len(lost_seconds) > EPOCH_S / 2
        if is_pulseless:
            self.doubted_steps += 1
            if self._is_damped(epoch):
                return EpochArtefacts(is_damped=True)
        self._update_history(epoch, is_pulseless)
        return self._find_movement(epoch) if pulse_threshold and not is_pulseless else NO_ARTEFACTS

    def _expire_history(self, epoch: EpochFeatures) -> None:
        """Forget what no longer applies after a gap, in a numeric, or after a long time with no pulse."""
        elapsed_us = epoch.end_us - self.last_us
        self.last_us = epoch.end_us
        if elapsed_us > EPOCH_US:
            self.ended_faulty = False
        if elapsed_us > _HISTORY_TIMEOUT_US:
            self.levels = []
        if elapsed_us > _HISTORY_TIMEOUT_US or not epoch.is_waveform or self.doubted_steps >= _MAX_PULSELESS_EPOCHS:
            self.pulses = []
            self.doubted_steps = 0

    def _lost_pulse_threshold(self) -> float:
        """Return the size below which the pulse counts as lost, or 0 if the line had no pulse to lose."""
        limits = PRESSURE_LIMITS[self.channel]
        usual = median(self.pulses) if self.pulses else 0.0
        return limits.lost_pulse_share * usual if usual >= limits.min_pulse_mmhg else 0.0

    def _leaves_range(self, epoch: EpochFeatures) -> bool:
        limits = PRESSURE_LIMITS[self.channel]
        return epoch.trough < limits.min_mmhg or epoch.peak > limits.max_mmhg

    def _find_faults(self, epoch: EpochFeatures, lost_seconds: list[int]) -> set[int]:
        flush = self._find_flush(epoch, lost_seconds) if lost_seconds else set()
        # Only a flush raises an arterial pressure and removes its pulse, so such an ABP is never accepted.
        if self.channel == "icp" and len(flush) > EPOCH_S / 2:
            self.doubted_steps += 1
        fault_seconds = self._find_out_of_range(epoch) | self._find_zeroing(epoch, lost_seconds) | flush
        return self._widen_faults(epoch, fault_seconds)

    def _find_out_of_range(self, epoch: EpochFeatures) -> set[int]:
        """Find the seconds whose level is out of range, or that have the spike of a short flush."""
        limits = PRESSURE_LIMITS[self.channel]
        min_mmhg = limits.min_mmhg
        max_mmhg = limits.max_mmhg
        if epoch.is_waveform:
            min_mmhg -= _LOW_MARGIN_MMHG
            max_mmhg += limits.high_margin_mmhg
        seconds = {second for second, level in enumerate(epoch.levels) if level < min_mmhg or level > max_mmhg}
        if epoch.is_waveform and epoch.peak > limits.max_mmhg:
            is_spike = epoch.bin_means > max(epoch.level + limits.spike_mmhg, limits.max_mmhg)
            seconds.update(is_spike.nonzero()[0].tolist())
        return seconds

    def _find_flush(self, epoch: EpochFeatures, lost_seconds: list[int]) -> set[int]:
        """Find a flush or a closed stopcock: a rise with a lost pulse. In a patient, a rise makes the pulse larger."""
        min_mmhg = median(self.levels) + PRESSURE_LIMITS[self.channel].flush_rise_mmhg
        if self.channel == "abp":
            min_mmhg = max(min_mmhg, _MIN_ARTERIAL_FLUSH_MMHG)
        raised_seconds = [second for second in lost_seconds if epoch.levels[second] >= min_mmhg]
        return self._sustained_runs(epoch, raised_seconds)

    def _find_zeroing(self, epoch: EpochFeatures, lost_seconds: list[int]) -> set[int]:
        """Find a zeroing of ICP, for which 0 is within range. If there was no pulse to lose, it must be a drop to 0."""
        if self.channel != "icp" or not self.levels:
            return set()
        previous_level = median(self.levels)
        if previous_level <= _MIN_LEVEL_BEFORE_ZERO_MMHG:
            return set()
        if lost_seconds:
            zero_seconds = [second for second in lost_seconds if abs(epoch.levels[second]) <= _ZERO_TOLERANCE_MMHG]
            return self._sustained_runs(epoch, zero_seconds)
        if previous_level < PRESSURE_LIMITS["icp"].flush_rise_mmhg or self._lost_pulse_threshold():
            return set()
        return {second for second, level in enumerate(epoch.levels) if abs(level) < _NUMERIC_ZERO_TOLERANCE_MMHG}

    def _sustained_runs(self, epoch: EpochFeatures, seconds: list[int]) -> set[int]:
        """Select the runs of seconds that are long enough to be a fault, or that may be part of a longer run.

        A long run of ICP is not a fault if its spectrum shows any heartbeat.
        """
        selected: set[int] = set()
        for _, members in groupby(enumerate(seconds), key=lambda pair: pair[1] - pair[0]):
            run = [second for _, second in members]
            if len(run) >= _MIN_PULSE_LOSS_S:
                if not (self.channel == "icp" and has_heartbeat(epoch.bin_means[run])):
                    selected.update(run)
            elif run[-1] == EPOCH_S - 1 or (run[0] == 0 and self.ended_faulty):
                selected.update(run)
        return selected

    def _widen_faults(self, epoch: EpochFeatures, fault_seconds: set[int]) -> set[int]:
        """Add the second on each side of a fault in a waveform, because a fault starts and ends within a second."""
        widened = {0} if self.ended_faulty else set()
        self.ended_faulty = EPOCH_S - 1 in fault_seconds
        if not epoch.is_waveform:
            return fault_seconds
        for second in fault_seconds:
            widened.update(range(max(second - 1, 0), min(second + 2, EPOCH_S)))
        return widened

    def _is_damped(self, epoch: EpochFeatures) -> bool:
        """Return whether an epoch with no pulse is a damped arterial line, and not shock or cardiac arrest."""
        half = EPOCH_S // 2
        is_steady = fmean(epoch.levels[:half]) - fmean(epoch.levels[half:]) <= _MAX_DAMPED_FALL_IN_EPOCH_MMHG
        min_mmhg = max(_MIN_DAMPED_MMHG, median(self.levels) - _MAX_DAMPED_FALL_MMHG)
        return self.channel == "abp" and epoch.level >= min_mmhg and is_steady

    def _find_movement(self, epoch: EpochFeatures) -> EpochArtefacts:
        seconds = self.disturbance.detect(epoch.line_lengths)
        is_plateau = self.channel == "icp" and epoch.mean >= _PLATEAU_MMHG
        return EpochArtefacts(movement_seconds=seconds) if seconds and not is_plateau else NO_ARTEFACTS

    def _update_history(self, epoch: EpochFeatures, is_pulseless: bool) -> None:
        if math.isnan(epoch.level):
            return
        self.levels = [*self.levels[1 - _LEVEL_HISTORY_EPOCHS :], epoch.level]
        # A stopcock is often closed some time before the flush, and the pulse must be remembered until then.
        if is_pulseless and not (self.channel == "icp" and has_heartbeat(epoch.bin_means)):
            return
        if not math.isnan(epoch.pulse):
            history_epochs = PRESSURE_LIMITS[self.channel].pulse_history_epochs
            self.pulses = [*self.pulses[1 - history_epochs :], epoch.pulse]
            self.doubted_steps = 0
