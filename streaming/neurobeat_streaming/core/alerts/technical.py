"""Technical alerts that the signals themselves show: lost, poor, or not in sinus rhythm."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.alerts.alert import Alert, DurationCounter, Episode, format_duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, Chunk, Samples
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart.types import REASONS, RHYTHM_REASONS, HeartOutput, Window
from neurobeat_streaming.core.trends.grid import EPOCH_US, TrendOutput, epoch_end_us

_NAMES = {"ecg": "The ECG", "icp": "ICP", "abp": "Arterial pressure", "cpp": "CPP", "pbto2": "PbtO2"}
_BACK_S = 30
_GOOD_AGAIN_S = 60
_SINUS_WINDOWS = 5
# A channel may lag the others by a minute, and have a step open and beats undecided besides.
_LAG_US = 80 * SECOND_US
_LONGEST_BLOCK_US = 600 * SECOND_US


@saved(name="ChannelWatch")
@dataclass
class ChannelState:
    """Told of each step that had signal, and whether it was usable.

    The channel has sent up to `sent_us`. Once the bed's other channels pass `overdue_us`, its silence counts.
    """

    channel: str
    heard_us: int
    period_s: float = 0.0
    sent_us: int = 0
    overdue_us: int = 0
    lost: Episode = field(default_factory=Episode)
    poor: Episode = field(default_factory=Episode)
    back: DurationCounter = field(default_factory=DurationCounter)
    bad: DurationCounter = field(default_factory=DurationCounter)
    good: DurationCounter = field(default_factory=lambda: DurationCounter(longest_dip_s=0))

    def push(self, end_us: int, usable: bool, limit_s: int) -> list[Alert]:
        changes = self.silent_until(end_us - EPOCH_US, limit_s)
        self.heard_us = max(end_us, self.heard_us)
        self.back.add(end_us, True)
        self.bad.add(end_us, not usable)
        self.good.add(end_us, usable)
        if self.back.has_reached(_BACK_S):
            changes += self.lost.end(end_us)
        if self.good.has_reached(_GOOD_AGAIN_S):
            changes += self.poor.end(end_us)
        elif self.bad.has_reached(limit_s):
            message = (
                f"{_NAMES[self.channel]} was artefact for {format_duration(limit_s)}. Check the sensor and its line."
            )
            details = {"channel": self.channel, "duration_s": limit_s}
            changes += self.poor.begin("signal_poor", self.bad.since_us, end_us, message, **details)
        return changes

    def silent_until(self, time_us: int, limit_s: int) -> list[Alert]:
        limit_s = max(limit_s, round(2 * self.period_s))
        due_us = self.heard_us + limit_s * SECOND_US
        if time_us < due_us:
            return []
        self.back.true_s = 0
        fault = "no beats" if self.channel == "ecg" else "no values"
        message = (
            f"{_NAMES[self.channel]} gave {fault} for {format_duration(limit_s)}. Check the patient and the cables."
        )
        return self.lost.begin("signal_lost", self.heard_us, due_us, message, channel=self.channel, duration_s=limit_s)


@saved(name="SignalAlerts")
@dataclass
class SignalAlerts:
    """Watches only the channels that a bed has sent: one with ECG alone, or ICP alone, is normal."""

    channels: dict[str, ChannelState] = field(default_factory=dict)
    latest_us: int | None = None
    beat_steps: dict[int, bool] = field(default_factory=dict)
    rhythm: Episode = field(default_factory=Episode)
    sinus_windows: int = 0

    def push(self, chunks: Sequence[Chunk], heart: HeartOutput, trends: TrendOutput, limits: Thresholds) -> list[Alert]:
        if chunks:
            reached_us = max(chunk.reached_us for chunk in chunks)
            self.latest_us = reached_us if self.latest_us is None else max(reached_us, self.latest_us)
        for chunk in chunks:
            self._notice(chunk)
        changes = [alert for window in heart.windows for alert in self._judge_rhythm(window)]
        for name, watch in self.channels.items():
            steps = self._ecg_steps(heart) if name == "ecg" else _pressure_steps(name, trends)
            for end_us in sorted(steps):
                changes += watch.push(end_us, steps[end_us], limits.signal_lost_s)
            changes += watch.silent_until(self._known_us(watch, heart), limits.signal_lost_s)
        return changes

    def finish(self, limits: Thresholds) -> list[Alert]:
        """No channel is still on its way."""
        until_us = (self.latest_us or 0) - _LAG_US
        return [
            alert for watch in self.channels.values() for alert in watch.silent_until(until_us, limits.signal_lost_s)
        ]

    def _known_us(self, watch: ChannelState, heart: HeartOutput) -> int:
        """Up to when we know what the channel had. By how far the others have gone on, since clocks may differ."""
        overdue_us = (self.latest_us or 0) - watch.overdue_us
        if overdue_us > 0:
            return watch.sent_us + overdue_us
        # CPP may wait for the pressures that fill its holes.
        closed_us = {"ecg": heart.decided_us or watch.heard_us, "cpp": watch.sent_us - _LAG_US}.get(
            watch.channel, watch.sent_us
        )
        return closed_us // EPOCH_US * EPOCH_US

    def _notice(self, chunk: Chunk) -> None:
        name = "ecg" if not isinstance(chunk, Samples) or is_ecg(chunk.channel) else chunk.channel
        if name not in _NAMES:
            return
        if name not in self.channels:
            self.channels[name] = ChannelState(name, epoch_end_us(chunk.start_us) - EPOCH_US, sent_us=chunk.start_us)
        watch = self.channels[name]
        watch.period_s = 1 / chunk.rate_hz if isinstance(chunk, Samples) else 0.0
        watch.sent_us = max(chunk.reached_us, watch.sent_us)
        # A channel that comes in long blocks is a block behind until its next one.
        watch.overdue_us = (self.latest_us or 0) + _LAG_US + min(chunk.reached_us - chunk.start_us, _LONGEST_BLOCK_US)

    def _ecg_steps(self, heart: HeartOutput) -> dict[int, bool]:
        timed = np.isfinite(heart.beats.rr_ms).tolist()
        for time_us, is_timed in zip(heart.beats.times_us.tolist(), timed, strict=True):
            end_us = epoch_end_us(time_us)
            self.beat_steps[end_us] = is_timed or self.beat_steps.get(end_us, False)
        closed_us = [end_us for end_us in self.beat_steps if end_us <= (heart.decided_us or 0)]
        return {end_us: self.beat_steps.pop(end_us) for end_us in closed_us}

    def _judge_rhythm(self, window: Window) -> list[Alert]:
        if window.withheld in RHYTHM_REASONS:
            self.sinus_windows = 0
            message = f"{REASONS[window.withheld]} HRV numbers are withheld."
            return self.rhythm.begin("rhythm_not_sinus", window.start_us, window.end_us, message, channel="ecg")
        self.sinus_windows += 1
        return self.rhythm.end(window.end_us) if self.sinus_windows >= _SINUS_WINDOWS else []


def _pressure_steps(name: str, trends: TrendOutput) -> dict[int, bool]:
    usable = {mean.end_us: True for mean in trends.means if mean.channel == name}
    return dict.fromkeys(trends.emptied_us.get(name, ()), False) | usable
