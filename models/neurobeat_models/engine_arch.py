"""The arch engine, which runs the steps of a fit through statsmodels, arch and scipy.

It is the reference that the numba kernels are tested against, and the fallback when they do not converge. arch calls
the parameters u0, u, v and xi by the names omega, alpha, beta and gamma.
"""

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from arch.univariate import ARCH, ARX, EGARCH, GARCH, ConstantVariance
from scipy.optimize import minimize_scalar
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.ar_model import AutoReg, ar_select_order
from statsmodels.tsa.stattools import adfuller

from neurobeat_models.autoregression import Autoregression
from neurobeat_models.engine import Engine
from neurobeat_models.errors import EXACT_PATTERN_MESSAGE, ConvergenceError, ModelError
from neurobeat_models.garch.model import STARTING_VALUES, VarianceModel, VolatilityFit, backcast_variance
from neurobeat_models.long_memory import MAX_ABS_D
from neurobeat_models.series import Complexes, Floats

# A series whose residual variance is no more than this fraction of its variance follows an exact pattern.
_MIN_RELATIVE_VARIANCE = 1e-12
# An estimate of u or v that is no larger than this lies on its lower bound of 0.
_BOUND_TOLERANCE = 1e-7
_FINITE_DIFFERENCE_STEP = 1e-7
_WARNINGS_LOCK = threading.Lock()


@contextmanager
def library_context() -> Iterator[None]:
    """Suppress the libraries' warnings, and turn their linear algebra errors into `ModelError`.

    The warnings are not needed, because this module checks the results. Only one thread can be inside at a time,
    because warning filters are global.
    """
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise ModelError(f"The intervals leave the model undetermined: {error}.") from error


def has_unit_root(series: Floats, significance: float) -> bool:
    """Return whether the ADF test fails to reject a unit root at this significance level."""
    return bool(adfuller(series, regression="c", autolag="AIC", result_object=True).pvalue > significance)


def local_whittle(transform: Complexes) -> float:
    """Return the local Whittle estimate of d, given the Fourier transform at the lowest frequencies above 0."""
    periodogram = np.abs(transform) ** 2
    log_frequencies = np.log(np.arange(1, len(transform) + 1))
    log_frequencies -= log_frequencies.mean()
    result = minimize_scalar(
        lambda d: np.log(periodogram @ np.exp(2 * d * log_frequencies)),
        bounds=(-MAX_ABS_D, MAX_ABS_D),
        options={"xatol": 1e-9},
    )
    return float(result.x)


def select_autoregression(series: Floats, orders: tuple[int, int]) -> Autoregression:
    """Return the least-squares AR fit with the lowest AIC among the orders from orders[0] to orders[1]."""
    min_order, max_order = orders
    aic_by_lags = ar_select_order(series, max_order, ic="aic", trend="n").aic
    order = min(range(min_order, max_order + 1), key=lambda p: aic_by_lags[tuple(range(1, p + 1))])
    result = AutoReg(series, order, trend="n", hold_back=max_order).fit()
    if not result.sigma2 > _MIN_RELATIVE_VARIANCE * series.var():
        raise ModelError(EXACT_PATTERN_MESSAGE)
    return Autoregression(series, result.params, result.resid)


def ljung_box(series: Floats, degrees_of_freedom: int, fitted_parameters: int) -> float:
    """Return the p-value of the Ljung-Box test with `degrees_of_freedom + fitted_parameters` lags."""
    table = acorr_ljungbox(series, [degrees_of_freedom + fitted_parameters], model_df=fitted_parameters)
    return float(table["lb_pvalue"].iloc[0])


def fit_volatility(
    ar: Autoregression,
    model: VarianceModel,
    starts: Mapping[VarianceModel, Sequence[tuple[float, float]]] = STARTING_VALUES,
) -> VolatilityFit:
    """Fit the AR coefficients and the variance model jointly by maximum likelihood.

    The result is the best of the fits from arch's own starting values and from each (u, v) in `starts`.
    """
    backcast = backcast_variance(ar.residuals)
    arx = ARX(
        ar.series,
        lags=len(ar.phi),
        constant=False,
        hold_back=len(ar.series) - len(ar.residuals),
        volatility=_volatility_process(model),
        rescale=False,
    )
    fixed_starts = [np.concatenate((ar.phi, _starting_values(model, u, v))) for u, v in starts.get(model, ())]
    results = [
        arx.fit(disp="off", show_warning=False, starting_values=start, backcast=backcast)
        for start in (None, *fixed_starts)
    ]
    converged = [result for result in results if result.convergence_flag == 0 and np.isfinite(result.loglikelihood)]
    if not converged:
        raise ConvergenceError(f"The maximisation of the {model.upper()} likelihood did not converge.")
    best = max(converged, key=lambda result: result.loglikelihood)
    return _to_volatility_fit(arx, best, model, backcast)


