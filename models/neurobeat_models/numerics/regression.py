"""Nested least-squares regressions from one Cholesky factor.

Where the target comes last in a matrix of inner products, the last row of the factor holds what each further
regressor explains. So one factor gives the fit of every leading set of regressors.
"""

import math

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.errors import PREDICTABLE, ModelError
from neurobeat_models.numerics.cholesky import factorise
from neurobeat_models.series import Floats


@vectorised
def nested_aic(products: Floats, observations: int) -> Floats:
    """AIC, less a constant, with 0, 1, 2, ... regressors. Leaves the factor in `products`."""
    if not factorise(products):
        raise ModelError(PREDICTABLE)
    aic = np.empty(len(products))
    unexplained = 0.0
    for count in range(len(products) - 1, -1, -1):
        unexplained += products[-1, count] * products[-1, count]
        aic[count] = observations * math.log(unexplained) + 2 * count
    return aic
