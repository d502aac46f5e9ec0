"""The variance models, their starting values and their result type, which both engines share.

With the residual e, its conditional variance h and the standardised residual z = e / sqrt(h), the models are:

    constant   h[t] = u0
    arch       h[t] = u0 + u e[t-1]^2
    garch      h[t] = u0 + u e[t-1]^2 + v h[t-1]
    egarch     log h[t] = u0 + v log h[t-1] + u (|z[t-1]| - sqrt(2 / pi)) + xi z[t-1]
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from neurobeat_models.linalg import dot
from neurobeat_models.series import Floats

VarianceModel = Literal["constant", "arch", "garch", "egarch"]

# Pairs of (u, v) for the optimiser to start from. The likelihood often has one maximum at low v and another at high v.
STARTING_VALUES: dict[VarianceModel, tuple[tuple[float, float], ...]] = {
    "arch": ((0.2, 0.0),),
    "garch": ((0.1, 0.75), (0.2, 0.1), (0.02, 0.97), (0.2, 0.5), (0.6, 0.1)),
    "egarch": ((0.15, 0.95), (0.3, 0.2)),
}
MIN_VARIANCE = 1e-8

_BACKCAST_BEATS = 75
_BACKCAST_DECAY = 0.94
_BACKCAST_WEIGHTS = (
    _BACKCAST_DECAY ** np.arange(_BACKCAST_BEATS) * (1 - _BACKCAST_DECAY) / (1 - _BACKCAST_DECAY**_BACKCAST_BEATS)
)


class VolatilityFit(NamedTuple):
    """A joint fit of the AR coefficients and a variance model, to a series whose AR residuals have variance 1."""

    phi: Floats
    u0: float
    u: float
    v: float
    xi: float
    log_likelihood: float
    residuals: Floats
    variances: Floats  # The conditional variance of each residual.
    # Computes the covariance matrix of phi, followed by those of u0, u, v and xi that the model has.
    covariance: Callable[[], Floats]

    @property
    def squared_standardised_residuals(self) -> Floats:
        """z^2 = e^2 / h, which is uncorrelated if the variance model is adequate."""
        return self.residuals**2 / self.variances


def backcast_variance(residuals: Floats) -> float:
    """Estimate the variance before the first beat, which starts the variance recursion.

    As in the arch package, it is an exponentially weighted mean of the first squared residuals.
    """
    return max(dot(_BACKCAST_WEIGHTS, residuals[:_BACKCAST_BEATS] ** 2), MIN_VARIANCE)
