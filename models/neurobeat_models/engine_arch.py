"""The method's steps through statsmodels, arch and scipy: the reference for the compiled kernels."""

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
from neurobeat_models.errors import PREDICTABLE, ConvergenceError, ModelError
from neurobeat_models.garch.model import STARTS, Model, Volatility, first_variance
from neurobeat_models.long_memory import WIDEST_D
from neurobeat_models.series import Complexes, Floats


class _BoundedEgarch(EGARCH):  # type: ignore[misc]
    """EGARCH(1, 1) with u >= 0, as the compiled engine has it."""

    def __init__(self) -> None:
        super().__init__(p=1, o=1, q=1)

    def bounds(self, resids: Floats) -> list[tuple[float, float]]:
        u0, _, xi, v = super().bounds(resids)
        return [u0, (0, np.inf), xi, v]


_PROCESSES = {"constant": ConstantVariance, "arch": ARCH, "garch": GARCH, "egarch": _BoundedEgarch}
_ONE_THREAD = threading.Lock()


@contextmanager
def guarded() -> Iterator[None]:
    """Silence the libraries, whose results we check, and admit one thread, since warning filters are global."""
    with _ONE_THREAD, warnings.catch_warnings(action="ignore"):
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise ModelError(f"The intervals leave the model undetermined: {error}.") from error


def has_unit_root(series: Floats, significance: float) -> bool:
    return bool(adfuller(series, regression="c", autolag="AIC", result_object=True).pvalue > significance)


def local_whittle(transform: Complexes) -> float:
    power, logs = np.abs(transform) ** 2, np.log(np.arange(1, len(transform) + 1))
    logs -= logs.mean()
    bounds, options = (-WIDEST_D, WIDEST_D), {"xatol": 1e-9}
    return float(minimize_scalar(lambda d: np.log(power @ np.exp(2 * d * logs)), bounds=bounds, options=options).x)


def select_autoregression(series: Floats, orders: tuple[int, int]) -> Autoregression:
    lowest, highest = orders
    aic = ar_select_order(series, highest, ic="aic", trend="n").aic
    order = min(range(lowest, highest + 1), key=lambda order: aic[tuple(range(1, order + 1))])
    result = AutoReg(series, order, trend="n", hold_back=highest).fit()
    if not result.sigma2 > 1e-12 * series.var():
        raise ModelError(PREDICTABLE)
    return Autoregression(series, result.params, result.resid)


def ljung_box(series: Floats, lags: int, fitted: int) -> float:
    return float(acorr_ljungbox(series, [lags + fitted], model_df=fitted)["lb_pvalue"].iloc[0])


def fit_volatility(
    mean: Autoregression, model: Model, starts: Mapping[Model, Sequence[tuple[float, float]]] = STARTS
) -> Volatility:
    """The best of arch's fits from its own start and from `starts`."""
    order, held_back, backcast = len(mean.phi), len(mean.series) - len(mean.residuals), first_variance(mean.residuals)
    process = _PROCESSES[model]()
    joint = ARX(mean.series, lags=order, constant=False, hold_back=held_back, volatility=process, rescale=False)
    points = [None, *(np.concatenate((mean.phi, _start(model, u, v))) for u, v in starts.get(model, ()))]
    results = [joint.fit(disp="off", show_warning=False, starting_values=point, backcast=backcast) for point in points]
    reached = [result for result in results if result.convergence_flag == 0 and np.isfinite(result.loglikelihood)]
    if not reached:
        raise ConvergenceError(f"The {model.upper()} likelihood has no peak that could be reached.")
    return _described(joint, max(reached, key=lambda result: result.loglikelihood), model, backcast)


def _start(model: Model, u: float, v: float) -> tuple[float, ...]:
    return {"arch": (1 - u, u), "garch": (1 - u - v, u, v), "egarch": (0, u, 0, v)}[model]


def _described(joint: Any, result: Any, model: Model, backcast: float) -> Volatility:
    estimates = result.params
    u0, u, v, xi = (float(estimates.get(name, 0)) for name in ("omega", "alpha[1]", "beta[1]", "gamma[1]"))
    if model != "egarch":  # arch's optimiser stops near a bound, on either side.
        u = min(u, 1.0) if u > 1e-7 else 0.0
        v = min(v, 1 - u) if v > 1e-7 else 0.0
    residuals, log_variances = np.split(_paths(point := estimates.to_numpy(), joint, backcast), 2)
    covariance = partial(_robust_covariance, point, joint, backcast)
    u0 = float(estimates.get("sigma2", u0))
    phi, log_likelihood = point[: joint.num_params], float(result.loglikelihood)
    return Volatility(phi, u0, u, v, xi, log_likelihood, residuals, np.exp(log_variances), covariance)


def _paths(point: Floats, joint: Any, backcast: float) -> Floats:
    """The residuals and then the log variances."""
    process, residuals = joint.volatility, joint.resids(point[: joint.num_params])
    start, bounds = process.backcast_transform(backcast), process.variance_bounds(residuals)
    variances = process.compute_variance(point[joint.num_params :], residuals, np.empty(len(residuals)), start, bounds)
    return np.concatenate((residuals, np.log(variances)))


def _robust_covariance(point: Floats, joint: Any, backcast: float) -> Floats:
    """The compiled engine's sandwich, from numerical derivatives."""
    residuals, log_variances = np.split(_paths(point, joint, backcast), 2)
    variances, derivatives = np.exp(log_variances), approx_fprime(point, _paths, 1e-7, (joint, backcast))
    if isinstance(joint.volatility, EGARCH):  # arch has xi before v.
        derivatives[:, -2:] = derivatives[:, [-1, -2]]
    of_residual, of_log_variance = (part.T for part in np.split(derivatives, 2))
    information = (of_residual / variances) @ of_residual.T + of_log_variance @ of_log_variance.T / 2
    scores = (residuals**2 / variances - 1) / 2 * of_log_variance - residuals / variances * of_residual
    influence = np.linalg.pinv(information) @ scores
    covariance: Floats = influence @ influence.T
    return covariance


LIBRARIES = Engine(
    name="arch",
    has_unit_root=has_unit_root,
    local_whittle=local_whittle,
    select_autoregression=select_autoregression,
    ljung_box=ljung_box,
    fit_volatility=fit_volatility,
    find_poles=lambda phi: np.roots(np.concatenate(([1], -phi))).astype(np.complex128),
)
