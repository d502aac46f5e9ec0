import numpy as np
import pytest

from neurobeat_models import fit
from neurobeat_streaming.core.heart import detect_beats
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.streaming.core.heart.signals import CHEST, P_WAVE, QRS, USUAL, WIDE, draw, errors_ms, sinus_beats_s, span

BEATS_S = sinus_beats_s(60)
ECG = draw(BEATS_S, 60)
TIMES_S = np.arange(len(ECG)) / 250


def noise(size_mv, seed=1):
    return size_mv * np.random.default_rng(seed).standard_normal(len(ECG))


@pytest.mark.parametrize("rate_hz", [100, 125, 128, 249.89, 360, 500, 1000, 2000])
@pytest.mark.parametrize("bpm", [30, 45, 72, 140, 200, 250])
def test_every_beat_is_found_at_any_heart_rate_and_sampling_rate(bpm, rate_hz):
    beats_s = sinus_beats_s(40, bpm)
    errors = errors_ms(detect_beats(draw(beats_s, 40, rate_hz), rate_hz), beats_s)
    assert errors.std() < 0.3
    assert abs(errors.mean()) < 2


def test_timing_keeps_the_long_memory_of_a_heart_with_low_variability():
    found_d, true_d = [], []
    for seed in range(4):
        simulator = Simulator(SCENARIOS["stable"].adjusted(d=0.8, sdnn_ms=5, noise_uv=10), seed=seed)
        found_s = detect_beats(simulator.advance(1800)[0].values, 250)
        true_s = simulator.beat_times_s(1799)
        assert errors_ms(found_s[found_s < true_s[-1] + 0.1], true_s, after_s=1).std() <= 0.15
        found_d.append(fit(np.diff(found_s[1:-1]) * 1000).d)
        true_d.append(fit(np.diff(true_s) * 1000).d)
    assert np.mean(found_d) >= 0.75
    assert np.abs(np.subtract(found_d, true_d)).max() < 0.02


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1000, 0), (1e-3, 0), (200, 1024), (-1e6, 1e9), (1e-9, 0)])
def test_polarity_unit_and_offset_give_the_same_beats(gain, offset):
    np.testing.assert_allclose(detect_beats(gain * ECG + offset, 250), detect_beats(ECG, 250), atol=2e-5)


@pytest.mark.parametrize("rate_hz", [125, 250, 1000])
@pytest.mark.parametrize(
    "waves",
    [
        pytest.param([P_WAVE, *QRS, (0.27, 0.045, 1.8)], id="tall T"),
        pytest.param([P_WAVE, *QRS, (0.25, 0.035, -1.4)], id="deep T"),
        pytest.param([(-0.18, 0.02, 0.45), *QRS], id="tall P"),
        pytest.param([(0, 0.01, 1), (0.025, 0.01, -1)], id="R as large as S"),
        pytest.param(WIDE, id="wide QRS"),
    ],
)
def test_any_shape_is_detected_once_at_a_steady_fiducial_point(waves, rate_hz):
    assert errors_ms(detect_beats(draw(BEATS_S, 60, rate_hz, waves), rate_hz), BEATS_S).std() < 0.7


@pytest.mark.parametrize("rate_hz", [250, 500])
@pytest.mark.parametrize("height_mv", [1, -3, 8])
@pytest.mark.parametrize(("waves", "delay_s"), [(WIDE, -0.07), (USUAL, -0.05), (USUAL, -0.2)])
def test_pacing_spikes_are_not_detected_as_beats(waves, delay_s, height_mv, rate_hz):
    ecg = draw(BEATS_S, 60, rate_hz, waves)
    ecg[np.round((BEATS_S + delay_s) * rate_hz).astype(int)] += height_mv
    errors = errors_ms(detect_beats(ecg, rate_hz), BEATS_S)
    assert errors.std() < 1
    assert abs(errors.mean()) < 40


@pytest.mark.parametrize("hum_hz", [50, 60])
def test_mains_hum_and_wander_do_not_move_the_beat_times(hum_hz):
    noisy = ECG + 0.5 * np.sin(2 * np.pi * (hum_hz + 0.03) * TIMES_S) + np.sin(2 * np.pi * 0.3 * TIMES_S)
    assert errors_ms(detect_beats(noisy, 250), BEATS_S).std() < 0.2


@pytest.mark.parametrize(
    "ecg",
    [
        np.zeros(9000),
        np.full(9000, 3.7),
        np.full(9000, np.nan),
        np.full(9000, np.inf),
        np.zeros(0),
        np.ones(1),
        np.repeat([0.0, 1.0], 4500),
        np.linspace(0, 1, 9000),
        np.sin(2 * np.pi * 50 * TIMES_S),
        noise(1),
    ],
    ids=["zero", "level", "missing", "infinite", "empty", "one sample", "step", "ramp", "hum", "noise"],
)
def test_no_beats_are_invented(ecg):
    assert len(detect_beats(ecg, 250)) == 0


