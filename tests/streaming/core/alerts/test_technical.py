"""Technical alerts: signal lost, signal poor, and a rhythm that is not sinus."""

import numpy as np
import pytest

from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.support.alerts import alerts
from tests.support.signals import levels


def simulated(name, seconds):
    return Simulator(SCENARIOS[name], span_s=seconds).advance(seconds)


@pytest.mark.parametrize("channels", [("ecg", "icp", "abp"), ("ecg",), ("icp",)])
def test_a_stable_patient_raises_nothing_whichever_channels_the_bed_has(channels):
    assert BedMonitor().push([chunk for chunk in simulated("stable", 2400) if chunk.channel in channels]).alerts == []


def test_a_channel_that_stops_is_lost_until_it_is_back():
    (alert,) = alerts("signal_lost", levels("icp", (10, 100), (np.nan, 300), (10, 100)), levels("abp", (90, 500)))
    assert (alert.channel, alert.priority, alert.raised_us, alert.ended_us) == ("icp", "technical", 160e6, 430e6)


def test_a_value_every_five_minutes_is_no_lost_signal():
    assert alerts("signal_lost", levels("pbto2", (25, 3000), rate_hz=1 / 300), levels("icp", (10, 3000))) == []


def test_a_channel_that_is_all_artefact_for_a_minute_is_poor():
    (alert,) = alerts("signal_poor", levels("abp", (90, 100), (300, 120), (90, 200)))
    assert (alert.channel, alert.raised_us, alert.ended_us is None) == ("abp", 160e6, False)


def test_lead_off_is_a_lost_ecg():
    (alert,) = alerts("signal_lost", *simulated("lead-off", 900))
    assert (alert.channel, alert.raised_us / 1e6) == ("ecg", pytest.approx(780, abs=10))


def test_fibrillation_is_one_rhythm_alert():
    (alert,) = alerts("rhythm_not_sinus", *simulated("atrial-fibrillation", 3000))
    assert 1950 < alert.raised_us / 1e6 < 2250


def test_a_supplied_cpp_that_stops_is_lost():
    assert [alert.channel for alert in alerts("signal_lost", levels("icp", (10, 900)), levels("cpp", (70, 100)))] == [
        "cpp"
    ]


@pytest.mark.parametrize(("block_s", "ahead_s"), [(30, 180), (300, 0)])
def test_a_fast_clock_or_long_blocks_in_another_channel_lose_nothing(block_s, ahead_s):
    monitor, found = BedMonitor(), []
    for start_s in range(0, 20 * block_s, block_s):
        found += monitor.push([levels("temp", (37, block_s), start_s=start_s + ahead_s)]).alerts
        found += monitor.push([levels("icp", (10, block_s), start_s=start_s)]).alerts
    assert found == []