def find_poles(phi: Floats) -> Complexes:
    """Return the poles of an AR model."""
    return np.roots(np.concatenate(([1], -phi))).astype(np.complex128)


ARCH_ENGINE = Engine(
    name="arch",
    has_unit_root=has_unit_root,
    local_whittle=local_whittle,
    select_autoregression=select_autoregression,
    ljung_box=ljung_box,
    fit_volatility=fit_volatility,
    find_poles=find_poles,
)


class _BoundedEgarch(EGARCH):  # type: ignore[misc]
    """EGARCH(1, 1) with the constraint u >= 0, as in the numba engine."""

    def __init__(self) -> None:
        super().__init__(p=1, o=1, q=1)

    def bounds(self, resids: Floats) -> list[tuple[float, float]]:
        u0_bounds, _, xi_bounds, v_bounds = super().bounds(resids)
        return [u0_bounds, (0, np.inf), xi_bounds, v_bounds]


def _volatility_process(model: VarianceModel) -> Any:
    return {"constant": ConstantVariance, "arch": ARCH, "garch": GARCH, "egarch": _BoundedEgarch}[model]()


def _starting_values(model: VarianceModel, u: float, v: float) -> tuple[float, ...]:
    """Return the variance parameters in arch's order, for residuals with variance 1."""
    return {"arch": (1 - u, u), "garch": (1 - u - v, u, v), "egarch": (0, u, 0, v)}[model]


def _to_volatility_fit(arx: Any, result: Any, model: VarianceModel, backcast: float) -> VolatilityFit:
    estimates = result.params
    omega, u, v, xi = (float(estimates.get(name, 0)) for name in ("omega", "alpha[1]", "beta[1]", "gamma[1]"))
    if model != "egarch":  # arch's optimiser stops near a bound, on either side of it.
        u = min(u, 1.0) if u > _BOUND_TOLERANCE else 0.0
        v = min(v, 1 - u) if v > _BOUND_TOLERANCE else 0.0
    params = estimates.to_numpy()
    residuals, log_variances = np.split(_residuals_and_log_variances(params, arx, backcast), 2)
    return VolatilityFit(
        phi=params[: arx.num_params],
        u0=float(estimates.get("sigma2", omega)),  # The constant model has sigma2 instead of omega.
        u=u,
        v=v,
        xi=xi,
        log_likelihood=float(result.loglikelihood),
        residuals=residuals,
        variances=np.exp(log_variances),
        covariance=partial(_robust_covariance, params, arx, backcast),
    )


def _residuals_and_log_variances(params: Floats, arx: Any, backcast: float) -> Floats:
    """Return the residuals followed by the log variances, as one array that can be differentiated numerically."""
    process = arx.volatility
    residuals = arx.resids(params[: arx.num_params])
    start = process.backcast_transform(backcast)
    bounds = process.variance_bounds(residuals)
    variances = process.compute_variance(params[arx.num_params :], residuals, np.empty(len(residuals)), start, bounds)
    return np.concatenate((residuals, np.log(variances)))


def _robust_covariance(params: Floats, arx: Any, backcast: float) -> Floats:
    """Return the sandwich covariance that `garch.likelihood` defines, computed from numerical derivatives."""
    residuals, log_variances = np.split(_residuals_and_log_variances(params, arx, backcast), 2)
    variances = np.exp(log_variances)
    jacobian = approx_fprime(params, _residuals_and_log_variances, _FINITE_DIFFERENCE_STEP, (arx, backcast))
    if isinstance(arx.volatility, EGARCH):  # arch has xi before v.
        jacobian[:, -2:] = jacobian[:, [-1, -2]]
    d_residual, d_log_variance = (part.T for part in np.split(jacobian, 2))
    information = (d_residual / variances) @ d_residual.T + d_log_variance @ d_log_variance.T / 2
    scores = (residuals**2 / variances - 1) / 2 * d_log_variance - residuals / variances * d_residual
    influence = np.linalg.pinv(information) @ scores
    covariance: Floats = influence @ influence.T
    return covariance
