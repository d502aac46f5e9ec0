"""The batch job of `evaluate`: replays each alert rule over a recording, at a range of thresholds.

The signal is processed once, and the rules then run on its means and fits. The result does not depend on the list of
episodes or on the horizon, so these can change without a new run.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neurobeat_models import ModelError, fit
from neurobeat_service.research.analyze.run import OfflineMonitor
from neurobeat_service.research.batch.manifest import ManifestEntry
from neurobeat_service.research.batch.runner import JobResult
from neurobeat_service.research.evaluate.score import merge_spans
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.alerts.alert import MAX_GAP_US, Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS, Sweep
from neurobeat_streaming.core.alerts.levels import Condition, LevelRule, LevelState, level_rules
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS, Thresholds
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.heart import RrWindow
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends.grid import EPOCH_US, Mean
from neurobeat_streaming.core.window_fit import Measure, WindowFit
from neurobeat_streaming.readers import Recording

# The rule that the others are compared with: `icp_high`, with a shorter delay.
BASELINE_RULE = "icp_alone"
BASELINE_DELAY_S = 60

# Before a fit, the HRV rules get the ICP means up to this long after the end of its window.
_ICP_LOOKAHEAD_US = 20 * SECOND_US


SWEEPS = {
    BASELINE_RULE: Sweep(("icp",), "icp_high_mmhg", (10, 12, 15, 18, 20, 22, 25, 30)),
    **{name: kind.sweep for name, kind in ALERT_KINDS.items() if kind.sweep},
}


@dataclass(frozen=True)
class ReplayJob:
    """The `BatchJob` of `evaluate`. An episode is ICP above `episode_mmhg` for `episode_s`, timed as for an alert."""

    episode_mmhg: float
    episode_s: int

    def cache_key(self, entry: ManifestEntry) -> None:
        """Return nothing, because only the entry's files affect the result."""
        return

    def extra_inputs(self, entry: ManifestEntry) -> Sequence[Path]:
        """Return no files."""
        return ()

    def run(self, recording: Recording, entry: ManifestEntry, settings: Settings) -> JobResult:
        """Find the spans with data, the episodes and the alerts, as starts and ends in seconds from the start."""
        monitor = OfflineMonitor(settings)
        inputs = _RuleInputs()
        for output in monitor.run(recording):
            inputs.add(output, settings.engine)
        data_end_us = max(inputs.epoch_ends_us, default=recording.start_us)

        def to_seconds(spans_us: list[tuple[int, int]]) -> Floats:
            return (np.array(spans_us, np.int64).reshape(-1, 2) - recording.start_us) / SECOND_US

        def covered_spans(epoch_ends_us: Iterable[int]) -> Floats:
            epochs_s = to_seconds([(end_us - EPOCH_US, end_us) for end_us in epoch_ends_us])
            return merge_spans(epochs_s, MAX_GAP_US / SECOND_US)

        def active_spans(alerts: list[Alert]) -> Floats:
            return to_seconds(
                [(alert.raised_us, alert.ended_us or max(data_end_us, alert.raised_us)) for alert in alerts]
            )

        return {
            "with_icp": covered_spans(mean.end_us for mean in inputs.means["icp"]).tolist(),
            "with_data": covered_spans(inputs.epoch_ends_us).tolist(),
            "episodes": to_seconds(self._find_episodes_us(inputs, data_end_us)).tolist(),
            "alerts": [
                [kind, value, active_spans(_replay_rule(kind, thresholds, inputs)).tolist()]
                for kind in SWEEPS
                if inputs.can_run(kind)
                for value, thresholds in sweep_thresholds(kind, monitor.thresholds).items()
            ],
        }

    def _find_episodes_us(self, inputs: "_RuleInputs", data_end_us: int) -> list[tuple[int, int]]:
        rule = LevelRule("icp_high", "icp", Condition("above", self.episode_mmhg, self.episode_s))
        # The rule ends its alert only some time after the episode is over.
        clear_us = rule.clear_s * SECOND_US
        return [
            (alert.onset_us, alert.ended_us - clear_us if alert.ended_us else data_end_us)
            for alert in _replay_level_rule(rule, inputs)
        ]


