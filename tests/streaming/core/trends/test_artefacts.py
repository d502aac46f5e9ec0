from dataclasses import replace

import numpy as np
import pytest

from benchmarks.channels_records import arterial_line, plain_channels, real_rise, removed_seconds, run
from tests.streaming.core.trends.waves import overwritten, wave
from tests.support.signals import levels

EPOCH_ENDS_S = list(range(10, 610, 10))


def between(means, from_s, to_s):
    return [value for end_s, value in means.items() if from_s < end_s <= to_s]


@pytest.mark.parametrize("rate_hz", [25, 125])
@pytest.mark.parametrize("seconds", [4, 27, 240])
@pytest.mark.parametrize(
    ("channel", "level"),
    [("abp", 300), ("abp", 200), ("abp", 0), ("icp", 300), ("icp", 100), ("icp", 45), ("icp", 24), ("icp", 0)],
)
def test_a_flush_or_a_zeroing_leaves_no_trace_in_the_means(channel, level, seconds, rate_hz):
    usual, pulse = {"icp": (15, 4), "abp": (90, 50)}[channel]
    found = run([overwritten(wave(channel, usual, pulse, rate_hz=rate_hz), 123.4, 123.4 + seconds, level)])
    assert list(found.means[channel].values()) == pytest.approx([usual] * len(found.means[channel]), abs=pulse / 10)
    assert sorted([*found.means[channel], *found.emptied_s[channel]]) == EPOCH_ENDS_S
    assert all(120 < end_s < 140 + seconds for end_s in found.emptied_s[channel])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("level", "noise"), [(60, 0), (60, 2), ({100: 12, 106: 80}, 0.1), ({100: 120, 130: 70, 280: 45}, 0.1)]
)
def test_an_icp_flush_is_found_be_it_noisy_slow_or_fading(level, noise, seed):
    found = run([overwritten(wave("icp", 12, 1, seed=seed), 100 + seed, 280, level, noise, seed)])
    assert max(found.means["icp"].values()) < 22


def test_a_flush_is_found_a_minute_after_the_stopcock_was_closed():
    found = run([overwritten(wave("icp", 12, 4), 100, 300, {160: 12, 161: 70})])
    assert max(found.means["icp"].values()) < 22


def test_a_flush_shorter_than_a_second_is_removed():
    assert removed_seconds(overwritten(wave("abp", 90, 50), 104.2, 104.7, 300)) >= {104}


@pytest.mark.parametrize("rate_hz", [1, 1 / 10, 1 / 60])
@pytest.mark.parametrize(
    ("channel", "usual", "level"), [("abp", 90, 300), ("abp", 90, 1), ("icp", 14, 200), ("icp", 14, 0)]
)
def test_a_flush_or_a_zeroing_is_removed_from_slow_numerics(channel, usual, level, rate_hz):
    found = run([levels(channel, (usual, 120), (level, 180), (usual, 60), rate_hz=rate_hz)])
    assert set(found.means[channel].values()) == {usual}
    assert found.emptied_s[channel] == list(range(130, 310, 10))


@pytest.mark.parametrize("late", ["abp", "cpp"])
def test_a_supplied_cpp_is_dropped_while_a_line_is_zeroed(late):
    feed = [
        levels("icp", (10, 180)),
        levels("abp", (90, 63), (0, 60), (90, 57)),
        levels("cpp", (79, 63), (-10, 60), (79, 57)),
    ]
    posts = [
        [chunk.cut(first, first + 60) for chunk in feed if (chunk.channel == late) == is_late]
        for first in (0, 60, 120)
        for is_late in (False, True)
    ]
    found = run(*posts).means["cpp"]
    assert set(found.values()) == {79, 80}
    assert len(found) == 12


def test_a_damped_line_is_removed_and_accepted_again_after_six_minutes():
    found = run([wave("abp", 90, {100: 50, 110: 3})])
    assert found.emptied_s["abp"] == list(range(120, 480, 10))


def test_a_damped_line_still_shows_a_low_cpp():
    found = run([wave("abp", 90, {100: 50, 110: 3}), wave("icp", {200: 15, 230: 50}, 6)])
    assert not between(found.means["abp"], 120, 400)
    assert not between(found.means["cpp"], 120, 200)
    assert between(found.means["cpp"], 230, 400) == pytest.approx([40] * 17, abs=0.5)


