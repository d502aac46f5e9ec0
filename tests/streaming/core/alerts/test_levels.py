"""Level alerts on ICP, CPP, PbtO2 and PRx."""

import numpy as np
import pytest
import scipy.io

from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.support.alerts import alerts, raised_s
from tests.support.signals import levels


@pytest.mark.parametrize(
    ("stretches", "expected_s"),
    [
        ([(40, 60)], [60]),
        ([(15, 13), (60, 100)], [80]),
        ([(45, 50), (10, 600)], []),
        ([(39.9, 600)], []),
        ([(45, 30), (30, 20), (45, 30)], [80]),
        ([(45, 30), (30, 30), (45, 70)], [130]),
        ([(45, 30), (np.nan, 60), (45, 30)], [120]),
        ([(45, 30), (np.nan, 70), (45, 60)], [160]),
        ([(45, 60), (25, 170), (45, 100)], [60]),
        ([(45, 60), (25, 180), (45, 100)], [60, 310]),
    ],
)
def test_plateau_wave_counts_time_over_dips_and_gaps(stretches, expected_s):
    assert raised_s("plateau_wave", levels("icp", *stretches)) == expected_s


def test_plateau_wave_is_confirmed_after_five_minutes_and_ends_after_three_clear():
    (alert,) = alerts("plateau_wave", levels("icp", (15, 100), (50, 400), (15, 300)))
    assert np.divide([alert.onset_us, alert.raised_us, alert.confirmed_us, alert.ended_us], 1e6).tolist() == [
        100,
        170,
        410,
        680,
    ]


def test_icp_high_needs_five_minutes_above_22():
    assert raised_s("icp_high", levels("icp", (22, 600), (22.5, 300))) == []
    assert raised_s("icp_high", levels("icp", (22, 600), (22.5, 310))) == [910]


def test_missing_data_never_ends_an_alert():
    (alert,) = alerts("icp_high", levels("icp", (30, 300), (10, 100), (np.nan, 3000), (10, 100)))
    assert alert.ended_us is None


def test_low_cpp_is_one_alert_that_is_escalated():
    (alert,) = alerts("cpp_low", levels("abp", (70, 400), (60, 100)), levels("icp", (15, 500)))
    assert (alert.raised_us, alert.escalated_us, alert.priority) == (300e6, 470e6, "high")


def test_cpp_under_50_does_not_wait_for_five_minutes():
    (alert,) = alerts("cpp_low", levels("cpp", (45, 60)))
    assert (alert.raised_us, alert.priority) == (60e6, "high")


def test_the_real_rise_raises_one_plateau_wave_that_is_never_confirmed(real_data):
    recording = scipy.io.loadmat(real_data / "icp/ABPICP.mat")
    (alert,) = alerts(
        "plateau_wave", *(Samples(name, 0, 125, recording[name].ravel().astype(float)) for name in ("icp", "abp"))
    )
    assert alert.confirmed_us is None


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("period_s", "latest_s"), [(0.01, 90), (10, 90), (60, 150)])
def test_a_simulated_wave_raises_one_alert_a_minute_after_icp_passes_40(seed, period_s, latest_s):
    icp = Simulator(SCENARIOS["plateau-waves"], seed=seed, span_s=600 + 2 * seed).advance(1500)[1].values
    passes_s = (np.argmax(np.convolve(icp, np.ones(500) / 500, "same") >= 40)) / 100
    rows = icp.reshape(-1, round(period_s * 100)).mean(axis=1)
    # A trend's row is stamped at the end of its period.
    (alert_s,) = raised_s("plateau_wave", Samples("icp", round(period_s * 1e6), 1 / period_s, rows))
    assert 60 <= alert_s - passes_s <= latest_s


def test_low_pbto2_is_an_alert():
    (alert,) = alerts("pbto2_low", levels("pbto2", (25, 120), (15, 360), (25, 180), rate_hz=1 / 60))
    assert (alert.raised_us, alert.ended_us) == (430e6, 660e6)
    assert alert.message == "PbtO2 was 15.0 mmHg, below 20 for 5 min."


def test_impaired_autoregulation_needs_half_an_hour_and_ends_after_a_quarter():
    assert alerts("autoregulation_impaired", levels("prx", (0.9, 1790), rate_hz=0.1)) == []
    (alert,) = alerts("autoregulation_impaired", levels("prx", (0.6, 1800), (0.0, 3600), rate_hz=0.1))
    assert (alert.raised_us, alert.ended_us, alert.priority) == (1800e6, (1800 + 900 + 890) * 1e6, "low")


def test_a_new_threshold_applies_at_once():
    monitor, icp = BedMonitor(), levels("icp", (20, 1000))
    assert monitor.push([icp.cut(0, 600)]).alerts == []
    (alert,) = monitor.push([icp.cut(600)], Thresholds(icp_high_mmhg=18, icp_high_s=120)).alerts
    assert (alert.raised_us, alert.threshold, alert.duration_s) == (730e6, 18, 120)
