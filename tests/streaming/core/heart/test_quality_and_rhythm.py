import numpy as np
import pytest

from neurobeat_streaming.core.heart import REASONS, Heart, HeartStatus
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.streaming.core.heart.signals import (
    SMALL_WINDOWS,
    USUAL,
    WIDE,
    draw,
    lead,
    run,
    sinus_beats_s,
    span,
    supplied,
)

BEATS_S = sinus_beats_s(120)
ECG = draw(BEATS_S, 120)
NOISE = np.random.default_rng(1).standard_normal(len(ECG))
FAULTS = [
    pytest.param(np.zeros(len(ECG)), "flat", "flat", id="flat"),
    pytest.param(0.005 * NOISE, "flat", "flat", id="asystole"),
    pytest.param(np.full(len(ECG), np.nan), "missing", "missing", id="missing"),
    pytest.param(ECG + 2 * NOISE, "noisy", "noise", id="noise"),
    pytest.param((ECG + 9 * np.sin(np.arange(len(ECG)) / 50)).clip(-2, 2), "clipped", "clipped", id="clipped"),
]


def test_a_bed_that_has_sent_no_ecg_says_so():
    heart = Heart()
    assert heart.push([]).decided_us is None
    assert heart.finish().decided_us is None
    assert heart.status == HeartStatus("missing", REASONS["missing"])


@pytest.mark.parametrize("count", [2, 3, 100])
def test_a_short_recording_says_how_many_intervals_it_has(count):
    result = run([lead(ECG[span(0, BEATS_S[count - 1] + 0.5)])])
    assert len(result.times_s) == count
    assert result.heart.status == HeartStatus("collecting", f"Collecting beats: {count - 1} of 1024.")


@pytest.mark.parametrize(("value", "reason"), [(0.0, "flat"), (-2.5, "flat"), (np.nan, "missing")])
def test_a_recording_with_no_signal_gives_no_beats_and_a_reason(value, reason):
    result = run([lead(np.full(15_000, value))])
    assert len(result.times_s) == 0
    assert result.heart.status == HeartStatus(reason, REASONS[reason])
    assert result.heart.usage_s[reason] == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize(("filling", "grade", "reason"), FAULTS)
def test_poor_signal_is_named_counted_and_feeds_no_window(filling, grade, reason):
    ecg = ECG.copy()
    ecg[span(40, 70)] = filling[span(40, 70)]
    heart = Heart(SMALL_WINDOWS)
    heart.push([lead(ecg[span(0, 60)])])
    assert heart.status.state == reason
    result = run([lead(ecg)], settings=SMALL_WINDOWS)
    assert np.isnan(result.rr_ms[(result.times_s > 40.5) & (result.times_s < 70)]).all()
    assert all(window.end_us < 40.5e6 or window.start_us > 69.5e6 for window in result.windows)
    assert result.heart.status.state == "ok"
    assert result.heart.usage_s[grade] == pytest.approx(30, abs=4)
    assert sum(result.heart.usage_s.values()) == pytest.approx(120, abs=0.5)


def test_fibrillation_is_withheld_and_keeps_its_heart_rate():
    beats_s = np.cumsum(0.33 + np.random.default_rng(0).gamma(4, 0.07, 1200))
    result = run([lead(draw(beats_s, beats_s[-1] + 1, waves=USUAL[1:]))])
    assert {window.withheld for window in result.windows} == {"fibrillation"}
    assert result.heart.status.state == "fibrillation"
    assert np.nanmean(result.rr_ms) == pytest.approx(1000 * np.diff(beats_s).mean(), rel=0.01)


def test_fibrillation_is_named_before_the_first_window():
    beats_s = np.cumsum(0.33 + np.random.default_rng(0).gamma(4, 0.07, 200))
    assert run([supplied(beats_s)]).heart.status.state == "fibrillation"


def test_a_fixed_rate_is_called_paced():
    beats_s = np.arange(0.5, 900, 60 / 72)
    assert {window.withheld for window in run([lead(draw(beats_s, 900))]).windows} == {"paced"}
    assert {window.withheld for window in run([supplied(beats_s)]).windows} == {"paced"}


@pytest.mark.parametrize(("height_mv", "reason"), [(0, None), (3, "paced")])
@pytest.mark.parametrize(("waves", "delay_s"), [(WIDE, -0.07), (USUAL, -0.2)])
def test_spikes_reveal_pacing_whose_rate_varies(waves, delay_s, height_mv, reason):
    beats_s = sinus_beats_s(900)
    ecg = draw(beats_s, 900, waves=waves)
    ecg[np.round((beats_s + delay_s) * 250).astype(int)] += height_mv
    assert {window.withheld for window in run([lead(ecg)]).windows} == {reason}


@pytest.mark.parametrize("d", [0.2, 0.8, 1.2])
def test_a_heart_with_low_variability_is_not_called_paced(d):
    simulator = Simulator(SCENARIOS["stable"].adjusted(d=d, sdnn_ms=3))
    assert {window.withheld for window in run([supplied(simulator.beat_times_s(7200))]).windows} == {None}


@pytest.mark.parametrize(("sdnn_ms", "noise_uv", "reason"), [(5, 10, None), (5, 200, "noise"), (40, 200, None)])
def test_noise_that_would_hide_the_long_memory_withholds_the_windows(sdnn_ms, noise_uv, reason):
    simulator = Simulator(SCENARIOS["stable"].adjusted(d=0.8, sdnn_ms=sdnn_ms, noise_uv=noise_uv))
    assert {window.withheld for window in run(simulator.advance(1200)).windows} == {reason}
