import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurobeat_models import fit
from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.streaming.core.heart.signals import SMALL_WINDOWS, draw, lead, run, sinus_beats_s, supplied

BEATS_S = sinus_beats_s(120)
LONG_HOP = HeartSettings(hop_beats=1024)


def simulated_beats_s(seconds, **physiology):
    return Simulator(SCENARIOS["stable"].adjusted(**physiology), seed=1).beat_times_s(seconds)


def with_fault(beats_s, fault, at):
    rr_s = np.diff(beats_s, prepend=np.nan)[at]
    if fault == "missed":
        return np.delete(beats_s, at)
    if fault == "extra":
        return np.sort(np.append(beats_s, beats_s[at] - rr_s * np.random.default_rng(0).uniform(0.15, 0.85, len(at))))
    shifts_s = np.zeros(len(beats_s))
    shifts_s[at] = 0.3 * rr_s
    return beats_s - (np.cumsum(shifts_s) if fault == "reset" else shifts_s)


@pytest.mark.parametrize(
    ("fault", "statuses"),
    [("early", ["ectopic", "after_ectopic"]), ("missed", ["missed", "missed"]), ("extra", ["extra", "merged"])],
)
def test_each_fault_is_named_and_corrected_with_elapsed_time_kept(fault, statuses):
    result = run([supplied(with_fault(BEATS_S, fault, [60]))])
    assert result.status[result.status != "normal"].tolist() == ["first", *statuses]
    rr_ms = result.rr_ms[np.isfinite(result.rr_ms)]
    np.testing.assert_allclose(rr_ms, 1000 * np.diff(BEATS_S), atol=35)
    assert rr_ms.sum() == pytest.approx(1000 * np.ptp(BEATS_S), abs=0.01)


def test_a_beat_that_resets_the_sinus_node_leaves_no_dip_in_the_window():
    beats_s = with_fault(BEATS_S, "reset", [120])
    result = run([supplied(beats_s)], settings=SMALL_WINDOWS)
    assert np.nansum(result.rr_ms) == pytest.approx(1000 * np.ptp(beats_s), abs=0.01)
    assert result.windows[-1].repaired.sum() == 2
    assert result.windows[-1].rr_ms.min() > 790


@pytest.mark.parametrize("fault", ["early", "missed", "extra"])
@pytest.mark.parametrize("at", [1, len(BEATS_S) - 2])
def test_a_bad_first_or_last_interval_is_corrected(fault, at):
    rr_ms = run([supplied(with_fault(BEATS_S, fault, [at]))]).rr_ms
    np.testing.assert_allclose(rr_ms[np.isfinite(rr_ms)], 1000 * np.diff(BEATS_S), atol=50)


def test_a_lasting_change_of_rate_is_left_alone():
    rr_s = np.diff(BEATS_S) * np.where(np.arange(len(BEATS_S) - 1) < 70, 1, 0.82)
    assert set(run([supplied(np.cumsum(rr_s))]).status[1:]) == {"normal"}


@pytest.mark.parametrize(
    "physiology",
    [
        {"sdnn_ms": 5, "d": 0.8, "u": 0.2, "v": 0.75},
        {"sdnn_ms": 50, "d": 0.3, "u": 0.3, "v": 0.68},
        {"sdnn_ms": 80, "d": 0.4, "u": 0.1, "v": 0.88, "heart_rate_bpm": 60},
    ],
)
def test_clean_beats_and_volatility_bursts_are_left_alone(physiology):
    result = run([supplied(simulated_beats_s(30_000, **physiology))], settings=LONG_HOP)
    assert np.mean(result.status[1:] != "normal") <= 0.005
    assert np.mean([window.withheld is None for window in result.windows]) >= 0.95


