"""The ARFIMA(p, d, 0)-EGARCH(1, 1) fit of Leite et al. (2016) and Rocha et al. (2016), with its test of leverage.

    phi(B) (1 - B)^d x[t] = e[t]
    log h[t] = u0 + v log h[t-1] + u (|z[t-1]| - sqrt(2 / pi)) + xi z[t-1]

h is the conditional variance of e, and z = e / sqrt(h). The leverage xi lets a long beat and a short beat change the
variance by different amounts. The EGARCH likelihood is in `garch.likelihood`.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from neurobeat_models.arfima import ArfimaFit, fit_arfima
from neurobeat_models.arfima_garch import fit_garch_or_constant, format_estimate
from neurobeat_models.engine import Engine
from neurobeat_models.engine_numba import run_with_engine
from neurobeat_models.garch.model import VolatilityFit
from neurobeat_models.series import Floats, standardise
from neurobeat_models.settings import DEFAULTS, FitSettings


@dataclass(frozen=True, eq=False, repr=False)
class EgarchFit:
    """The ARFIMA(p, d, 0)-EGARCH(1, 1) fit of one window, with the variance h in ms².

        log h[t] = u0 + v log h[t-1] + u (|z[t-1]| - sqrt(2 / pi)) + xi z[t-1]

    If the squared residuals are uncorrelated, the variance is constant. Then u, v and xi are 0, and their standard
    errors are NaN.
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
    leverage: bool  # Whether xi differs significantly from 0, by a two-sided Wald test.
    preferred: bool  # Whether this model has a lower AIC than GARCH.
    log_likelihood: float
    volatility_ms: Floats  # The conditional standard deviation of each residual.

    @property
    def shock_impact(self) -> float:
        """The variance after a shock of z = -2, divided by the variance after a shock of z = +2."""
        return math.exp(-4 * self.xi)

    def __repr__(self) -> str:
        comparison = "preferred" if self.preferred else "not preferred"
        lines = (
            f"ARFIMA({len(self.phi)}, {self.d:.2f}, 0)-EGARCH(1, 1), {comparison} to GARCH",
            format_estimate("u", self.u, self.u_se),
            format_estimate("v", self.v, self.v_se),
            format_estimate("xi", self.xi, self.xi_se) + (", significant" if self.leverage else ", not significant"),
            format_estimate("impact", self.shock_impact),
        )
        return "\n  ".join(lines)


def fit_egarch(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> EgarchFit:
    """Fit ARFIMA(p, d, 0)-EGARCH(1, 1) to one window of RR intervals, and compare it with GARCH."""
    series = standardise(rr_ms, settings.fewest_beats)

    def compute(engine: Engine) -> EgarchFit:
        arfima = fit_arfima(series, settings, engine)
        garch = fit_garch_or_constant(arfima, engine)
        return fit_egarch_variance(arfima, garch, settings, engine)

    return run_with_engine(engine, compute)


def fit_egarch_variance(arfima: ArfimaFit, garch: VolatilityFit, settings: FitSettings, engine: Engine) -> EgarchFit:
    """Fit EGARCH(1, 1) errors to an ARFIMA fit, test for leverage, and compare the result with `garch` by AIC."""
    if arfima.heteroscedastic:
        egarch = engine.fit_volatility(arfima.autoregression, "egarch")
        u0 = egarch.u0
        u_se, v_se, xi_se = np.sqrt(np.abs(egarch.covariance().diagonal()[-3:])).tolist()
    else:
        egarch = garch  # Both models reduce to the same constant variance.
        u0 = math.log(garch.u0)
        u_se = v_se = xi_se = math.nan
    log_unit_ms = math.log(arfima.innovation_ms)
    return EgarchFit(
        d=arfima.long_memory.d,
        phi=egarch.phi,
        u0=u0 + 2 * (1 - egarch.v) * log_unit_ms,
        u=egarch.u,
        u_se=u_se,
        v=egarch.v,
        v_se=v_se,
        xi=egarch.xi,
        xi_se=xi_se,
        leverage=bool(xi_se > 0 and 2 * ndtr(-abs(egarch.xi) / xi_se) < settings.significance),
        preferred=egarch.log_likelihood - garch.log_likelihood > 1,  # AIC charges 1 for the extra parameter xi.
        log_likelihood=egarch.log_likelihood - len(egarch.residuals) * log_unit_ms,
        volatility_ms=np.sqrt(egarch.variances) * arfima.innovation_ms,
    )
