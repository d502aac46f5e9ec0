"""Technical alerts on the signals themselves: signal lost, signal poor, and a rhythm that is not sinus."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.alerts.alert import Alert, DurationCounter, Episode, format_alert_duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import CHANNELS, HEART_INPUTS, is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, Chunk, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import REASONS, RHYTHM_REASONS, HeartOutput, RrWindow
from neurobeat_streaming.core.trends.grid import EPOCH_US, TrendOutput, epoch_end_us

_SIGNAL_NAMES = {name: item.signal_name for name, item in (HEART_INPUTS | CHANNELS).items() if item.signal_name}
# What it takes to end each of the three alerts.
_LOST_CLEAR_S = 30
_POOR_CLEAR_S = 60
_RHYTHM_CLEAR_WINDOWS = 5
# A channel may lag the others by a minute. It may also have an unfinished epoch, and beats that are not yet decided.
_MAX_LAG_US = 80 * SECOND_US
_MAX_BLOCK_US = 600 * SECOND_US


@saved(name="ChannelWatch")
@dataclass
class ChannelState:
    """The state of `signal_lost` and `signal_poor` for one channel."""

    channel: str
    # The end of the latest epoch that had any signal.
    heard_us: int
    period_s: float = 0.0
    # The time up to which the channel has sent data.
    sent_us: int = 0
    # Once the bed's other channels pass this time, the channel counts as silent.
    overdue_us: int = 0
    lost: Episode = field(default_factory=Episode)
    poor: Episode = field(default_factory=Episode)
    # For how long the signal has been present again, unusable, and usable.
    back: DurationCounter = field(default_factory=DurationCounter)
    bad: DurationCounter = field(default_factory=DurationCounter)
    good: DurationCounter = field(default_factory=lambda: DurationCounter(longest_dip_s=0))

    def push(self, end_us: int, usable: bool, timeout_s: int) -> list[Alert]:
        """Count an epoch that had signal, and return the changes to the channel's alerts."""
        changes = self.check_silence(end_us - EPOCH_US, timeout_s)
        self.heard_us = max(end_us, self.heard_us)
        self.back.add(end_us, True)
        self.bad.add(end_us, not usable)
        self.good.add(end_us, usable)
        if self.back.has_reached(_LOST_CLEAR_S):
            changes += self.lost.end(end_us)
        if self.good.has_reached(_POOR_CLEAR_S):
            changes += self.poor.end(end_us)
        elif self.bad.has_reached(timeout_s):
            name = _SIGNAL_NAMES[self.channel]
            message = f"{name} was artefact for {format_alert_duration(timeout_s)}. Check the sensor and its line."
            changes += self.poor.begin(
                "signal_poor", self.bad.since_us, end_us, message=message, channel=self.channel, duration_s=timeout_s
            )
        return changes

    def check_silence(self, until_us: int, timeout_s: int) -> list[Alert]:
        """Raise `signal_lost` if the channel has been silent for too long by this time."""
        # A slow numeric must miss two values.
        timeout_s = max(timeout_s, round(2 * self.period_s))
        due_us = self.heard_us + timeout_s * SECOND_US
        if until_us < due_us:
            return []
        self.back.true_s = 0
        name = _SIGNAL_NAMES[self.channel]
        fault = "no beats" if self.channel == "ecg" else "no values"
        message = f"{name} gave {fault} for {format_alert_duration(timeout_s)}. Check the patient and the cables."
        return self.lost.begin(
            "signal_lost", self.heard_us, due_us, message=message, channel=self.channel, duration_s=timeout_s
        )


