import math

import numpy as np
import pytest
from arch.univariate import ARX, EGARCH, GARCH
from statsmodels.tools.numdiff import approx_fprime

from neurobeat_models import engine_arch, fit, fit_egarch, measure, simulate
from neurobeat_models.garch.likelihood import (
    PRECISION,
    TABLE_ROWS,
    LikelihoodWorkspace,
    gradient,
    log_variance_derivatives,
    neg_log_likelihood,
)
from neurobeat_models.garch.model import backcast_variance
from neurobeat_models.garch.optimize import fit_volatility, profile_likelihood

VARIANCE_PARAMS = {"garch": (0.1, 0.9, 0.25), "arch": (0.7, 0.3, 1.0), "egarch": (0.02, 0.3, 0.8, 0.1)}


@pytest.fixture
def ar(rr_ms, least_squares_ar):
    return least_squares_ar(rr_ms)


@pytest.fixture
def workspace(ar):
    return LikelihoodWorkspace(ar.series, len(ar.phi), 1.3, np.full((TABLE_ROWS, len(ar.residuals)), np.nan))


@pytest.mark.parametrize("model", VARIANCE_PARAMS)
def test_gradient_matches_a_numerical_one(workspace, ar, model):
    params = np.concatenate((0.9 * ar.phi, VARIANCE_PARAMS[model]))
    numerical = approx_fprime(params, lambda at: neg_log_likelihood(workspace, at), 1e-7, centered=True)
    neg_log_likelihood(workspace, params)
    gradient(workspace, analytic := np.empty(len(params)))
    np.testing.assert_allclose(analytic, numerical, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("model", VARIANCE_PARAMS)
def test_derivatives_of_the_variance_match_numerical_ones(workspace, ar, model):
    def log_variances(at):
        neg_log_likelihood(workspace, at)
        return -np.log(workspace.table[PRECISION])

    params = np.concatenate((0.9 * ar.phi, VARIANCE_PARAMS[model]))
    numerical = approx_fprime(params, log_variances, 1e-7, centered=True)
    neg_log_likelihood(workspace, params)
    np.testing.assert_allclose(log_variance_derivatives(workspace, len(params)).T, numerical, atol=1e-5)


def test_profile_likelihood_matches_the_full_likelihood(workspace, ar):
    v_grid = np.array([0, 0.5, 0.8, 0.99])
    rows = profile_likelihood(ar.residuals, workspace.backcast, v_grid)
    for (value, u0, u), v in zip(rows, v_grid, strict=True):
        assert value == pytest.approx(
            neg_log_likelihood(workspace, np.append(ar.phi, (u0, u + v, u / (u + v)))), abs=1e-3
        )
    assert rows[:, 0].argmin() == 2


@pytest.mark.parametrize("model", ["constant", "arch", "garch", "egarch"])
def test_each_model_matches_arch(ar, model):
    ours = fit_volatility(ar, model)
    with engine_arch.library_context():
        theirs = engine_arch.fit_volatility(ar, model, starts={})
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=0.01)
    assert ours[1:5] == pytest.approx(theirs[1:5], abs=2e-3)
    np.testing.assert_allclose(ours.phi, theirs.phi, atol=2e-3)
    np.testing.assert_allclose(ours.variances, theirs.variances, rtol=0.02)
    np.testing.assert_allclose(ours.covariance().diagonal(), theirs.covariance().diagonal(), rtol=0.03)


def test_backcast_matches_arch(ar):
    assert backcast_variance(ar.residuals) == pytest.approx(GARCH().backcast(ar.residuals))


def test_standard_errors_are_near_the_robust_ones_of_arch(least_squares_ar):
    def arch_standard_errors(rr_ms, process):
        ar = least_squares_ar(rr_ms)
        joint = ARX(ar.series, lags=len(ar.phi), constant=False, hold_back=36, volatility=process)
        return joint.fit(disp="off").std_err

    garch, egarch = simulate(4096, d=0.5, u=0.2, v=0.7, seed=2), simulate(4096, d=0.5, u=0.3, v=0.7, xi=0.15, seed=2)
    ours, theirs = fit(garch).standard_errors(), arch_standard_errors(garch, GARCH())
    assert (ours.u, ours.v) == pytest.approx((theirs["alpha[1]"], theirs["beta[1]"]), rel=0.15)
    np.testing.assert_allclose(ours.phi, theirs.iloc[:-3], rtol=0.1)
    assert fit_egarch(egarch).xi_se == pytest.approx(arch_standard_errors(egarch, EGARCH(o=1))["gamma[1]"], rel=0.15)