def test_a_cough_is_left_out_of_the_mean_and_the_amplitude():
    calm, coughing = (run([wave("icp", {103.2: 12, 103.5: peak, 103.9: 12}, 4)]).means for peak in (12, 70))
    assert coughing["icp"][110] == pytest.approx(calm["icp"][110], abs=0.2)
    assert coughing["amp"][110] == pytest.approx(calm["amp"][110], rel=0.1)


def test_ringing_is_removed_but_never_empties_an_epoch():
    abp = wave("abp", 90, 50)
    ringing = 20 * np.sin(2 * np.pi * 13 * np.arange(6000) / 100)
    abp.values[10200:10400] += ringing[:200]
    abp.values[30000:36000] += ringing
    assert removed_seconds(abp) == {102, 103}


@pytest.mark.parametrize("rate_hz", [1 / 60, 1 / 10, 1, 10, 125])
def test_constant_pressures_give_means_and_so_does_a_jump_between_them(rate_hz):
    found = run([levels("icp", (45, 120), (100, 120), rate_hz=rate_hz), levels("abp", (70, 240), rate_hz=rate_hz)])
    assert list(found.means["cpp"].values()) == [25] * 12 + [-30] * 12


@pytest.mark.parametrize(("per_minute", "irregularity"), [(32, 0.03), (72, 0.03), (110, 0.25), (180, 0.03)])
@pytest.mark.parametrize(
    ("channel", "level", "pulse"),
    [
        ("icp", {100: 12, 101: 100}, 4),
        ("icp", {100: 12, 130: 140}, {100: 4, 130: 30}),
        ("icp", {100: 12, 102: 50}, 0.2),
        ("icp", {200: 30, 210: 8, 300: 8, 305: 45}, {200: 12, 210: 0.5}),
        ("icp", {100: 15, 110: 0}, 2),
        ("abp", {100: 90, 130: 235}, {100: 50, 130: 110}),
        ("abp", {100: 90, 300: 35}, {100: 50, 300: 6}),
        ("abp", {100: 120, 104: 55, 130: 17}, {100: 50, 101: 0}),
        ("abp", {100: 100, 200: 20}, {100: 50, 101: 0}),
    ],
    ids=["jump", "tamponade", "weak pulse", "craniectomy", "drained", "crisis", "shock", "arrest", "slow arrest"],
)
def test_an_emergency_keeps_every_mean(channel, level, pulse, per_minute, irregularity):
    found = run([wave(channel, level, pulse, per_minute=per_minute, irregularity=irregularity)]).means[channel]
    assert list(found) == EPOCH_ENDS_S
    assert np.mean(between(found, 400, 600)) == pytest.approx(level[max(level)], rel=0.01, abs=0.1)


def test_a_rise_is_kept_if_any_pulse_is_left():
    found = run([wave("icp", {100: 12, 101: 60}, {100: 5, 101: 0.3})]).means["icp"]
    assert between(found, 110, 600) == pytest.approx([60] * 49, abs=0.1)


def test_a_high_icp_that_stays_pulseless_is_accepted_after_six_minutes():
    found = run([overwritten(wave("icp", 12, 4), 100, 600, 60)])
    assert found.emptied_s["icp"] == list(range(110, 470, 10))
    assert between(found.means["icp"], 470, 600) == pytest.approx([60] * 13, abs=0.1)


@pytest.mark.parametrize("start_s", [0, 2, 4, 6, 8])
def test_the_real_rise_keeps_its_time_over_40_and_its_low_cpp(real_data, start_s):
    chunks = [replace(chunk, start_us=start_s * 1_000_000) for chunk in real_rise(real_data)]
    found, plain = run(chunks).means, plain_channels(*chunks)
    high_s = [end_s for end_s, icp in plain["icp"].items() if icp >= 40]
    assert len(high_s) >= 8
    assert list(found["icp"]) == list(plain["icp"])
    assert all(found["icp"][end_s] >= 40 and found["cpp"][end_s] < 60 for end_s in high_s)


def test_real_arrest_and_shock_survive_while_a_real_zeroing_and_a_real_flush_go(real_data):
    arrest, shock, zeroed, flushed = (
        run([arterial_line(real_data / "icu-alarms" / f"{name}.hea")]) for name in ("f543l", "f129l", "v131l", "a123l")
    )
    assert not arrest.emptied_s
    assert min(arrest.means["abp"].values()) < 20
    assert not shock.emptied_s
    assert zeroed.emptied_s["abp"] == [70, 80]
    assert max(flushed.means["abp"].values()) < 100
