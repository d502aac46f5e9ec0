"""How often the HRV alerts fire in healthy people, and how soon `hrv_shift` catches a simulated change.

python benchmarks/alerts.py
"""

import os
from collections import Counter
from pathlib import Path

import numpy as np

from neurobeat_models import ModelError, fit, simulate
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import BeatTimes
from neurobeat_streaming.core.heart import Heart
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers import ReadOptions, open_recording

DATA = Path(os.environ.get("NEUROBEAT_TEST_DATA", "../shared/data"))
RUNS = 50


def run_hrv_rules(batches):
    """Return the HRV alerts that the beats raise, and for each valid window whether it has the plateau pattern."""
    heart, rules, alerts, has_pattern = Heart(), HrvAlerts(), [], []
    for window in (window for batch in batches for window in heart.push(batch).windows if not window.withheld):
        try:
            result = fit(window.rr_ms)
        except ModelError:
            continue
        measures = {"d": result.d, "u_plus_v": result.u_plus_v, "valid": result.valid}
        alerts += rules.push_fit(
            WindowFit(window.start_us, window.end_us, len(window.rr_ms), 0, None, measures), DEFAULT_THRESHOLDS
        )
        if result.valid:
            has_high_d = result.d > DEFAULT_THRESHOLDS.hrv_d
            has_pattern.append(has_high_d and result.u_plus_v > DEFAULT_THRESHOLDS.hrv_u_plus_v)
    return [alert for alert in alerts if alert.revision == 1], has_pattern


def report_healthy_records():
    """Print the rate of HRV alerts in Holter records of healthy people."""
    kinds, days, has_pattern = Counter(), 0.0, []
    paths = sorted((DATA / "holter").glob("nsr*.ecg"))
    for path in paths:
        recording = open_recording([path], ReadOptions())
        alerts, record_has_pattern = run_hrv_rules(recording.batches())
        kinds.update(alert.kind for alert in alerts)
        days += recording.duration_us / 86_400e6
        has_pattern += record_has_pattern
    print(f"{len(paths)} healthy records, {days:.1f} days: {dict(kinds)}, {kinds.total() / days:.2f} alerts a day")
    print(f"The plateau pattern alone holds in {np.mean(has_pattern):.0%} of their {len(has_pattern):,} valid windows")


def report_simulated_shift(u, v):
    """Print how soon `hrv_shift` is raised after a simulated rise in d and in u + v."""
    delays_min = []
    for seed in range(RUNS):
        random = np.random.default_rng(seed)
        before = simulate(10_000, d=0.3, seed=random)
        after = simulate(2400, d=0.7, u=u, v=v, seed=random)
        # The two parts are joined without a jump in level, which would look like a burst of volatility.
        times_us = np.rint(np.cumsum([*before, *(after - after[0] + before[-1])]) * 1000).astype(np.int64)
        alerts = [alert for alert in run_hrv_rules([[BeatTimes(times_us)]])[0] if alert.kind == "hrv_shift"]
        delays_min.append((alerts[0].raised_us - times_us[len(before) - 1]) / 60e6 if alerts else np.inf)
    caught = sum(0 < delay <= 30 for delay in delays_min)
    print(
        f"d 0.3 to 0.7, u+v 0 to {u:g}+{v:g}: {caught} of {RUNS} within 30 min, median {np.median(delays_min):.0f} min"
    )


if __name__ == "__main__":
    for u, v in ((0.05, 0.92), (0.1, 0.87), (0.2, 0.77)):
        report_simulated_shift(u, v)
    report_healthy_records()