@pytest.mark.parametrize(("u", "v"), [(0, 0), (0.2, 0.3), (0.15, 0.65), (0.1, 0.8), (0.08, 0.9)])
def test_simulated_persistence_is_recovered(u, v):
    fits = [fit(simulate(2048, d=0.6, u=u, v=v, seed=seed)) for seed in range(60)]
    assert np.median([each.u_plus_v for each in fits]) == pytest.approx(u + v, abs=0.04)
    assert np.median([each.u for each in fits]) == pytest.approx(u, abs=0.015)
    if u:
        covered = [abs(each.u_plus_v - u - v) < 1.96 * each.standard_errors().u_plus_v for each in fits]
        assert np.mean(covered) > 0.8


def test_very_persistent_variance_keeps_u_plus_v_at_most_one():
    for seed in range(10):
        result = fit(800 + np.random.default_rng(seed).standard_normal(1024) * np.exp(np.arange(1024) / 200))
        assert 0.99 < result.u + result.v <= 1


def test_v_is_zero_where_u_is():
    decay = 1 + 3 * np.exp(-np.arange(1024) / 150)
    fits = [fit(800 + 10 * decay * np.random.default_rng(seed).standard_normal(1024)) for seed in range(20)]
    without_u = [each for each in fits if each.u == 0]
    assert without_u
    for each in without_u:
        assert each.squared_residual_p < 0.05
        assert each.v == 0
        assert each.u0_ms2 == pytest.approx(np.mean(each.residuals_ms**2))


def test_reported_parameters_reproduce_the_volatility_and_the_likelihood(rr_ms):
    result = fit(rr_ms)
    squares, variances = result.residuals_ms**2, result.volatility_ms**2
    np.testing.assert_allclose(variances[1:], result.u0_ms2 + result.u * squares[:-1] + result.v * variances[:-1])
    assert result.log_likelihood == pytest.approx(-0.5 * np.sum(np.log(2 * np.pi * variances) + squares / variances))


def test_leverage_is_recovered_and_preferred():
    fits = [fit_egarch(simulate(2048, d=0.45, u=0.23, v=0.66, xi=0.35, seed=seed)) for seed in range(20)]
    medians = [np.median([getattr(each, name) for each in fits]) for name in ("u", "v", "xi", "shock_impact", "u0")]
    assert medians[:4] == pytest.approx((0.23, 0.66, 0.35, 0.25), abs=0.03)
    assert medians[4] == pytest.approx((1 - 0.66) * math.log(10**2), abs=0.15)
    assert all(each.leverage and each.preferred for each in fits)


def test_symmetric_volatility_seldom_shows_leverage():
    fits = [fit_egarch(simulate(1024, d=0.5, u=0.15, v=0.8, seed=seed)) for seed in range(100)]
    assert np.mean([each.leverage for each in fits]) < 0.13
    assert np.mean([each.preferred for each in fits]) < 0.3


def test_constant_variance_has_no_egarch():
    result = fit_egarch(simulate(1024, d=0.5, seed=1))
    assert (result.u, result.v, result.xi, result.shock_impact) == (0, 0, 0, 1)
    assert not result.leverage
    assert not result.preferred


@pytest.mark.parametrize(("model_class", "u", "v"), [("arfima", 0, 0), ("arch", 0.4, 0), ("garch", 0.12, 0.85)])
def test_model_selection_finds_the_true_model(model_class, u, v):
    rows = [measure(simulate(2048, d=0.5, u=u, v=v, seed=seed)) for seed in range(20)]
    correct = [row for row in rows if row.model_class == model_class]
    assert len(correct) >= 16
    assert np.median([(row.ladder_u, row.ladder_v) for row in correct], axis=0) == pytest.approx((u, v), abs=0.04)


def test_variance_that_follows_breathing_is_neither_arch_nor_garch():
    breathing = 1.2 + np.sin(np.arange(2048) * 2 * np.pi / 8)
    assert measure(800 + 10 * breathing * np.random.default_rng(1).standard_normal(2048)).model_class == "neither"
