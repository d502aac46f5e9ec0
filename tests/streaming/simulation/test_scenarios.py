import numpy as np
import pytest
from scipy.ndimage import find_objects, label

from neurobeat_models import fit
from neurobeat_streaming.simulation import SCENARIOS, Simulator

SPANS_S = [1800, 10_800]


def make_simulator(name, span_s, seed=0):
    return Simulator(SCENARIOS[name], seed=seed, span_s=span_s, ecg_rate_hz=100, pressure_rate_hz=1)


def episodes_s(mask_per_second):
    return [(found.start, found.stop) for (found,) in find_objects(label(mask_per_second)[0])]


@pytest.mark.parametrize("seed", range(3))
def test_stable_stays_clear_of_every_pressure_threshold(seed):
    _, icp, abp = make_simulator("stable", 3600, seed).advance(3600)
    assert icp.values.max() < 16
    assert (abp.values - icp.values).min() > 66


@pytest.mark.parametrize("span_s", SPANS_S)
def test_plateau_waves_recur_and_one_is_under_way_at_the_end(span_s):
    _, icp, abp = make_simulator("plateau-waves", span_s).advance(span_s + 3400)
    waves = episodes_s(icp.values >= 40)
    assert any(start + 120 < span_s < stop - 120 for start, stop in waves)
    assert waves[0][1] < span_s < waves[-1][0]
    for start, stop in waves:
        assert 7.5 * 60 < stop - start < 9 * 60
        assert np.median((abp.values - icp.values)[start:stop]) < 45


def test_a_plateau_wave_raises_d_and_volatility():
    beats_s = make_simulator("plateau-waves", 10_800).beat_times_s(10_800)
    before, after = (fit(1000 * np.diff(beats_s[beats_s < minute * 60])[-1024:]) for minute in (40, 51))
    assert after.d > before.d + 0.15
    assert before.u_plus_v < 0.65 < 0.9 < after.u_plus_v


def test_craniectomy_lowers_icp_and_its_pulse():
    icp = Simulator(SCENARIOS["craniectomy"], span_s=900).advance(1200)[1].values.reshape(-1, 200)
    before, after = icp[:220], icp[290:]
    assert before.mean() > 28 > 12 > after.mean()
    assert np.ptp(before, axis=1).min() > 10 > 2 > np.ptp(after, axis=1).max()


def test_volatility_fades():
    rr_ms = 1000 * np.diff(make_simulator("fading-volatility", 10_800).beat_times_s(10_800))
    assert fit(rr_ms[:2048]).u_plus_v > 0.9
    assert fit(rr_ms[-2048:]).u_plus_v < 0.65


@pytest.mark.parametrize("span_s", SPANS_S)
def test_fibrillation_follows_a_window_of_sinus_rhythm(span_s):
    rr_s = np.diff(make_simulator("atrial-fibrillation", span_s).beat_times_s(span_s))
    sinus, last = (np.std(np.diff(part)) / part.mean() for part in (rr_s[:1200], rr_s[-500:]))
    assert sinus < 0.06
    assert last > 0.25


@pytest.mark.parametrize("span_s", SPANS_S)
def test_the_lead_comes_off_repeatedly_and_is_off_at_the_end(span_s):
    ecg = make_simulator("lead-off", span_s).advance(span_s + 300)[0].values
    flat = episodes_s(np.ptp(ecg.reshape(-1, 100), axis=1) == 0)
    assert len(flat) > 1
    assert flat[-1][0] + 60 < span_s < flat[-1][1] < span_s + 300
