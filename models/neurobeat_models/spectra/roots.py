"""The poles of an autoregression by Aberth's iteration, which takes p ** 2 steps where eigenvalues take p ** 3."""

import math

import numpy as np

from neurobeat_models.compiling import vectorised
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.series import Complexes, Floats


@vectorised
def find_poles(phi: Floats) -> Complexes:
    """The roots of z ** p - phi[0] z ** (p - 1) - ... - phi[p - 1]."""
    order = len(phi)
    real, imaginary, moved = np.empty(order), np.empty(order), np.empty(order)
    for k in range(order):
        angle = (2 * math.pi * k + 1) / order  # Off the real axis, and no two conjugate.
        real[k], imaginary[k], moved[k] = 0.9 * math.cos(angle), 0.9 * math.sin(angle), 1.0
    poles = np.empty(order, np.complex128)
    for _ in range(100):
        settled = True
        for k in range(order):
            if not moved[k] < 1e-18:
                step = _aberth_step(phi, real, imaginary, complex(real[k], imaginary[k]))
                real[k], imaginary[k] = real[k] - step.real, imaginary[k] - step.imag
                poles[k], moved[k] = complex(real[k], imaginary[k]), step.real * step.real + step.imag * step.imag
                settled = False
        if settled:
            return poles
    raise ConvergenceError("The poles of the autoregression could not be told apart.")


@vectorised
def _aberth_step(phi: Floats, real: Floats, imaginary: Floats, z: complex) -> complex:
    value, slope = 1 + 0j, 0j
    for k in range(len(phi)):
        value, slope = value * z - phi[k], slope * z + value
    push_real = push_imaginary = 0.0
    for k in range(len(phi)):
        across, up = z.real - real[k], z.imag - imaginary[k]
        nearness = 1 / (across * across + up * up + 1e-300)  # The root's own term comes to 0.
        push_real += across * nearness
        push_imaginary -= up * nearness
    divisor = slope - value * complex(push_real, push_imaginary)
    return value * divisor.conjugate() * (1 / (divisor.real * divisor.real + divisor.imag * divisor.imag))