@pytest.mark.parametrize("from_s", [0, 15])
@pytest.mark.parametrize("filling", [0.0, 5.0, np.nan, noise(3), noise(0.005)], ids=["0", "5", "NaN", "noise", "hiss"])
def test_beats_return_within_five_seconds_of_clean_signal(filling, from_s):
    ecg = np.where((from_s <= TIMES_S) & (TIMES_S < 40), filling, ECG)
    assert errors_ms(detect_beats(ecg, 250), BEATS_S, after_s=45).std() < 0.3


@pytest.mark.parametrize("gain", [0.1, 10])
def test_a_tenfold_change_of_size_is_followed_within_five_seconds(gain):
    assert errors_ms(detect_beats(np.where(TIMES_S < 30, ECG, gain * ECG), 250), BEATS_S, after_s=35).std() < 0.3


@pytest.mark.parametrize("height_mv", [50, 1e6, 1e300])
def test_one_huge_spike_is_forgotten_within_five_seconds(height_mv):
    ecg = ECG.copy()
    ecg[span(30, 30.01)] = height_mv
    assert errors_ms(detect_beats(ecg, 250), BEATS_S, after_s=35).std() < 0.3


def test_scattered_missing_samples_cost_no_beats():
    ecg = ECG.copy()
    ecg[::97] = np.nan
    assert errors_ms(detect_beats(ecg, 250), BEATS_S).std() < 0.6


@pytest.mark.parametrize("bad_lead", [0, 1])
@pytest.mark.parametrize(
    "filling", [0.0, np.nan, noise(0.02), noise(3), ECG + noise(0.4)], ids=["0", "NaN", "hiss", "noise", "noisy"]
)
def test_one_lead_off_or_noisy_costs_no_beats_and_adds_no_step(filling, bad_lead):
    leads = np.column_stack([ECG, draw(BEATS_S, 60, waves=CHEST, seed=2)])
    leads[:, bad_lead] = np.where((TIMES_S >= 20) & (TIMES_S < 40), filling, leads[:, bad_lead])
    assert np.abs(np.diff(errors_ms(detect_beats(leads, 250), BEATS_S))).max() < 1


def test_leads_that_take_turns_give_one_unbroken_series():
    leads = np.column_stack([ECG, draw(BEATS_S, 60, waves=CHEST, seed=2)])
    leads[span(40, 60), 0] = leads[span(0, 20), 1] = np.nan
    assert np.abs(np.diff(errors_ms(detect_beats(leads, 250), BEATS_S))).max() < 1


def test_one_live_lead_among_many_dead_ones_is_enough():
    leads = np.column_stack([noise(1, seed) for seed in range(5)] + [ECG, np.zeros(len(ECG))])
    assert errors_ms(detect_beats(leads, 250), BEATS_S).std() < 0.3


def test_lists_integers_and_read_only_arrays_are_taken():
    counts = np.round(ECG * 1000).astype(np.int16)
    frozen = counts.astype(float)
    frozen.flags.writeable = False
    for ecg in (counts, counts.tolist(), frozen, counts[:, None]):
        errors_ms(detect_beats(ecg, 250), BEATS_S)


@pytest.mark.parametrize(
    ("ecg", "rate", "words"),
    [
        (ECG, 0, "0 Hz"),
        (ECG, np.nan, "nan Hz"),
        (ECG, "250", "rate is '250'"),
        (np.stack([ECG, ECG]), 250, "samples x leads"),
        (np.zeros((5, 2, 2)), 250, "shape"),
        (1.0, 250, "shape"),
        (["a"], 250, "real numbers"),
        (ECG * 1j, 250, "real numbers"),
    ],
)
def test_bad_arguments_are_named(ecg, rate, words):
    with pytest.raises(ValueError, match=words):
        detect_beats(ecg, rate)


@pytest.mark.parametrize("bpm", [45, 72, 120])
@pytest.mark.parametrize("noise_mv", [0.01, 0.04])
def test_pauses_and_blocked_p_waves_are_not_filled_with_false_beats(bpm, noise_mv):
    sinus_s = sinus_beats_s(120, bpm)
    conducted_s = np.delete(
        sinus_s, np.concatenate([np.arange(10, len(sinus_s), 9), np.arange(40, 40 + int(bpm / 22))])
    )
    ecg = draw(conducted_s, 120, waves=USUAL[1:], noise_mv=noise_mv) + draw(sinus_s, 120, waves=[P_WAVE], noise_mv=0)
    errors_ms(detect_beats(ecg, 250), conducted_s)
