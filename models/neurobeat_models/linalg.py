"""Linear algebra kernels: the Cholesky factorisation of small matrices, and inner products of long series.

A fit spends most of its time in the inner products.
"""

import math

import numpy as np

from neurobeat_models.jit import compiled_simd
from neurobeat_models.series import Floats

# A matrix counts as singular if a pivot is no more than this fraction of its diagonal element.
_MIN_RELATIVE_PIVOT = 1e-12


@compiled_simd
def cholesky(matrix: Floats) -> bool:
    """Overwrite the lower triangle with the Cholesky factor L. Return False if the matrix is numerically singular."""
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        if not pivot > _MIN_RELATIVE_PIVOT * matrix[j, j]:
            return False
        matrix[j, j] = math.sqrt(pivot)
        inverse = 1 / matrix[j, j]
        for i in range(j + 1, len(matrix)):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = value * inverse
    return True


@compiled_simd
def cholesky_solve(factor: Floats, vector: Floats) -> None:
    """Solve L L' x = vector in place, where L is the Cholesky `factor`."""
    for i in range(len(vector)):
        value = vector[i]
        for k in range(i):
            value -= factor[i, k] * vector[k]
        vector[i] = value / factor[i, i]
    back_substitute(factor, vector)


@compiled_simd
def back_substitute(factor: Floats, vector: Floats) -> None:
    """Solve L' x = vector in place, where L is the leading block of the Cholesky `factor` with the vector's size."""
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] = vector[i] / factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * value


@compiled_simd
def array_sum(values: Floats) -> float:
    """Return the sum of the values. numba is slow to compile `values.sum()`."""
    result = 0.0
    for t in range(len(values)):
        result += values[t]
    return result


@compiled_simd
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product over the length of `left`. `right` may be longer."""
    result = 0.0
    for t in range(len(left)):
        result += left[t] * right[t]
    return result


@compiled_simd
def correlate(weights: Floats, series: Floats, out: Floats) -> None:
    """Compute the cross-correlation of `weights` with `series` at lags 0 to len(out) - 1.

    The two are aligned at their ends: out[k] is the inner product of `weights` with the slice of `series` that ends
    k values before the end.
    """
    start = len(series) - len(weights)
    unrolled = len(out) - len(out) % 4
    for k in range(0, unrolled, 4):
        first = start - k
        out[k], out[k + 1], out[k + 2], out[k + 3] = _dot4(
            weights, series[first:], series[first - 1 :], series[first - 2 :], series[first - 3 :]
        )
    for k in range(unrolled, len(out)):
        out[k] = dot(weights, series[start - k :])


@compiled_simd
def lagged_gram_matrix(series: Floats, lags: int) -> Floats:
    """Return the inner products between the series at lags 0 to `lags`, over the sample that has every lag."""
    gram = np.empty((lags + 1, lags + 1))
    correlate(series[lags:], series, gram[0])
    for i in range(lags):
        gram[i + 1, 0] = gram[0, i + 1]
        for j in range(lags):
            # One more lag on both sides adds a term at the start of the sum and removes one at the end.
            added = series[lags - 1 - i] * series[lags - 1 - j]
            gram[i + 1, j + 1] = gram[i, j] + added - series[-1 - i] * series[-1 - j]
    return gram


@compiled_simd
def add_gram_matrix(rows: Floats, weight: float, out: Floats) -> None:
    """Add `weight * rows @ rows.T` to the symmetric matrix `out`, of which only the lower triangle is read."""
    for i in range(len(rows)):
        for j in range(0, i + 1, 4):
            products = _dot4(rows[i], rows[j], rows[min(j + 1, i)], rows[min(j + 2, i)], rows[min(j + 3, i)])
            for k in range(j, min(j + 4, i + 1)):
                out[i, k] = out[k, i] = out[i, k] + weight * products[k - j]


@compiled_simd
def ar_residuals(series: Floats, phi: Floats, out: Floats) -> None:
    """Set `out` to the AR residuals y[t] - phi[0] y[t-1] - ... - phi[p-1] y[t-p] of the last len(out) values."""
    start = len(series) - len(out)
    unrolled = len(phi) - len(phi) % 4
    current = series[start:]
    for t in range(len(out)):
        out[t] = current[t]
    for k in range(0, unrolled, 4):
        lagged = series[start - k - 4 :]
        a, b, c, d = phi[k], phi[k + 1], phi[k + 2], phi[k + 3]
        for t in range(len(out)):
            out[t] -= a * lagged[t + 3] + b * lagged[t + 2] + c * lagged[t + 1] + d * lagged[t]
    for k in range(unrolled, len(phi)):
        lagged = series[start - k - 1 :]
        a = phi[k]
        for t in range(len(out)):
            out[t] -= a * lagged[t]


@compiled_simd
def _dot4(left: Floats, a: Floats, b: Floats, c: Floats, d: Floats) -> tuple[float, float, float, float]:
    """Return the inner products of `left` with four arrays, reading `left` only once."""
    dot_a = dot_b = dot_c = dot_d = 0.0
    for t in range(len(left)):
        dot_a += left[t] * a[t]
        dot_b += left[t] * b[t]
        dot_c += left[t] * c[t]
        dot_d += left[t] * d[t]
    return dot_a, dot_b, dot_c, dot_d
