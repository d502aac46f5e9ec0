from dataclasses import replace

import numpy as np
import pytest

from benchmarks.channels_records import differences, head_injury, no_beats, plain_channels, plain_correlation, run
from benchmarks.channels_simulated import pressure_feed
from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.trends import UNITS, Trends, dose_mmhg_h
from tests.streaming.core.trends.waves import overwritten, wave
from tests.support.signals import levels


def numeric(channel, mean, rate_hz, seconds=900, seed=0):
    return Samples(channel, 0, rate_hz, np.random.default_rng(seed).normal(mean, 1, round(seconds * rate_hz)))


@pytest.mark.parametrize("own_clock", [True, False])
def test_a_real_head_injury_is_within_003_of_plain_numpy(real_data, own_clock):
    chunks = [chunk if own_clock else replace(chunk, start_us=0) for chunk in head_injury(real_data)]
    found, plain = run(chunks).means, plain_channels(*chunks)
    for channel in ("icp", "abp", "amp", "prx"):
        errors = differences(found[channel], plain[channel])
        assert len(errors) >= 0.95 * len(plain[channel])
        assert np.median(errors) <= 0.03


@pytest.mark.parametrize(("rate_hz", "tolerance"), [(25, 1e-5), (100, 1e-5), (250, 1e-5), (1000, 0.02)])
def test_undisturbed_waveforms_give_what_numpy_gives(rate_hz, tolerance):
    chunks = [
        wave("icp", {0: 10, 200: 20, 400: 14}, {0: 3, 400: 7}, seconds=400, rate_hz=rate_hz),
        wave("abp", {0: 80, 300: 95}, 50, seconds=400, rate_hz=rate_hz),
    ]
    found, plain = run(chunks).means, plain_channels(*chunks)
    for channel in ("icp", "abp", "amp", "prx"):
        assert {end_s: found[channel][end_s] for end_s in plain[channel]} == pytest.approx(
            plain[channel], abs=tolerance
        )
    assert found["rap"] == pytest.approx(plain_correlation(found["amp"], found["icp"]), abs=1e-6)


def test_amp_is_the_pulse_and_not_the_breath():
    cycles = 2 * np.pi * np.arange(3000) / 1024
    found = run([Samples("icp", 0, 100, 20 + 1.5 * np.sin(12 * cycles) + 4 * np.sin(3 * cycles))]).means["amp"]
    assert [found[20], found[30]] == pytest.approx([1.5, 1.5], abs=1e-5)


def test_a_flush_gives_no_amp():
    found = run([overwritten(wave("icp", 12, 4), 107, 109.9, 300)]).means["amp"]
    assert 110 not in found
    assert max(found.values()) < 2


def test_prx_takes_30_epochs_with_15_pairs_across_holes():
    icp, abp = numeric("icp", 15, 0.1, 3000), numeric("abp", 90, 0.1, 3000, seed=1)
    icp.values[40:58] = abp.values[100:200:2] = abp.values[120:125] = np.nan
    found = run([icp, abp]).means
    assert found["prx"] == pytest.approx(plain_correlation(found["abp"], found["icp"]), abs=1e-6)
    assert min(found["prx"]) == 150
    assert 590 in found["cpp"].keys() - found["prx"].keys()


def test_a_constant_pressure_correlates_with_nothing():
    assert "prx" not in run([levels("icp", (12.3, 600), rate_hz=62.5), numeric("abp", 90, 1)]).means


@pytest.mark.parametrize(("period_s", "expected"), [(10, {"prx", "rap"}), (12, set()), (60, set())])
@pytest.mark.parametrize("slow", [{"icp"}, {"abp", "amp"}])
def test_correlations_need_values_at_most_10_s_apart(slow, period_s, expected):
    means = {"icp": 15, "abp": 90, "amp": 5}
    found = run([numeric(name, mean, 1 / period_s if name in slow else 1, seed=mean) for name, mean in means.items()])
    assert found.means.keys() & {"prx", "rap", "cpp"} == expected | {"cpp"}


def test_a_supplied_amp_is_used_and_feeds_rap():
    amp = numeric("amp", 5, 0.1, 600)
    found = run([wave("icp", {0: 10, 600: 20}, 4), amp]).means
    assert list(found["amp"].values()) == pytest.approx(amp.values, abs=1e-6)
    assert found["rap"] == pytest.approx(plain_correlation(found["amp"], found["icp"]), abs=1e-6)


@pytest.mark.parametrize("channel", UNITS)
def test_a_supplied_channel_replaces_ours_and_is_marked(channel):
    chunks = [*pressure_feed(0, "optimum", hours=1)[0], levels(channel, (0.5, 3600), rate_hz=1 / 60)]
    means = [mean for mean in Trends().push(chunks, no_beats()).means if mean.channel in UNITS]
    assert [mean.value for mean in means if mean.channel == channel] == [0.5] * 360
    assert all(mean.supplied == (mean.channel == channel) for mean in means)


def test_the_dose_is_the_area_above_22_so_far():
    found = run([levels("icp", (20, 600), (34, 1800), (np.nan, 600), (28, 600))]).means
    assert list(found["icp_dose"]) == list(found["icp"])
    assert [found["icp_dose"][end_s] for end_s in (600, 2400, 3600)] == [0, 6, 7]
    assert dose_mmhg_h([*found["icp"].values(), np.nan]) == pytest.approx(7)
    assert dose_mmhg_h(list(found["icp"].values()), threshold=30) == pytest.approx(2)
    assert dose_mmhg_h([]) == 0
