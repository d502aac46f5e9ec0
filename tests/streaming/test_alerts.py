import numpy as np
import pytest

from neurobeat_streaming.core.monitor import BedMonitor
from tests.support.signals import levels


def alerts(kind, *chunks):
    """Each alert of that kind as it last stood."""
    return list({alert.raised_us: alert for alert in BedMonitor().push(chunks).alerts if alert.kind == kind}.values())


def raised_s(kind, *chunks):
    return [alert.raised_us / 1e6 for alert in alerts(kind, *chunks)]


@pytest.mark.parametrize(
    ("stretches", "expected_s"),
    [
        ([(40, 60)], [60]),
        ([(45, 50), (10, 600)], []),
        ([(39.9, 600)], []),
        ([(45, 30), (30, 20), (45, 30)], [80]),
        ([(45, 30), (30, 30), (45, 60)], [120]),
        ([(45, 30), (np.nan, 60), (45, 30)], [120]),
        ([(45, 30), (np.nan, 70), (45, 60)], [160]),
        ([(45, 60), (25, 170), (45, 100)], [60]),
        ([(45, 60), (25, 180), (45, 100)], [60, 300]),
    ],
)
def test_plateau_wave_counts_time_over_dips_and_gaps(stretches, expected_s):
    assert raised_s("plateau_wave", levels("icp", *stretches)) == expected_s


def test_plateau_wave_is_confirmed_after_five_minutes_and_ends_after_three_clear():
    (alert,) = alerts("plateau_wave", levels("icp", (15, 100), (50, 400), (15, 300)))
    assert np.divide([alert.onset_us, alert.raised_us, alert.confirmed_us, alert.ended_us], 1e6).tolist() == [
        100,
        160,
        400,
        680,
    ]


def test_icp_high_needs_five_minutes_above_22():
    assert raised_s("icp_high", levels("icp", (22, 600), (22.5, 290))) == []
    assert raised_s("icp_high", levels("icp", (22, 600), (22.5, 300))) == [900]


def test_missing_data_never_ends_an_alert():
    (alert,) = alerts("icp_high", levels("icp", (30, 300), (10, 100), (np.nan, 3000), (10, 100)))
    assert alert.ended_us is None


def test_low_cpp_is_one_alert_that_is_escalated():
    (alert,) = alerts("cpp_low", levels("abp", (70, 400), (60, 100)), levels("icp", (15, 500)))
    assert (alert.raised_us, alert.escalated_us, alert.priority) == (300e6, 460e6, "high")


def test_cpp_under_50_does_not_wait_for_five_minutes():
    (alert,) = alerts("cpp_low", levels("cpp", (45, 60)))
    assert (alert.raised_us, alert.priority) == (60e6, "high")
