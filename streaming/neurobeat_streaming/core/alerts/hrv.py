"""The HRV alerts. They see a stay's fits in window order, and its ICP."""

from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.alerts.alert import Alert, Episode
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.core.trends.grid import EPOCH_US, Mean, epoch_end_us
from neurobeat_streaming.core.window_fit import WindowFit

CLEAR_WINDOWS = 30
BASELINE_US = 3 * 3600 * SECOND_US
BASELINE_LAG_WINDOWS = 30
MIN_BASELINE_WINDOWS = 60
VOLATILITY_SPAN_US = 6 * 3600 * SECOND_US
_HOP_BEATS = HeartSettings().hop_beats
# ICP may lag the ECG by a minute, and have a step open besides.
_ICP_WAIT_US = 70 * SECOND_US
_MOST_ICP_SPANS = 2000
_D, _U_PLUS_V, _COVERS_US = range(3)


@saved(name="Point")
@dataclass(frozen=True)
class HrvPoint:
    """What the rules need of a valid window."""

    end_us: int
    d: float
    u_plus_v: float

    def has_pattern(self, limits: Thresholds) -> bool:
        return self.d > limits.hrv_d and self.u_plus_v > limits.hrv_u_plus_v


@saved(name="Latch")
@dataclass
class Latch:
    """An episode that ends after enough windows without its condition."""

    episode: Episode = field(default_factory=Episode)
    false_windows: int = 0

    def count(self, holds: bool, end_us: int) -> list[Alert]:
        self.false_windows = 0 if holds else self.false_windows + 1
        return self.episode.end(end_us) if self.false_windows >= CLEAR_WINDOWS else []


@saved(name="PlateauPattern")
@dataclass
class PlateauPattern:
    """`icp_spans` holds [start, end, is high]: the fits may run hours behind the ICP in a backfill."""

    latch: Latch = field(default_factory=Latch)
    icp_spans: list[list[int]] = field(default_factory=list)
    waiting: list[HrvPoint] = field(default_factory=list)

    def add_icp(self, mean: Mean, limits: Thresholds) -> None:
        is_high, last = mean.value > limits.icp_high_mmhg, self.icp_spans[-1] if self.icp_spans else None
        if last and mean.end_us <= last[1]:
            return
        if last and last[1:] == [mean.end_us - EPOCH_US, is_high]:
            last[1] = mean.end_us
        else:
            self.icp_spans = [*self.icp_spans[1 - _MOST_ICP_SPANS :], [mean.end_us - EPOCH_US, mean.end_us, is_high]]

    def judge(self, limits: Thresholds) -> list[Alert]:
        changes = []
        while self.waiting and self._is_settled(self.waiting[0]):
            changes += self._judge(self.waiting.pop(0), limits)
        return changes

    def _is_settled(self, point: HrvPoint) -> bool:
        has_icp = bool(self.icp_spans) and self.icp_spans[-1][1] >= epoch_end_us(point.end_us)
        return has_icp or self.waiting[-1].end_us - point.end_us > _ICP_WAIT_US

    def _judge(self, point: HrvPoint, limits: Thresholds) -> list[Alert]:
        while len(self.icp_spans) > 1 and self.icp_spans[0][1] <= point.end_us:
            del self.icp_spans[0]
        is_high = next((high for start, end, high in self.icp_spans[:1] if start <= point.end_us < end), None)
        if not point.has_pattern(limits) or is_high is False:
            return self.latch.count(False, point.end_us)
        if is_high is None:
            return []
        self.latch.count(True, point.end_us)
        message = (
            f"With ICP above {limits.icp_high_mmhg:g} mmHg, d was {point.d:.2f} and u+v {point.u_plus_v:.2f}, "
            f"above {limits.hrv_d:g} and {limits.hrv_u_plus_v:g}."
        )
        details = {"channel": "d", "value": point.d, "threshold": limits.hrv_d}
        values = {"d": point.d, "u_plus_v": point.u_plus_v}
        return self.latch.episode.begin(
            "hrv_plateau_pattern", point.end_us, point.end_us, message, values=values, **details
        )


