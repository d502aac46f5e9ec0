"""HRV alerts: the plateau pattern, a shift from baseline, and the loss of volatility.

The rules read a stay's fitted windows in time order, and its ICP.
"""

from dataclasses import dataclass, field

import numpy as np

from neurobeat_streaming.core.alerts.alert import Alert, Episode
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import HOUR_US, SECOND_US, Floats, Times
from neurobeat_streaming.core.codec import saved
from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.core.trends.grid import EPOCH_US, Mean, epoch_end_us
from neurobeat_streaming.core.window_fit import WindowFit

# An alert ends after this many windows without its condition.
CLEAR_WINDOWS = 30
BASELINE_US = 3 * HOUR_US
# The newest windows overlap the current one, so the baseline leaves them out.
BASELINE_LAG_WINDOWS = 30
MIN_BASELINE_WINDOWS = 60
VOLATILITY_SPAN_US = 6 * HOUR_US

_HOP_BEATS = HeartSettings().hop_beats
# ICP may lag the ECG by a minute, and may also have an unfinished epoch.
_ICP_TIMEOUT_US = 70 * SECOND_US
_MAX_ICP_SPANS = 2000
# The columns of `HrvAlerts.history`. The last is the time that a window adds to the one before it.
_D, _U_PLUS_V, _HOP_US = range(3)


@saved(name="Point")
@dataclass(frozen=True)
class HrvPoint:
    """The measures of a valid window that the rules need."""

    end_us: int
    d: float
    u_plus_v: float

    def has_pattern(self, thresholds: Thresholds) -> bool:
        """Whether d and u + v are both high, as Almeida et al. (2017) found during plateau waves."""
        return self.d > thresholds.hrv_d and self.u_plus_v > thresholds.hrv_u_plus_v


@saved(name="Latch")
@dataclass
class Latch:
    """An episode that ends after `CLEAR_WINDOWS` windows in a row without its condition."""

    episode: Episode = field(default_factory=Episode)
    false_windows: int = 0

    def count(self, holds: bool, end_us: int) -> list[Alert]:
        """Count one window, and return the alert if that ends it."""
        self.false_windows = 0 if holds else self.false_windows + 1
        return self.episode.end(end_us) if self.false_windows >= CLEAR_WINDOWS else []


@saved(name="PlateauPattern")
@dataclass
class PlateauPattern:
    """The rule of `hrv_plateau_pattern`, which joins each window with the ICP at its end."""

    latch: Latch = field(default_factory=Latch)
    # Each is [start, end, whether ICP was high]. They are kept because fits may run hours behind ICP in a backfill.
    icp_spans: list[list[int]] = field(default_factory=list)
    # Windows whose ICP has not arrived yet.
    waiting: list[HrvPoint] = field(default_factory=list)

    def add_icp(self, mean: Mean, thresholds: Thresholds) -> None:
        """Record whether ICP was high in one epoch."""
        is_high = mean.value > thresholds.icp_high_mmhg
        start_us = mean.end_us - EPOCH_US
        last = self.icp_spans[-1] if self.icp_spans else None
        if last and mean.end_us <= last[1]:
            return
        if last and last[1:] == [start_us, is_high]:
            last[1] = mean.end_us
        else:
            self.icp_spans = [*self.icp_spans[1 - _MAX_ICP_SPANS :], [start_us, mean.end_us, is_high]]

    def check_waiting(self, thresholds: Thresholds) -> list[Alert]:
        """Test the windows whose ICP has arrived, or is no longer expected."""
        changes = []
        while self.waiting and self._is_ready(self.waiting[0]):
            changes += self._check(self.waiting.pop(0), thresholds)
        return changes

    def _is_ready(self, point: HrvPoint) -> bool:
        has_icp = bool(self.icp_spans) and self.icp_spans[-1][1] >= epoch_end_us(point.end_us)
        return has_icp or self.waiting[-1].end_us - point.end_us > _ICP_TIMEOUT_US

    def _check(self, point: HrvPoint, thresholds: Thresholds) -> list[Alert]:
        while len(self.icp_spans) > 1 and self.icp_spans[0][1] <= point.end_us:
            del self.icp_spans[0]
        # None where ICP is not known at the window's end.
        is_high = next((high for start, end, high in self.icp_spans[:1] if start <= point.end_us < end), None)
        if not point.has_pattern(thresholds) or is_high is False:
            return self.latch.count(False, point.end_us)
        if is_high is None:
            return []
        self.latch.count(True, point.end_us)
        message = (
            f"With ICP above {thresholds.icp_high_mmhg:g} mmHg, d was {point.d:.2f} and u+v {point.u_plus_v:.2f}, "
            f"above {thresholds.hrv_d:g} and {thresholds.hrv_u_plus_v:g}."
        )
        return self.latch.episode.begin(
            "hrv_plateau_pattern",
            point.end_us,
            point.end_us,
            message=message,
            channel="d",
            value=point.d,
            threshold=thresholds.hrv_d,
            values={"d": point.d, "u_plus_v": point.u_plus_v},
        )


