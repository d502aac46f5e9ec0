import numpy as np
import pytest

from neurobeat_streaming.core.chunks import BeatTimes, Samples
from neurobeat_streaming.core.monitor import BedMonitor
from tests.support.signals import levels


def means(channel, *posts):
    monitor = BedMonitor()
    found = [mean for post in posts for mean in monitor.push(post).means]
    return {mean.end_us / 1e6: mean.value for mean in found if mean.channel == channel}


def test_means_lie_on_the_clocks_grid_and_equal_numpys():
    values = np.random.default_rng(0).normal(15, 3, 125 * 36)
    found = means("icp", [Samples("icp", 4_000_000, 125, values)])
    expected = {10: values[:750], 20: values[750:2000], 30: values[2000:3250], 40: values[3250:]}
    assert found == pytest.approx({end_s: part.mean() for end_s, part in expected.items()}, abs=1e-6)


def test_a_mean_needs_half_of_its_samples():
    assert means("icp", [levels("icp", (np.nan, 5), (12, 5), (np.nan, 6), (13, 4))]) == {10: 12}


def test_a_slow_numeric_holds_for_its_period_but_no_longer_than_a_minute():
    assert means("icp", [Samples("icp", 0, 1 / 30, np.array([5.0, 6.0]))]) == {10: 5, 20: 5, 30: 5, 40: 6, 50: 6, 60: 6}
    assert list(means("icp", [Samples("icp", 0, 1 / 300, np.array([5.0]))])) == [10, 20, 30, 40, 50, 60]


def test_a_missing_value_token_gives_no_mean_but_an_emergency_does():
    pressures = [levels("icp", (-99999, 10), (100, 10)), levels("abp", (80, 20))]
    assert means("icp", pressures) == {20: 100}
    assert means("cpp", pressures) == {20: -20}


def test_cpp_waits_for_the_slower_channel():
    assert means("cpp", [levels("icp", (10, 30))], [levels("abp", (90, 20), rate_hz=100)]) == {10: 80, 20: 80}


def test_supplied_cpp_is_used_and_its_holes_are_computed():
    pressures = [levels("icp", (10, 30)), levels("abp", (90, 30))]
    supplied = levels("cpp", (70, 10), (np.nan, 10), (72, 10))
    assert means("cpp", [supplied.cut(0, 1), *pressures], [supplied.cut(1)]) == {10: 70, 20: 80, 30: 72}


def test_cpp_is_computed_again_when_the_supplied_one_stops():
    found = means("cpp", [levels("cpp", (70, 10))], [levels("icp", (10, 120)), levels("abp", (90, 120))])
    assert found == {10: 70} | dict.fromkeys(range(20, 130, 10), 80)


def test_heart_rate_comes_from_the_beats():
    found = means("hr", [BeatTimes(np.arange(200) * 750_000)])
    assert len(found) >= 10
    assert set(found.values()) == {80}