@saved(name="HrvAlerts")
@dataclass
class HrvAlerts:
    """A fit or a mean that it has seen before is passed over, so a second delivery changes nothing."""

    times_us: Times = field(default_factory=lambda: np.empty(0, np.int64))
    history: Floats = field(default_factory=lambda: np.empty((0, 3)))
    pattern: PlateauPattern = field(default_factory=PlateauPattern)
    shift: Latch = field(default_factory=Latch)
    pattern_windows: int = 0
    volatility: Episode = field(default_factory=Episode)
    highest_share: float = 0.0

    def push_means(self, means: list[Mean], limits: Thresholds) -> list[Alert]:
        for mean in means:
            if mean.channel == "icp":
                self.pattern.add_icp(mean, limits)
        return self.pattern.judge(limits)

    def push_fit(self, fit: WindowFit, limits: Thresholds) -> list[Alert]:
        d, u_plus_v = fit.measures.get("d"), fit.measures.get("u_plus_v")
        is_new = not len(self.times_us) or fit.end_us > self.times_us[-1]
        if not (is_new and fit.measures["valid"] and isinstance(d, float) and isinstance(u_plus_v, float)):
            return []
        point = HrvPoint(fit.end_us, d, u_plus_v)
        kept = self.times_us > point.end_us - VOLATILITY_SPAN_US
        covers_us = (fit.end_us - fit.start_us) * _HOP_BEATS / fit.beats
        self.times_us = np.append(self.times_us[kept], point.end_us)
        self.history = np.vstack([self.history[kept], [d, u_plus_v, covers_us]])
        self.pattern.waiting.append(point)
        return self.pattern.judge(limits) + self._judge_shift(point, limits) + self._judge_volatility(point, limits)

    def _judge_shift(self, point: HrvPoint, limits: Thresholds) -> list[Alert]:
        self.pattern_windows = self.pattern_windows + 1 if point.has_pattern(limits) else 0
        baseline = self._baseline() if self.pattern_windows >= limits.hrv_shift_windows else None
        if baseline is None or point.d < baseline[0] + limits.hrv_shift_d or baseline[1] >= limits.volatile_u_plus_v:
            return self.shift.count(False, point.end_us)
        self.shift.count(True, point.end_us)
        onset_us = int(self.times_us[-min(limits.hrv_shift_windows, len(self.times_us))])
        message = (
            f"HRV moved from its baseline: d from {baseline[0]:.2f} to {point.d:.2f}, and u+v from {baseline[1]:.2f} "
            f"to {point.u_plus_v:.2f}, for {limits.hrv_shift_windows} windows."
        )
        return self.shift.episode.begin(
            "hrv_shift",
            onset_us,
            point.end_us,
            message,
            channel="d",
            value=point.d,
            threshold=max(baseline[0] + limits.hrv_shift_d, limits.hrv_d),
            duration_s=(point.end_us - onset_us) // SECOND_US,
            values={
                "d": point.d,
                "u_plus_v": point.u_plus_v,
                "baseline_d": baseline[0],
                "baseline_u_plus_v": baseline[1],
            },
        )

    def _baseline(self) -> tuple[float, float] | None:
        times_us, history = self.times_us[:-BASELINE_LAG_WINDOWS], self.history[:-BASELINE_LAG_WINDOWS]
        rows = history[times_us > times_us[-1] - BASELINE_US] if len(times_us) else history
        if len(rows) < MIN_BASELINE_WINDOWS:
            return None
        return float(np.median(rows[:, _D])), float(np.median(rows[:, _U_PLUS_V]))

    def _judge_volatility(self, point: HrvPoint, limits: Thresholds) -> list[Alert]:
        if self.history[:, _COVERS_US].sum() < VOLATILITY_SPAN_US / 2:
            return []
        share = float(np.mean(self.history[:, _U_PLUS_V] >= limits.volatile_u_plus_v))
        self.highest_share = max(share, self.highest_share)
        if share >= limits.volatility_back_share:
            return self.volatility.end(point.end_us)
        if share >= limits.volatility_loss_share or self.highest_share <= limits.volatility_seen_share:
            return []
        return self.volatility.begin(
            "volatility_loss",
            int(self.times_us[0]),
            point.end_us,
            f"Only {share:.0%} of the windows of the last 6 h were volatile, down from {self.highest_share:.0%}.",
            channel="u_plus_v",
            value=share,
            threshold=limits.volatility_loss_share,
            duration_s=VOLATILITY_SPAN_US // SECOND_US,
            values={"share": share, "highest_share": self.highest_share},
        )
