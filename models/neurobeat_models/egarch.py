"""ARFIMA(p, d, 0)-EGARCH(1, 1), in which a long beat and a short one may move the variance differently."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from neurobeat_models.arfima import Arfima, fit_arfima
from neurobeat_models.arfima_garch import describe_estimate, garch_if_needed
from neurobeat_models.engine import Engine
from neurobeat_models.engine_numba import run_on
from neurobeat_models.garch.model import Volatility
from neurobeat_models.series import Floats, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings


@dataclass(frozen=True, eq=False, repr=False)
class EgarchFit:
    """log var = u0 + v log var[t-1] + u (|z| - sqrt(2 / pi)) + xi z, with the variance in ms².

    Where the squared residuals are uncorrelated the variance is constant: u, v and xi are 0, and their errors NaN.
    """

    d: float
    phi: Floats
    u0: float
    u: float
    u_se: float
    v: float
    v_se: float
    xi: float
    xi_se: float
    leverage: bool
    """Whether xi differs from 0."""
    preferred: bool
    """Whether AIC prefers this model to GARCH."""
    log_likelihood: float
    volatility_ms: Floats

    @property
    def shock_impact(self) -> float:
        """The variance after a shock of -2 SD over that after one of +2 SD."""
        return math.exp(-4 * self.xi)

    def __repr__(self) -> str:
        verdict = "preferred" if self.preferred else "not preferred"
        lines = (
            f"ARFIMA({len(self.phi)}, {self.d:.2f}, 0)-EGARCH(1, 1), {verdict} to GARCH",
            describe_estimate("u", self.u, self.u_se),
            describe_estimate("v", self.v, self.v_se),
            describe_estimate("xi", self.xi, self.xi_se) + (", significant" if self.leverage else ", not significant"),
            describe_estimate("impact", self.shock_impact),
        )
        return "\n  ".join(lines)


def fit_egarch(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> EgarchFit:
    """Fit ARFIMA(p, d, 0)-EGARCH(1, 1) to one window of RR intervals, and compare it with GARCH."""
    series = standardised(rr_ms, settings.fewest_beats)

    def job(engine: Engine) -> EgarchFit:
        mean = fit_arfima(series, settings, engine)
        return egarch_beside(mean, garch_if_needed(mean, engine), settings, engine)

    return run_on(engine, job)


def egarch_beside(mean: Arfima, garch: Volatility, settings: FitSettings, engine: Engine) -> EgarchFit:
    if mean.heteroscedastic:
        egarch = engine.fit_volatility(mean.autoregression, "egarch")
        u0, (u_se, v_se, xi_se) = egarch.u0, np.sqrt(np.abs(egarch.covariance().diagonal()[-3:])).tolist()
    else:
        egarch, u0, (u_se, v_se, xi_se) = garch, math.log(garch.u0), (math.nan,) * 3
    log_likelihood, log_unit = egarch.log_likelihood, math.log(mean.innovation_ms)
    return EgarchFit(
        d=mean.memory.d,
        phi=egarch.phi,
        u0=u0 + 2 * (1 - egarch.v) * log_unit,
        u=egarch.u,
        u_se=u_se,
        v=egarch.v,
        v_se=v_se,
        xi=egarch.xi,
        xi_se=xi_se,
        leverage=bool(xi_se > 0 and 2 * ndtr(-abs(egarch.xi) / xi_se) < settings.significance),
        preferred=log_likelihood - garch.log_likelihood > 1,  # It has one parameter more.
        log_likelihood=log_likelihood - len(egarch.residuals) * log_unit,
        volatility_ms=np.sqrt(egarch.variances) * mean.innovation_ms,
    )
