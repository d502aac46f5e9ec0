"""The alert rules that are scored, each at a range of thresholds, and their replay over a recording."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from neurobeat_service.evaluation.tracing import Trace
from neurobeat_streaming.core.alerts import levels
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.trends import Mean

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
    (rule,) = (rule for rule in levels.rules(limits) if rule.kind == kind)
    return level_alerts(rule, trace)


def level_alerts(rule: levels.Rule, trace: Trace) -> list[Alert]:
    watch = levels.LevelWatch()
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
