"""Takes a recording through the signal code once, and keeps what the alert rules look at.

The alert rules that are scored, each at a range of thresholds, and their replay over a recording.

What `evaluate` keeps of one recording. Listed episodes and the horizon play no part, and can change freely.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from neurobeat_models import ModelError, fit
from neurobeat_service.research.batch.manifest import Entry
from neurobeat_service.research.evaluate.score import merged
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.alerts import levels
from neurobeat_streaming.core.alerts.alert import MAX_GAP_US, Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.levels import Condition, LevelRule, level_rules
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS, Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import Heart, HeartSettings, Window
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends import Mean
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers import Recording


@dataclass
class Trace:
    """`steps_us` has the end of every 10 s in which any channel had a value."""

    means: dict[str, list[Mean]] = field(
        default_factory=lambda: {r.channel: [] for r in level_rules(DEFAULT_THRESHOLDS)}
    )
    fits: list[WindowFit] = field(default_factory=list)
    steps_us: set[int] = field(default_factory=set)

    def add(self, findings: MonitorOutput, engine: str) -> None:
        for mean in findings.means:
            self.steps_us.add(mean.end_us)
            if mean.channel in self.means:
                self.means[mean.channel].append(mean)
        self.fits += filter(None, (_valid_fit(window, engine) for window in findings.windows))


def trace_of(recording: Recording, settings: Settings) -> Trace:
    monitor, trace = BedMonitor(Heart(settings=HeartSettings(repair_rule=settings.repair_rule))), Trace()
    for batch in recording.batches():
        trace.add(monitor.push(batch), settings.engine)
    trace.add(monitor.finish(), settings.engine)
    return trace


def _valid_fit(window: Window, engine: str) -> WindowFit | None:
    """The rules use d and u + v alone, which take a quarter of the time of all the measures."""
    try:
        result = None if window.withheld else fit(window.rr_ms, engine=engine)
    except ModelError:
        return None
    if not (result and result.valid):
        return None
    measures = {"d": result.d, "u_plus_v": result.u_plus_v, "valid": True}
    return WindowFit(window.start_us, window.end_us, result.beats, int(window.repaired.sum()), None, {**measures})


BASELINE = "icp_alone"
BASELINE_WAIT_S = 60
_ICP_AHEAD_US = 20 * SECOND_US


@dataclass(frozen=True)
class Sweep:
    """`needs` has channels, and "hrv" for valid windows."""

    needs: tuple[str, ...]
    setting: str
    values: tuple[float, ...]


SWEEPS = {
    BASELINE: Sweep(("icp",), "icp_high_mmhg", (10, 12, 15, 18, 20, 22, 25, 30)),
    "plateau_wave": Sweep(("icp",), "plateau_wave_mmhg", (25, 30, 35, 40, 50)),
    "icp_high": Sweep(("icp",), "icp_high_mmhg", (15, 18, 20, 22, 25, 30)),
    "cpp_low": Sweep(("cpp",), "cpp_low_mmhg", (50, 55, 60, 65, 70)),
    "pbto2_low": Sweep(("pbto2",), "pbto2_low_mmhg", (10, 15, 20, 25)),
    "autoregulation_impaired": Sweep(("prx",), "prx_impaired", (0.1, 0.2, 0.3, 0.4, 0.5)),
    "hrv_plateau_pattern": Sweep(("hrv", "icp"), "hrv_d", (0.4, 0.54, 0.7, 0.85)),
    "hrv_shift": Sweep(("hrv",), "hrv_shift_d", (0, 0.1, 0.2, 0.3, 0.4)),
    "volatility_loss": Sweep(("hrv",), "volatility_loss_share", (0.1, 0.25, 0.4)),
}


def swept(kind: str, limits: Thresholds) -> dict[float, Thresholds]:
    """The thresholds in force, and those with the rule's main one moved to each value that a bed could be set to."""
    sweep, choices = SWEEPS[kind], {}
    for value in sorted({*sweep.values, getattr(limits, sweep.setting)}):
        change: dict[str, Any] = {sweep.setting: value}
        with suppress(ValueError):
            (moved := replace(limits, **change)).check_order()
            choices[float(value)] = moved
    return choices


def can_run(kind: str, trace: Trace) -> bool:
    return all(trace.fits if need == "hrv" else trace.means[need] for need in SWEEPS[kind].needs)


def replayed(kind: str, limits: Thresholds, trace: Trace) -> list[Alert]:
    if kind == BASELINE:
        return replayed("icp_high", replace(limits, icp_high_s=BASELINE_WAIT_S), trace)
    if "hrv" in SWEEPS[kind].needs:
        icp = trace.means["icp"] if "icp" in SWEEPS[kind].needs else []
        return _as_they_end(alert for alert in _hrv_changes(limits, trace, icp) if alert.kind == kind)
    (rule,) = (rule for rule in levels.level_rules(limits) if rule.kind == kind)
    return level_alerts(rule, trace)


def level_alerts(rule: levels.LevelRule, trace: Trace) -> list[Alert]:
    watch = levels.LevelState()
    return _as_they_end(alert for mean in trace.means[rule.channel] for alert in watch.push(mean, rule))


def _hrv_changes(limits: Thresholds, trace: Trace, icp: list[Mean]) -> Iterator[Alert]:
    hrv, given = HrvAlerts(), 0
    for fit in trace.fits:
        first = given
        while given < len(icp) and icp[given].end_us <= fit.end_us + _ICP_AHEAD_US:
            given += 1
        yield from hrv.push_means(icp[first:given], limits) + hrv.push_fit(fit, limits)


def _as_they_end(changes: Iterable[Alert]) -> list[Alert]:
    return list({alert.raised_us: alert for alert in changes}.values())


@dataclass(frozen=True)
class Replay:
    """An episode is ICP above `episode_mmhg` for `episode_s`, counted as the alerts count time."""

    episode_mmhg: float
    episode_s: int

    def depends_on(self, entry: Entry) -> None:
        return None

    def also_reads(self, entry: Entry) -> Sequence[Path]:
        return ()

    def run(self, recording: Recording, entry: Entry, settings: Settings) -> dict[str, Any]:
        """Every span is a start and an end, in seconds from the start of the recording."""
        trace, limits = trace_of(recording, settings), Thresholds(**settings.thresholds)
        end_us = max(trace.steps_us, default=recording.start_us)
        episode = LevelRule("icp_high", "icp", Condition("above", self.episode_mmhg, self.episode_s))

        def seconds(spans_us: Any) -> Any:
            return (np.array(spans_us, np.int64).reshape(-1, 2) - recording.start_us) / SECOND_US

        def covered(steps_us: list[int]) -> Any:
            return merged(seconds([(us - EPOCH_US, us) for us in steps_us]), MAX_GAP_US / SECOND_US).tolist()

        def in_force(alerts: list[Alert]) -> Any:
            return seconds([(alert.raised_us, alert.ended_us or max(end_us, alert.raised_us)) for alert in alerts])

        # The rule takes a while to be sure that an episode is over.
        episodes_us = [
            (found.onset_us, found.ended_us - episode.clear_s * SECOND_US if found.ended_us else end_us)
            for found in level_alerts(episode, trace)
        ]
        return {
            "with_icp": covered([mean.end_us for mean in trace.means["icp"]]),
            "with_data": covered(list(trace.steps_us)),
            "episodes": seconds(episodes_us).tolist(),
            "alerts": [
                [kind, value, in_force(replayed(kind, moved, trace)).tolist()]
                for kind in SWEEPS
                if can_run(kind, trace)
                for value, moved in swept(kind, limits).items()
            ],
        }
