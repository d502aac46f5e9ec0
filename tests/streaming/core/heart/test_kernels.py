"""The compiled kernels, each compared with the library call that it replaces."""

import sys

import numpy as np
import pytest
from numba.extending import is_jitted
from scipy import signal

from neurobeat_streaming.core import codec
from neurobeat_streaming.core.heart import preprocess, qrs_classifier, warm_up
from neurobeat_streaming.core.heart.qrs_classifier import PEAK_RADIUS, find_candidates, slope_envelope
from tests.streaming.core.heart.signals import draw, each_second, lead, run, sinus_beats_s, supplied


@pytest.mark.parametrize("rate_hz", [125, 250, 360, 1000])
def test_resampling_agrees_with_scipy(rate_hz):
    times_s = np.arange(20 * rate_hz) / rate_hz
    waves = sum(np.sin(2 * np.pi * hz * times_s) for hz in (0.3, 2, 11, 27))
    pole = np.exp(-2 * np.pi * preprocess.HIGH_PASS_HZ / rate_hz)
    expected = signal.resample_poly(signal.lfilter([1, -1], [1, -pole], waves), 125, rate_hz)
    found = preprocess.Resampler.for_run(float(rate_hz), 0).push(waves).signal
    np.testing.assert_allclose(found[50:2400], expected[50:2400], atol=0.02)


def test_candidates_are_scipys_relative_maxima():
    envelope = slope_envelope(np.random.default_rng(0).standard_normal((1, 5000)).astype(np.float32))[0]
    (expected,) = signal.argrelmax(envelope, order=PEAK_RADIUS)
    found = find_candidates(envelope, np.zeros(5000, np.uint8), 200, 4800)
    np.testing.assert_array_equal(found, expected[(expected >= 200) & (expected < 4800)])


@pytest.mark.parametrize("name", [qrs_classifier.MORPHOLOGY_NETWORK, qrs_classifier.TEMPLATE_NETWORK])
def test_the_networks_agree_with_numpy(name):
    layers = qrs_classifier.load_network(name)
    features = expected = np.random.default_rng(0).standard_normal((50, layers[0].shape[1] - 1)).astype(np.float32)
    for layer in layers[:2]:
        expected = np.maximum(expected @ layer[:, :-1].T + layer[:, -1], 0)
    logits = expected @ layers[2][0, :-1] + layers[2][0, -1]
    np.testing.assert_allclose(qrs_classifier.run_network(features, *layers)[1], logits, rtol=1e-4, atol=1e-4)


def test_warming_up_compiles_all_that_a_stay_needs():
    warm_up()
    modules = [module for name, module in sys.modules.items() if name.startswith("neurobeat_streaming.core.heart.")]
    kernels = [each for module in modules for each in vars(module).values() if is_jitted(each)]
    before = [len(each.signatures) for each in kernels]
    beats_s = sinus_beats_s(30)
    leads = [lead(draw(beats_s, 30).astype(np.float32), "ecg_ii", 0, 250), lead(draw(beats_s, 30, 500)[::2], "ecg_v")]
    run(*each_second([*leads, supplied(beats_s[10:20])]), between=lambda heart: codec.load(codec.dump(heart)))
    assert [len(each.signatures) for each in kernels] == before
