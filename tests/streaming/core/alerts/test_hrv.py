"""The HRV alert rules, on given window fits and ICP means."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.codec import dump, load
from neurobeat_streaming.core.trends import Mean
from neurobeat_streaming.core.window_fit import WindowFit

HOP_US = 50 * 10**6
QUIET, PATTERN, VOLATILE, INVALID = (0.3, 0.0, True), (0.7, 0.97, True), (0.4, 0.8, True), (0.7, 0.97, False)


def fits(*runs):
    """Make `count` window fits for each (state, count). The nth window ends after n hops of 50 s."""
    states = [state for state, count in runs for _ in range(count)]
    return [
        WindowFit((number - 32) * HOP_US, number * HOP_US, 2048, 0, None, {"d": d, "u_plus_v": uv, "valid": valid})
        for number, (d, uv, valid) in enumerate(states, 1)
    ]


def icp(*runs):
    """Make the 10 s means of ICP for each (value, duration in hops). NaN is a gap."""
    values = [value for value, hops in runs for _ in range(5 * hops)]
    return [Mean("icp", epoch * 10**7, value, True) for epoch, value in enumerate(values, 1) if not np.isnan(value)]


def episodes(*inputs, restart=False):
    """Run the rules, and return each alert's kind and the windows at which it was raised and ended."""
    rules, found = HrvAlerts(), {}
    for item in inputs:
        changed = (
            rules.push_means([item], DEFAULT_THRESHOLDS)
            if isinstance(item, Mean)
            else rules.push_fit(item, DEFAULT_THRESHOLDS)
        )
        found |= {
            (alert.kind, alert.raised_us // HOP_US): alert.ended_us and alert.ended_us // HOP_US for alert in changed
        }
        rules = load(dump(rules)) if restart else rules
    return sorted((*key, ended) for key, ended in found.items())


def test_the_plateau_pattern_alone_raises_nothing():
    assert episodes(*icp((12, 300)), *fits((PATTERN, 300))) == episodes(*fits((PATTERN, 300))) == []


def test_the_pattern_shows_while_icp_is_high_and_missing_icp_does_not_end_it():
    pressures = icp((12, 10), (30, 10), (np.nan, 50), (12, 50))
    assert episodes(*pressures, *fits((PATTERN, 120))) == [("hrv_plateau_pattern", 10, 99)]


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([(QUIET, 100), (PATTERN, 10), (QUIET, 40)], [("hrv_shift", 105, 140)]),
        ([(QUIET, 100), (PATTERN, 4), (QUIET, 1), (PATTERN, 4)], []),
        ([(QUIET, 100), (PATTERN, 3), (INVALID, 9), (PATTERN, 2)], [("hrv_shift", 114, None)]),
        ([(QUIET, 100), (INVALID, 50)], []),
        ([(QUIET, 50), (PATTERN, 30)], []),
        ([(VOLATILE, 100), (PATTERN, 30)], []),
        ([((0.55, 0.0, True), 100), (PATTERN, 30)], []),
    ],
)
def test_shift_is_compared_with_the_patients_own_baseline(runs, expected):
    assert episodes(*fits(*runs)) == expected


def test_volatility_loss_needs_earlier_volatility_and_ends_at_forty_percent():
    assert episodes(*fits((QUIET, 900))) == episodes(*fits((VOLATILE, 50), (QUIET, 900))) == []
    assert episodes(*fits((VOLATILE, 432), (QUIET, 500), (VOLATILE, 200))) == [("volatility_loss", 757, 1105)]


@settings(max_examples=20)
@given(
    states=st.lists(st.tuples(st.sampled_from([QUIET, PATTERN, INVALID]), st.integers(1, 40)), max_size=5),
    pressures=st.lists(st.tuples(st.sampled_from([12, 30, np.nan]), st.integers(1, 40)), max_size=6),
    fits_lag_s=st.sampled_from([-60, 0, 60, 10_000]),
)
def test_order_of_arrival_repeats_and_restarts_change_nothing(states, pressures, fits_lag_s):
    windows, means = fits(*states), icp(*pressures)
    mixed = sorted(windows + means, key=lambda item: item.end_us + isinstance(item, WindowFit) * fits_lag_s * 10**6)
    assert episodes(*mixed[:50], *mixed, restart=True) == episodes(*means, *windows)
