import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import spearmanr

from neurobeat_models import FitSettings, engine_arch, fit, measure
from neurobeat_models.garch.bfgs import minimize_bfgs
from neurobeat_models.garch.likelihood import TABLE_ROWS, LikelihoodWorkspace
from neurobeat_models.garch.optimize import fit_volatility


@pytest.fixture(scope="module")
def found(windows, expected):
    fits = [fit(windows[name]) for name in expected.index]
    return lambda name: np.array([getattr(each, name) for each in fits])


@pytest.mark.parametrize("name", ["d", "d_vlf"])
def test_long_memory_is_within_a_ten_thousandth(found, expected, name):
    np.testing.assert_allclose(found(name), expected[name], rtol=0, atol=1e-4)


def test_order_validity_and_differencing_agree(found, expected):
    assert np.mean(found("p") == expected.p) >= 0.97
    assert np.mean(found("valid") == (expected.residual_p > 0.05)) >= 0.97
    assert np.mean(found("differenced") == expected.differenced) >= 0.97


@pytest.mark.parametrize("name", ["residual_p", "squared_residual_p"])
def test_ljung_box_agrees(found, expected, name):
    assert np.mean(np.isclose(found(name), expected[name], rtol=1e-3, atol=1e-100)) >= 0.97


def test_persistence_agrees(found, expected):
    assert np.mean(abs(found("u_plus_v") - expected.u - expected.v) <= 0.02) >= 0.8


def test_no_real_window_needs_the_fallback(found):
    assert set(found("engine")) == {"numba"}


def test_likelihood_is_never_under_that_of_arch(windows, expected, least_squares_ar):
    gains = []
    for name in expected.index[expected.squared_residual_p < 0.05]:
        ar = least_squares_ar(windows[name])
        with engine_arch.library_context():
            theirs = engine_arch.fit_volatility(ar, "garch", starts={})
        gains.append(fit_volatility(ar, "garch").log_likelihood - theirs.log_likelihood)
    assert np.mean(np.array(gains) >= -0.01) >= 0.99
    assert np.median(np.abs(gains)) < 1e-3  # The two likelihoods are the same function.


def test_egarch_agrees_with_arch(windows, expected, least_squares_ar):
    gaps = []
    for name in expected.index[expected.squared_residual_p < 0.05][::6]:
        ar = least_squares_ar(windows[name])
        with engine_arch.library_context():
            theirs = engine_arch.fit_volatility(ar, "egarch", starts={})
        ours = fit_volatility(ar, "egarch")
        gaps.append((ours.xi - theirs.xi, ours.log_likelihood - theirs.log_likelihood))
    xi, gains = np.array(gaps).T
    assert np.mean(np.abs(xi) < 0.01) >= 0.85
    assert np.mean(gains > -0.1) >= 0.9


def test_full_spectrum_ranks_windows_as_welch_does(windows):
    rows = [measure(window) for window in windows.values()]
    assert spearmanr([row.lfn_full for row in rows], [row.welch_lfn for row in rows]).statistic > 0.95


def test_dem_gbp_gives_the_published_coefficients(real_data):
    returns = pd.read_csv(real_data / "benchmarks" / "dem2gbp.csv").iloc[:, 0].to_numpy()

    def fitted(mean):
        # The benchmark has a mean and no autoregression: one lag, pinned at 0, and the mean searched outside.
        residuals = returns - mean
        workspace = LikelihoodWorkspace(
            np.append(0, residuals), 1, np.mean(residuals**2), np.empty((TABLE_ROWS, len(returns)))
        )
        params, bounds = np.array([0, 0.02, 0.9, 0.2]), np.array([[0, 1e-8, 0, 0], [0, 10, 1, 1]])
        return minimize_bfgs(workspace, params, bounds, 1e-10, np.full(4, np.inf))[0], params[1:]

    best = minimize_scalar(lambda mean: fitted(mean)[0], bounds=(-0.1, 0.1), options={"xatol": 1e-7})
    u0, persistence, share = fitted(best.x)[1]
    found = u0, share * persistence, (1 - share) * persistence
    assert found == pytest.approx((0.0107613, 0.153134, 0.805974), rel=5e-5)


def test_nile_minima_give_the_published_d(real_data):
    minima = pd.read_csv(real_data / "benchmarks" / "nile_minima.csv").nile
    result = fit(minima, FitSettings(bandwidth=0.65))
    assert result.d_se == 0.5 / 68**0.5
    assert result.d == pytest.approx(0.409, abs=5e-4)
