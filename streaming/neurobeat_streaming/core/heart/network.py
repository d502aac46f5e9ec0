"""Runs the two small networks that benchmarks/beats_training.py trains."""

from importlib import resources

import numpy as np

from neurobeat_streaming.core.heart.grid import Singles
from neurobeat_streaming.core.heart.kernels import inner_simd, kernel

# Three layers. Each has a row for each unit: its weights, then its bias.
Network = tuple[Singles, Singles, Singles]


def load_network(name: str) -> Network:
    with (resources.files(__package__) / "weights.npz").open("rb") as file, np.load(file) as weights:
        return weights[f"{name}_0"], weights[f"{name}_1"], weights[f"{name}_2"]


@kernel
def run_network(features: Singles, first: Singles, second: Singles, last: Singles) -> tuple[Singles, Singles]:
    """The last hidden layer and the log odds, for each row of features."""
    hidden = _rectified_layer(_rectified_layer(features, first), second)
    odds = np.empty(len(features), np.float32)
    for row in range(len(features)):
        total = last[0, -1]
        for unit in range(hidden.shape[1]):
            total += last[0, unit] * hidden[row, unit]
        odds[row] = total
    return hidden, odds


@inner_simd
def _rectified_layer(inputs: Singles, weights: Singles) -> Singles:
    """Not BLAS, whose rounding depends on how many rows there are. Four units at a time share each load."""
    out = np.empty((len(inputs), len(weights)), np.float32)
    zero = np.float32(0)
    for row in range(len(inputs)):
        for group in range(len(weights) // 4):
            unit = 4 * group
            a, b, c, d = weights[unit, -1], weights[unit + 1, -1], weights[unit + 2, -1], weights[unit + 3, -1]
            for i in range(inputs.shape[1]):
                x = inputs[row, i]
                a, b = a + x * weights[unit, i], b + x * weights[unit + 1, i]
                c, d = c + x * weights[unit + 2, i], d + x * weights[unit + 3, i]
            out[row, unit], out[row, unit + 1] = max(a, zero), max(b, zero)
            out[row, unit + 2], out[row, unit + 3] = max(c, zero), max(d, zero)
    return out
