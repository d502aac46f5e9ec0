import numpy as np
import pytest

from benchmarks.channels_records import no_beats, run
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Samples
from neurobeat_streaming.core.heart import Heart
from neurobeat_streaming.core.trends import Mean, Trends
from tests.support.signals import levels


def means(channel, *posts):
    return run(*posts).means[channel]


@pytest.mark.parametrize("rate_hz", [1, 2.5, 62.4725, 125, 2000])
def test_means_lie_on_the_clocks_grid_and_equal_numpys(rate_hz):
    times_s = 4 + np.arange(round(37 * rate_hz)) / rate_hz
    values = np.random.default_rng(0).normal(35, 3, len(times_s))
    expected = {end_s: values[(times_s >= end_s - 10) & (times_s < end_s)].mean() for end_s in (10, 20, 30, 40)}
    assert means("etco2", [Samples("etco2", 4_000_000, rate_hz, values)]) == pytest.approx(expected, abs=1e-6)


def test_a_mean_needs_half_of_its_samples():
    found = run([levels("icp", (np.nan, 5), (12, 5), (np.nan, 6), (13, 4))])
    assert found.means["icp"] == {10: 12}
    assert not found.emptied_s


def test_a_mean_joins_runs_of_different_rates_by_their_time():
    assert means("icp", [levels("icp", (10, 5), rate_hz=100), levels("icp", (20, 5), start_s=5)]) == {10: 15}


def test_a_long_gap_closes_the_epoch_before_it():
    assert means("icp", [levels("icp", (10, 7))], [levels("icp", (20, 10), start_s=86400)]) == {10: 10, 86410: 20}


def test_a_slow_numeric_holds_for_its_period_but_no_longer_than_a_minute():
    assert means("icp", [Samples("icp", 0, 1 / 30, np.array([5.0, 6.0]))]) == {10: 5, 20: 5, 30: 5, 40: 6, 50: 6, 60: 6}
    assert list(means("icp", [Samples("icp", 0, 1 / 300, np.array([5.0]))])) == [10, 20, 30, 40, 50, 60]


@pytest.mark.parametrize("channel", ["icp", "pbto2", "prx", "temperature"])
@pytest.mark.parametrize("missing", [-99999, np.inf, 1e308])
def test_a_missing_value_token_is_no_value_in_any_channel(channel, missing):
    found = run([levels(channel, (missing, 13), (0.5, 7), rate_hz=50)])
    assert found.means[channel] == {20: 0.5}
    assert not found.emptied_s


def test_an_icp_mean_comes_with_the_last_sample_of_its_epoch():
    trends, icp = Trends(), levels("icp", (50, 10), rate_hz=100)
    assert not trends.push([levels("abp", (90, 1)), levels("cpp", (40, 1)), icp.cut(0, 999)], no_beats()).means
    assert Mean("icp", 10 * SECOND_US, 50, supplied=True) in trends.push([icp.cut(999)], no_beats()).means


def test_the_end_of_the_input_closes_an_epoch_that_is_half_full_and_only_once():
    trends = Trends()
    trends.push([levels("icp", (10, 6)), levels("abp", (90, 4))], no_beats())
    assert {mean.channel: mean.value for mean in trends.finish(no_beats()).means} == {"icp": 10, "icp_dose": 0}
    later = trends.push([levels("icp", (20, 14), start_s=6), levels("abp", (90, 6), start_s=4)], no_beats())
    assert {(mean.channel, mean.end_us // SECOND_US): mean.value for mean in later.means} == {
        ("icp", 20): 20,
        ("icp_dose", 20): 0,
        ("abp", 10): 90,
        ("cpp", 10): 80,
    }


def test_cpp_waits_for_the_slower_channel():
    assert means("cpp", [levels("icp", (10, 30))], [levels("abp", (90, 20), rate_hz=100)]) == {10: 80, 20: 80}


def test_supplied_cpp_is_used_and_its_holes_are_computed():
    pressures = [levels("icp", (10, 30)), levels("abp", (90, 30))]
    supplied = levels("cpp", (70, 10), (np.nan, 10), (72, 10))
    assert means("cpp", [supplied.cut(0, 1), *pressures], [supplied.cut(1)]) == {10: 70, 20: 80, 30: 72}


def test_cpp_is_computed_again_when_the_supplied_one_stops():
    found = means("cpp", [levels("cpp", (70, 10))], [levels("icp", (10, 120)), levels("abp", (90, 120))])
    assert found == {10: 70} | dict.fromkeys(range(20, 130, 10), 80)


def test_supplied_cpp_goes_on_when_the_pressures_stop():
    found = means("cpp", [levels("icp", (10, 10)), levels("abp", (90, 10))], [levels("cpp", (70, 120))])
    assert found == dict.fromkeys(range(10, 130, 10), 70)


def test_heart_rate_comes_from_the_beats_with_no_other_channel():
    found = Trends().push([], Heart().push([BeatTimes(np.arange(200) * 750_000)])).means
    assert len(found) >= 10
    assert {(mean.channel, mean.value, mean.supplied) for mean in found} == {("hr", 80, False)}
