"""Small symmetric systems, solved in place."""

import math

from neurobeat_models.compiling import vectorised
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
