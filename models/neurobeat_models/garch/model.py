"""What both engines are asked for and give back, so that they fit the same models."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from neurobeat_models.linalg import dot
from neurobeat_models.series import Floats

Model = Literal["constant", "arch", "garch", "egarch"]

STARTS: dict[Model, tuple[tuple[float, float], ...]] = {
    "arch": ((0.2, 0.0),),
    "garch": ((0.1, 0.75), (0.2, 0.1), (0.02, 0.97), (0.2, 0.5), (0.6, 0.1)),
    "egarch": ((0.15, 0.95), (0.3, 0.2)),
}
"""Values of u and v to search from. The likelihood often has a peak at low v and another at high v."""

_FADING = 0.94 ** np.arange(75) * (1 - 0.94) / (1 - 0.94**75)


class Volatility(NamedTuple):
    """A joint fit of mean and variance, to a series whose least-squares residuals have variance 1."""

    phi: Floats
    u0: float
    u: float
    v: float
    xi: float
    log_likelihood: float
    residuals: Floats
    variances: Floats
    covariance: Callable[[], Floats]
    """Works out the covariance of phi and then the model's own among u0, u, v and xi."""

    @property
    def squared_shocks(self) -> Floats:
        return self.residuals**2 / self.variances


def first_variance(residuals: Floats) -> float:
    """The variance before the first beat: a fading mean of the first squared residuals, as in arch."""
    return max(dot(_FADING, residuals[: len(_FADING)] ** 2), 1e-8)