@saved(name="HrvAlerts")
@dataclass
class HrvAlerts:
    """All HRV alerts of one stay. A fit or a mean that was seen before is skipped, so redelivery changes nothing."""

    # The ends of the valid windows of the last 6 h, and a row of `history` for each.
    times_us: Times = field(default_factory=lambda: np.empty(0, np.int64))
    history: Floats = field(default_factory=lambda: np.empty((0, 3)))
    pattern: PlateauPattern = field(default_factory=PlateauPattern)
    shift: Latch = field(default_factory=Latch)
    # How many windows in a row have had the pattern.
    pattern_windows: int = 0
    volatility: Episode = field(default_factory=Episode)
    # The highest share of volatile windows that the stay has had.
    highest_share: float = 0.0

    def push_means(self, means: list[Mean], thresholds: Thresholds) -> list[Alert]:
        """Take new 10 s means, and return the changes to the alerts."""
        for mean in means:
            if mean.channel == "icp":
                self.pattern.add_icp(mean, thresholds)
        return self.pattern.check_waiting(thresholds)

    def push_fit(self, fit: WindowFit, thresholds: Thresholds) -> list[Alert]:
        """Take the next fitted window, and return the changes to the alerts. An invalid window is skipped."""
        d = fit.measures.get("d")
        u_plus_v = fit.measures.get("u_plus_v")
        is_new = not len(self.times_us) or fit.end_us > self.times_us[-1]
        if not (is_new and fit.measures["valid"] and isinstance(d, float) and isinstance(u_plus_v, float)):
            return []
        point = HrvPoint(fit.end_us, d, u_plus_v)
        kept = self.times_us > point.end_us - VOLATILITY_SPAN_US
        hop_us = (fit.end_us - fit.start_us) * _HOP_BEATS / fit.beats
        self.times_us = np.append(self.times_us[kept], point.end_us)
        self.history = np.vstack([self.history[kept], [d, u_plus_v, hop_us]])
        self.pattern.waiting.append(point)
        changes = self.pattern.check_waiting(thresholds)
        return changes + self._check_shift(point, thresholds) + self._check_volatility(point, thresholds)

    def _check_shift(self, point: HrvPoint, thresholds: Thresholds) -> list[Alert]:
        self.pattern_windows = self.pattern_windows + 1 if point.has_pattern(thresholds) else 0
        baseline = self._baseline() if self.pattern_windows >= thresholds.hrv_shift_windows else None
        if baseline is None:
            return self.shift.count(False, point.end_us)
        baseline_d, baseline_u_plus_v = baseline
        min_d = baseline_d + thresholds.hrv_shift_d
        if point.d < min_d or baseline_u_plus_v >= thresholds.volatile_u_plus_v:
            return self.shift.count(False, point.end_us)
        self.shift.count(True, point.end_us)
        onset_us = int(self.times_us[-min(thresholds.hrv_shift_windows, len(self.times_us))])
        message = (
            f"HRV moved from its baseline: d from {baseline_d:.2f} to {point.d:.2f}, and u+v from "
            f"{baseline_u_plus_v:.2f} to {point.u_plus_v:.2f}, for {thresholds.hrv_shift_windows} windows."
        )
        return self.shift.episode.begin(
            "hrv_shift",
            onset_us,
            point.end_us,
            message=message,
            channel="d",
            value=point.d,
            threshold=max(min_d, thresholds.hrv_d),
            duration_s=(point.end_us - onset_us) // SECOND_US,
            values={
                "d": point.d,
                "u_plus_v": point.u_plus_v,
                "baseline_d": baseline_d,
                "baseline_u_plus_v": baseline_u_plus_v,
            },
        )

    def _baseline(self) -> tuple[float, float] | None:
        """The medians of d and of u + v in the 3 h before the newest windows, if there are enough."""
        times_us = self.times_us[:-BASELINE_LAG_WINDOWS]
        history = self.history[:-BASELINE_LAG_WINDOWS]
        rows = history[times_us > times_us[-1] - BASELINE_US] if len(times_us) else history
        if len(rows) < MIN_BASELINE_WINDOWS:
            return None
        return float(np.median(rows[:, _D])), float(np.median(rows[:, _U_PLUS_V]))

    def _check_volatility(self, point: HrvPoint, thresholds: Thresholds) -> list[Alert]:
        if self.history[:, _HOP_US].sum() < VOLATILITY_SPAN_US / 2:
            return []
        share = float(np.mean(self.history[:, _U_PLUS_V] >= thresholds.volatile_u_plus_v))
        self.highest_share = max(share, self.highest_share)
        if share >= thresholds.volatility_back_share:
            return self.volatility.end(point.end_us)
        if share >= thresholds.volatility_loss_share or self.highest_share <= thresholds.volatility_seen_share:
            return []
        message = f"Only {share:.0%} of the windows of the last 6 h were volatile, down from {self.highest_share:.0%}."
        return self.volatility.begin(
            "volatility_loss",
            int(self.times_us[0]),
            point.end_us,
            message=message,
            channel="u_plus_v",
            value=share,
            threshold=thresholds.volatility_loss_share,
            duration_s=VOLATILITY_SPAN_US // SECOND_US,
            values={"share": share, "highest_share": self.highest_share},
        )
