"""Small symmetric systems, solved in place.

Sums of products over long series: the loops in which a fit spends its time.
"""

import math

import numpy as np

from neurobeat_models.jit import vectorised
from neurobeat_models.series import Floats

_SINGULAR = 1e-12


@vectorised
def factorise(matrix: Floats) -> bool:
    """Overwrite the lower triangle with its Cholesky factor. False if the matrix is singular to rounding."""
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        if not pivot > _SINGULAR * matrix[j, j]:
            return False
        matrix[j, j] = math.sqrt(pivot)
        inverse = 1 / matrix[j, j]
        for i in range(j + 1, len(matrix)):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = value * inverse
    return True


@vectorised
def solve_transposed(factor: Floats, vector: Floats) -> None:
    """Divide by the transpose of the factor's leading block, of the vector's size."""
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] = vector[i] / factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * value


@vectorised
def solve(factor: Floats, vector: Floats) -> None:
    """Divide by the matrix whose factor this is."""
    for i in range(len(vector)):
        value = vector[i]
        for k in range(i):
            value -= factor[i, k] * vector[k]
        vector[i] = value / factor[i, i]
    solve_transposed(factor, vector)


@vectorised
def total(values: Floats) -> float:
    """`values.sum()`, which numba is slow to compile."""
    result = 0.0
    for t in range(len(values)):
        result += values[t]
    return result


@vectorised
def dot(left: Floats, right: Floats) -> float:
    """The inner product over the length of `left`."""
    result = 0.0
    for t in range(len(left)):
        result += left[t] * right[t]
    return result


@vectorised
def four_dots(left: Floats, a: Floats, b: Floats, c: Floats, d: Floats) -> tuple[float, float, float, float]:
    """Four inner products for one reading of `left`."""
    with_a = with_b = with_c = with_d = 0.0
    for t in range(len(left)):
        with_a += left[t] * a[t]
        with_b += left[t] * b[t]
        with_c += left[t] * c[t]
        with_d += left[t] * d[t]
    return with_a, with_b, with_c, with_d


@vectorised
def correlate(weights: Floats, series: Floats, out: Floats) -> None:
    """Set out[k] to the inner product of `weights` with the stretch of `series` that ends k before its end."""
    start = len(series) - len(weights)
    fours = len(out) - len(out) % 4
    for k in range(0, fours, 4):
        at = start - k
        out[k], out[k + 1], out[k + 2], out[k + 3] = four_dots(
            weights, series[at:], series[at - 1 :], series[at - 2 :], series[at - 3 :]
        )
    for k in range(fours, len(out)):
        out[k] = dot(weights, series[start - k :])


@vectorised
def lagged_products(series: Floats, lags: int) -> Floats:
    """Inner products between the series at lags 0 to `lags`, all over the sample that has every lag."""
    products = np.empty((lags + 1, lags + 1))
    correlate(series[lags:], series, products[0])
    for i in range(lags):
        products[i + 1, 0] = products[0, i + 1]
        for j in range(lags):
            # One more lag on both sides gains a term at the start and loses one at the end.
            gained = series[lags - 1 - i] * series[lags - 1 - j]
            products[i + 1, j + 1] = products[i, j] + gained - series[-1 - i] * series[-1 - j]
    return products


@vectorised
def add_row_products(rows: Floats, weight: float, products: Floats) -> None:
    """Add `weight * rows @ rows.T` to the symmetric matrix `products`."""
    for i in range(len(rows)):
        for j in range(0, i + 1, 4):
            four = four_dots(rows[i], rows[j], rows[min(j + 1, i)], rows[min(j + 2, i)], rows[min(j + 3, i)])
            for k in range(j, min(j + 4, i + 1)):
                products[i, k] = products[k, i] = products[i, k] + weight * four[k - j]


@vectorised
def prediction_errors(series: Floats, phi: Floats, out: Floats) -> None:
    """Set `out` to what the autoregression `phi` leaves unexplained at the end of the series."""
    start = len(series) - len(out)
    fours = len(phi) - len(phi) % 4
    now = series[start:]
    for t in range(len(out)):
        out[t] = now[t]
    for k in range(0, fours, 4):
        past, a, b, c, d = series[start - k - 4 :], phi[k], phi[k + 1], phi[k + 2], phi[k + 3]
        for t in range(len(out)):
            out[t] -= a * past[t + 3] + b * past[t + 2] + c * past[t + 1] + d * past[t]
    for k in range(fours, len(phi)):
        past, a = series[start - k - 1 :], phi[k]
        for t in range(len(out)):
            out[t] -= a * past[t]