def sweep_thresholds(kind: str, thresholds: Thresholds) -> dict[float, Thresholds]:
    """Vary a rule's main threshold. The current value is included, and values that a bed could not have are not."""
    sweep = SWEEPS[kind]
    by_value = {}
    for value in sorted({*sweep.values, getattr(thresholds, sweep.threshold)}):
        change: dict[str, Any] = {sweep.threshold: value}
        with suppress(ValueError):
            varied = replace(thresholds, **change)
            varied.check_order()
            by_value[float(value)] = varied
    return by_value


class _RuleInputs:
    """The means and valid fits of one recording, as the alert rules read them."""

    def __init__(self) -> None:
        self.means: dict[str, list[Mean]] = {rule.channel: [] for rule in level_rules(DEFAULT_THRESHOLDS)}
        self.fits: list[WindowFit] = []
        self.epoch_ends_us: set[int] = set()  # Of every epoch in which any channel has a value.

    def add(self, output: MonitorOutput, engine: str) -> None:
        for mean in output.means:
            self.epoch_ends_us.add(mean.end_us)
            if mean.channel in self.means:
                self.means[mean.channel].append(mean)
        for window in output.windows:
            if valid_fit := _fit_for_rules(window, engine):
                self.fits.append(valid_fit)

    def can_run(self, kind: str) -> bool:
        """Whether the recording has the signals that a rule needs."""
        return all(self.fits if need == "hrv" else self.means[need] for need in SWEEPS[kind].needs)


def _fit_for_rules(window: RrWindow, engine: str) -> WindowFit | None:
    """Fit a window, or return None if it is withheld or not valid.

    The rules use only d and u + v, which take a quarter of the time of all the measures.
    """
    if window.withheld:
        return None
    try:
        model = fit(window.rr_ms, engine=engine)
    except ModelError:
        return None
    if not model.valid:
        return None
    measures: dict[str, Measure] = {"d": model.d, "u_plus_v": model.u_plus_v, "valid": True}
    return WindowFit(window.start_us, window.end_us, model.beats, int(window.repaired.sum()), None, measures)


def _replay_rule(kind: str, thresholds: Thresholds, inputs: _RuleInputs) -> list[Alert]:
    if kind == BASELINE_RULE:
        return _replay_rule("icp_high", replace(thresholds, icp_high_s=BASELINE_DELAY_S), inputs)
    needs = SWEEPS[kind].needs
    if "hrv" in needs:
        icp_means = inputs.means["icp"] if "icp" in needs else []
        revisions = _replay_hrv_rules(thresholds, inputs.fits, icp_means)
        return _last_revisions(alert for alert in revisions if alert.kind == kind)
    (rule,) = (rule for rule in level_rules(thresholds) if rule.kind == kind)
    return _replay_level_rule(rule, inputs)


def _replay_level_rule(rule: LevelRule, inputs: _RuleInputs) -> list[Alert]:
    state = LevelState()
    return _last_revisions(alert for mean in inputs.means[rule.channel] for alert in state.push(mean, rule))


def _replay_hrv_rules(thresholds: Thresholds, fits: list[WindowFit], icp_means: list[Mean]) -> Iterator[Alert]:
    """Feed the fits and the ICP means to the HRV rules in time order, and yield every revision of their alerts."""
    rules = HrvAlerts()
    stop = 0
    for window in fits:
        first = stop
        while stop < len(icp_means) and icp_means[stop].end_us <= window.end_us + _ICP_LOOKAHEAD_US:
            stop += 1
        yield from rules.push_means(icp_means[first:stop], thresholds)
        yield from rules.push_fit(window, thresholds)


def _last_revisions(revisions: Iterable[Alert]) -> list[Alert]:
    return list({alert.raised_us: alert for alert in revisions}.values())
