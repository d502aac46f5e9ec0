import tracemalloc

import numpy as np
import pytest

from neurobeat_models import fit
from neurobeat_streaming.simulation import SCENARIOS, Simulator

STABLE = SCENARIOS["stable"]


def fit_windows(scenario, count=12):
    rr_ms = 1000 * np.diff(Simulator(scenario).beat_times_s(count * 2300 * 60 / scenario.usual.heart_rate_bpm))
    windows = rr_ms[: count * 2048].reshape(count, 2048)
    return windows, [fit(window) for window in windows]


@pytest.mark.parametrize(("ecg_rate_hz", "pressure_rate_hz"), [(250, 100), (128.5, 0.1), (1000, 1 / 90)])
def test_chunked_output_equals_whole_output(ecg_rate_hz, pressure_rate_hz):
    settings = {"start_us": 10**15, "span_s": 200, "ecg_rate_hz": ecg_rate_hz, "pressure_rate_hz": pressure_rate_hz}
    whole, chunked = (Simulator(SCENARIOS["plateau-waves"], **settings) for _ in range(2))
    chunks = [samples for seconds in (0, 0.001, 1, 58.999, 0.37, 130, 9.63) for samples in chunked.advance(seconds)]
    for samples in whole.advance(200):
        of_channel = [chunk for chunk in chunks if chunk.channel == samples.channel]
        firsts = np.cumsum([0, *map(len, of_channel)])[:-1]
        assert np.array_equal(np.concatenate([chunk.values for chunk in of_channel]), samples.values)
        assert [chunk.start_us for chunk in of_channel] == [samples.time_us(first) for first in firsts]


def test_the_seed_chooses_the_signal():
    first, again, other = (Simulator(STABLE, seed=seed).advance(5)[0].values for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other, atol=0.1)


def test_memory_does_not_grow_with_time():
    simulator = Simulator(STABLE)
    tracemalloc.start()
    allocated = []
    for _ in range(30):
        simulator.advance(60)
        allocated.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert allocated[-1] - allocated[5] < 100_000  # A minute of signal is 216,000 bytes.


@pytest.mark.parametrize(
    ("d", "sdnn_ms", "heart_rate_bpm"), [(0, 30, 72), (0.4, 40, 45), (0.8, 5, 100), (1.1, 30, 72), (0.4, 10, 150)]
)
def test_the_fit_recovers_the_chosen_rhythm(d, sdnn_ms, heart_rate_bpm):
    windows, fits = fit_windows(STABLE.adjusted(d=d, sdnn_ms=sdnn_ms, heart_rate_bpm=heart_rate_bpm))
    assert np.median([result.d for result in fits]) == pytest.approx(d, abs=0.05)
    assert np.median([result.u_plus_v for result in fits]) == 0
    assert np.sqrt(windows.reshape(-1, 1024).var(axis=1).mean()) == pytest.approx(sdnn_ms, rel=0.2)
    assert 60_000 / windows.mean() == pytest.approx(heart_rate_bpm, rel=0.03)
    assert min(np.median([result.lfn for result in fits]), np.median([result.hfn for result in fits])) > 0.1


def test_the_fit_recovers_the_chosen_volatility():
    _, fits = fit_windows(STABLE.adjusted(u=0.15, v=0.82))
    assert np.median([(result.u, result.v) for result in fits], axis=0) == pytest.approx([0.15, 0.82], abs=0.03)


def test_r_waves_peak_at_the_true_times_between_samples():
    simulator = Simulator(STABLE.adjusted(noise_uv=0, wander_mv=0))
    ecg, beats_s = simulator.advance(130)[0].values, simulator.beat_times_s(129)[1:]
    nearest = np.rint(beats_s * 250).astype(int)
    before, at, after = (np.log(ecg[nearest + step]) for step in (-1, 0, 1))
    errors_ms = 1000 * ((nearest + (before - after) / (2 * (before - 2 * at + after))) / 250 - beats_s)
    assert np.abs(errors_ms).max() < 0.1


def test_noise_is_as_chosen():
    noisy, clean = (Simulator(STABLE.adjusted(noise_uv=level)).advance(60)[0].values for level in (None, 0))
    assert 1000 * np.std(noisy - clean) == pytest.approx(10, rel=0.05)


def test_every_beat_has_one_pulse_in_both_pressures():
    simulator = Simulator(STABLE)
    _, icp, abp = simulator.advance(130)
    feet = np.rint((simulator.beat_times_s(129) + 0.12) * 100).astype(int)
    assert np.all(abp.values[feet + 12] - abp.values[feet] > 35)
    assert np.all(icp.values[feet + 12] - icp.values[feet] > 2.5)


@pytest.mark.parametrize("choice", [{"d": 2}, {"u": 0.3, "v": 0.7}, {"sdnn_ms": np.nan}, {"heart_rate_bpm": 0}])
def test_an_impossible_rhythm_is_refused(choice):
    with pytest.raises(ValueError, match=f"^{next(iter(choice))} .*cannot be"):
        STABLE.adjusted(**choice)


@pytest.mark.parametrize("setting", [{"span_s": 0}, {"seed": -1}, {"ecg_rate_hz": 20}])
def test_an_impossible_setting_is_refused(setting):
    with pytest.raises(ValueError, match="cannot be"):
        Simulator(STABLE, **setting)