@pytest.mark.parametrize("fault", ["early", "reset", "missed", "extra"])
@pytest.mark.parametrize(("sdnn_ms", "d"), [(5, 0.8), (40, 0.4)])
def test_one_bad_beat_in_a_hundred_hardly_moves_the_fit(fault, sdnn_ms, d):
    beats_s = simulated_beats_s(20_000, sdnn_ms=sdnn_ms, d=d, u=0.15, v=0.8)
    at = np.random.default_rng(0).choice(np.arange(1, len(beats_s) - 1), len(beats_s) // 100, replace=False)
    clean, corrected = (
        run([supplied(each)], settings=LONG_HOP).windows for each in (beats_s, with_fault(beats_s, fault, at))
    )
    fits = [(fit(a.rr_ms), fit(b.rr_ms)) for a, b in zip(clean, corrected, strict=True)]
    assert np.median([abs(a.d - b.d) for a, b in fits]) <= 0.03
    assert np.median([abs(a.u_plus_v - b.u_plus_v) for a, b in fits]) <= 0.03
    assert np.mean([window.withheld is None for window in corrected]) >= 0.95


@pytest.mark.parametrize("early_s", [0, 0.06, 0.25])
def test_a_wide_beat_is_corrected_however_little_early_it_is(early_s):
    wide = draw(BEATS_S[60] - early_s + np.array([0, 1000]), 120, waves=[(0, 0.03, -1.5), (0.2, 0.06, 0.5)], noise_mv=0)
    result = run([lead(draw(np.delete(BEATS_S, 60), 120) + wide)])
    assert np.flatnonzero(result.status != "normal").tolist() == [0, 60, 61]
    np.testing.assert_allclose(result.rr_ms[1:], 1000 * np.diff(BEATS_S), atol=35)


@given(st.lists(st.sampled_from([1e-6, 0.05, 0.2, 0.4, 0.6, 0.78, 0.8, 0.8, 0.8, 1.0, 1.6, 2.9, 4, 11]), max_size=150))
def test_any_beats_give_orderly_output_however_they_are_cut(rr_s):
    beats_s = np.cumsum([1, *rr_s])
    result = run([supplied(beats_s)], settings=SMALL_WINDOWS)
    assert np.all(np.diff(result.times_us) > 0)
    assert np.nansum(result.rr_ms) == pytest.approx(1000 * sum(rr for rr in rr_s if rr <= 3), abs=0.2)
    assert not np.any(result.rr_ms <= 0)
    assert all(np.all(window.rr_ms > 0) for window in result.windows)
    one_by_one = run(*([supplied([beat_s])] for beat_s in beats_s), settings=SMALL_WINDOWS)
    assert one_by_one.fingerprint() == result.fingerprint()


def test_a_sudden_doubling_of_the_rate_keeps_its_beats():
    rr_s = np.diff(BEATS_S) * np.where(np.arange(len(BEATS_S) - 1) < 70, 1, 0.5)
    np.testing.assert_allclose(run([supplied(np.cumsum(rr_s))]).rr_ms[1:], 1000 * rr_s[1:], atol=0.01)


def test_windows_grow_and_then_slide():
    beats_s = sinus_beats_s(2000)
    windows = run([supplied(beats_s)]).windows
    stops = range(1024, len(beats_s), 64)
    assert [len(window.rr_ms) for window in windows] == [min(stop, 2048) for stop in stops]
    for window, stop in zip(windows, stops, strict=True):
        times_us = supplied(beats_s[max(stop - 2048, 0) : stop + 1]).times_us
        assert (window.start_us, window.end_us, window.withheld) == (times_us[0], times_us[-1], None)
        np.testing.assert_array_equal(window.rr_ms, np.diff(times_us) / 1000)


def test_a_short_gap_is_interpolated_and_marked():
    result = run([supplied(np.delete(BEATS_S, range(100, 108)))], settings=SMALL_WINDOWS)
    assert result.status[100] == "poor_signal"
    assert np.isnan(result.rr_ms[100])
    last = result.windows[-1]
    assert (len(last.rr_ms), last.repaired.sum(), last.withheld) == (64, 9, "noise")
    assert np.ptp(last.rr_ms) < 100


def test_a_gap_over_ten_seconds_restarts_the_window():
    result = run([supplied(np.delete(BEATS_S, range(60, 72)))], settings=SMALL_WINDOWS)
    later = [window for window in result.windows if window.end_us > BEATS_S[60] * 1e6]
    assert len(later[0].rr_ms) == 32
    assert later[0].start_us == round(BEATS_S[72] * 1e6)
    assert not any(window.repaired.any() for window in later)


@pytest.mark.parametrize(
    ("fault", "every", "reason"),
    [("early", 50, None), ("early", 20, "ectopy"), ("early", 2, "ectopy"), ("missed", 20, "repairs")],
)
def test_a_window_with_over_five_percent_corrected_is_withheld(fault, every, reason):
    beats_s = sinus_beats_s(1000)
    result = run([supplied(with_fault(beats_s, fault, np.arange(2, len(beats_s) - 2, every)))])
    assert {window.withheld for window in result.windows} == {reason}
    assert result.heart.status.state == (reason or "ok")


def test_the_mad_rule_replaces_what_lies_outside_its_band():
    beats_s = with_fault(sinus_beats_s(900), "early", [500])
    window = run([supplied(beats_s)], settings=HeartSettings(repair_rule="mad")).windows[0]
    assert np.flatnonzero(window.repaired).tolist() == [499, 500]
    assert window.withheld is None
    assert np.ptp(window.rr_ms) < 100


@pytest.mark.parametrize(("at", "reason"), [([], None), ([500], "outliers")])
def test_the_median_sd_rule_refuses_a_whole_window(at, reason):
    beats_s = np.cumsum(0.8 + 0.02 * np.sin(np.arange(1030)))
    settings = HeartSettings(repair_rule="median_sd")
    assert run([supplied(with_fault(beats_s, "early", at))], settings=settings).windows[0].withheld == reason


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"repair_rule": "best"}, "pattern, mad, median_sd"),
        ({"hop_beats": 0}, "hop"),
        ({"shortest_window_beats": 4096}, "4096"),
        ({"largest_repaired_share": 5}, "0 to 1"),
        ({"longest_gap_s": -1}, "longest_gap_s"),
    ],
)
def test_bad_settings_are_named(choices, words):
    with pytest.raises(ValueError, match=words):
        HeartSettings(**choices)