@saved(name="SignalAlerts")
@dataclass
class SignalAlerts:
    """All signal alerts of one stay. Only channels that the bed has sent count: ECG alone, or ICP alone, is normal."""

    channels: dict[str, ChannelState] = field(default_factory=dict)
    # The latest time that any channel has reached.
    latest_us: int | None = None
    # For each unfinished epoch with beats, by its end, whether any of them gave an RR interval.
    beat_steps: dict[int, bool] = field(default_factory=dict)
    rhythm: Episode = field(default_factory=Episode)
    sinus_windows: int = 0

    def push(
        self, chunks: Sequence[Chunk], heart: HeartOutput, trends: TrendOutput, thresholds: Thresholds
    ) -> list[Alert]:
        """Look at new input and at what the stages made of it, and return the changes to the alerts."""
        if chunks:
            reached_us = max(chunk.reached_us for chunk in chunks)
            self.latest_us = reached_us if self.latest_us is None else max(reached_us, self.latest_us)
        for chunk in chunks:
            self._record_arrival(chunk)
        changes = [alert for window in heart.windows for alert in self._check_rhythm(window)]
        for name, state in self.channels.items():
            epochs = self._ecg_epochs(heart) if name == "ecg" else _pressure_epochs(name, trends)
            for end_us in sorted(epochs):
                changes += state.push(end_us, epochs[end_us], thresholds.signal_lost_s)
            changes += state.check_silence(self._known_until_us(state, heart), thresholds.signal_lost_s)
        return changes

    def finish(self, thresholds: Thresholds) -> list[Alert]:
        """Check for silence at the end of the input, when no channel can still be on its way."""
        until_us = (self.latest_us or 0) - _MAX_LAG_US
        changes = []
        for state in self.channels.values():
            changes += state.check_silence(until_us, thresholds.signal_lost_s)
        return changes

    def _known_until_us(self, state: ChannelState, heart: HeartOutput) -> int:
        """The time up to which it is certain whether the channel had signal."""
        # Channels may have different clocks, so use how far the others have advanced, and not their time.
        overdue_by_us = (self.latest_us or 0) - state.overdue_us
        if overdue_by_us > 0:
            return state.sent_us + overdue_by_us
        if state.channel == "ecg":
            closed_us = heart.decided_us or state.heard_us
        elif state.channel == "cpp":
            # CPP may wait for the pressures that fill its gaps.
            closed_us = state.sent_us - _MAX_LAG_US
        else:
            closed_us = state.sent_us
        return closed_us // EPOCH_US * EPOCH_US

    def _record_arrival(self, chunk: Chunk) -> None:
        name = "ecg" if not isinstance(chunk, Samples) or is_ecg(chunk.channel) else chunk.channel
        if name not in _SIGNAL_NAMES:
            return
        if name not in self.channels:
            self.channels[name] = ChannelState(name, epoch_end_us(chunk.start_us) - EPOCH_US, sent_us=chunk.start_us)
        state = self.channels[name]
        state.period_s = 1 / chunk.rate_hz if isinstance(chunk, Samples) else 0.0
        state.sent_us = max(chunk.reached_us, state.sent_us)
        # A channel that comes in long blocks is one block behind until its next one arrives.
        block_us = min(chunk.reached_us - chunk.start_us, _MAX_BLOCK_US)
        state.overdue_us = (self.latest_us or 0) + _MAX_LAG_US + block_us

    def _ecg_epochs(self, heart: HeartOutput) -> dict[int, bool]:
        """For each newly finished epoch with beats, by its end, whether it was usable."""
        has_intervals = np.isfinite(heart.beats.rr_ms).tolist()
        for time_us, has_interval in zip(heart.beats.times_us.tolist(), has_intervals, strict=True):
            end_us = epoch_end_us(time_us)
            self.beat_steps[end_us] = has_interval or self.beat_steps.get(end_us, False)
        finished_us = [end_us for end_us in self.beat_steps if end_us <= (heart.decided_us or 0)]
        return {end_us: self.beat_steps.pop(end_us) for end_us in finished_us}

    def _check_rhythm(self, window: RrWindow) -> list[Alert]:
        if window.withheld in RHYTHM_REASONS:
            self.sinus_windows = 0
            message = f"{REASONS[window.withheld]} HRV numbers are withheld."
            return self.rhythm.begin("rhythm_not_sinus", window.start_us, window.end_us, message=message, channel="ecg")
        self.sinus_windows += 1
        return self.rhythm.end(window.end_us) if self.sinus_windows >= _RHYTHM_CLEAR_WINDOWS else []


def _pressure_epochs(name: str, trends: TrendOutput) -> dict[int, bool]:
    """For each newly finished epoch with signal, by its end, whether it was usable."""
    usable = {mean.end_us: True for mean in trends.means if mean.channel == name}
    return dict.fromkeys(trends.emptied_us.get(name, ()), False) | usable
