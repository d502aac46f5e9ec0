import numpy as np
import pytest
from scipy.fft import rfft
from scipy.special import binom
from statsmodels.tsa.stattools import acf, adfuller

from neurobeat_models import DEFAULTS, engine_arch, fit, simulate
from neurobeat_models.autoregression import fit_autoregressions
from neurobeat_models.diagnostics import adf_statistic, autocorrelations, has_unit_root, ljung_box
from neurobeat_models.engine_numba import NUMBA_ENGINE
from neurobeat_models.long_memory import estimate_long_memory, fractional_difference, local_whittle


@pytest.fixture(params=[(256, -0.3), (777, 0.4), (1024, 0.8), (600, 1.3)], ids=str)
def series(request):
    beats, d = request.param
    return simulate(beats, d=d, phi=(0.3, -0.4), mean_ms=0, seed=beats)


def test_unit_root_test_matches_statsmodels(series):
    theirs = adfuller(series, result_object=True)
    assert adf_statistic(series) == pytest.approx(theirs.statistic, rel=1e-8)
    for level in (0.001, 0.05, 0.25):
        assert has_unit_root(series, level) == (theirs.pvalue > level)


def test_unit_root_decision_follows_the_p_value():
    series = simulate(1024, d=0.7, mean_ms=0, seed=3)
    p = adfuller(series, result_object=True).pvalue
    assert has_unit_root(series, p * 0.999)
    assert not has_unit_root(series, p * 1.001)


def test_whittle_matches_a_general_minimiser(series):
    transform = rfft(series)[1:60]
    assert local_whittle(transform) == pytest.approx(engine_arch.local_whittle(transform), abs=1e-6)


def test_overdifferenced_d_is_estimated_from_the_original_series():
    series = simulate(1024, d=0.1, mean_ms=0, seed=1)
    memory = estimate_long_memory(series, DEFAULTS, NUMBA_ENGINE._replace(has_unit_root=lambda *_: True))
    assert not memory.differenced
    assert memory.d == pytest.approx(0.1, abs=0.08)


def test_fractional_difference_is_the_truncated_binomial_filter(series):
    weights = (-1.0) ** np.arange(len(series)) * binom(0.7, np.arange(len(series)))
    np.testing.assert_allclose(
        fractional_difference(series, 0.7), np.convolve(series, weights)[: len(series)], atol=1e-8
    )
    np.testing.assert_allclose(fractional_difference(series, 1)[1:], np.diff(series), atol=1e-8)


@pytest.mark.parametrize("orders", [(6, 36), (1, 3), (9, 9)])
def test_autoregression_matches_statsmodels(series, orders):
    ours, theirs = next(fit_autoregressions(series, orders)), engine_arch.select_autoregression(series, orders)
    np.testing.assert_allclose(ours.phi, theirs.phi, atol=1e-8)
    np.testing.assert_allclose(ours.residuals, theirs.residuals, atol=1e-7)


def test_forward_backward_fits_match_stacked_least_squares(series):
    lag_matrix = np.lib.stride_tricks.sliding_window_view(series, 21)
    both = np.vstack((lag_matrix[:, ::-1], lag_matrix))
    solutions = {p: np.linalg.lstsq(both[:, 1 : p + 1], both[:, 0])[:2] for p in range(6, 21)}
    ranked = sorted(solutions, key=lambda p: len(lag_matrix) * np.log(solutions[p][1][0]) + 2 * p)
    for ours, p in zip(fit_autoregressions(series, (6, 20), forward_backward=True), ranked, strict=True):
        np.testing.assert_allclose(ours.phi, solutions[p][0], atol=1e-8)


def test_ljung_box_and_autocorrelations_match_statsmodels():
    noise = np.random.default_rng(1).standard_normal(500) + 3
    assert ljung_box(noise, 20, 7) == pytest.approx(engine_arch.ljung_box(noise, 20, 7), rel=1e-9)
    np.testing.assert_allclose(autocorrelations(noise, 30), acf(noise, nlags=30), atol=1e-12)


@pytest.mark.parametrize("d", [0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2])
def test_simulated_long_memory_is_recovered(d):
    fits = [fit(simulate(1024, d=d, u=0.1, v=0.8, seed=seed)) for seed in range(100)]
    errors = np.array([each.d - d for each in fits])
    assert abs(np.median(errors)) < 0.02
    assert np.mean(np.abs(errors) < 1.96 * fits[0].d_se) > 0.8
