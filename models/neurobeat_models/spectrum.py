"""The parametric spectrum of an ARFIMA model, its poles, and its power in the LF and HF bands.

With the innovation variance s2, the sampling rate fs and z = exp(-2 pi i f / fs), the one-sided spectral density is

    S(f) = (2 s2 / fs) |1 - z|^(-2d) / |phi(z)|^2

Band powers come either from the residues of the poles, or from the area under S.
"""

import cmath
import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.errors import ConvergenceError
from neurobeat_models.jit import compiled_simd
from neurobeat_models.series import Complexes, Floats
from neurobeat_models.settings import Bands

_GAUSS_NODES, _GAUSS_WEIGHTS = (tuple(values.tolist()) for values in np.polynomial.legendre.leggauss(4))
_MIN_HALF_WIDTH_RAD = 1e-9  # Of one quadrature interval.

_INITIAL_POLE_RADIUS = 0.9
_MAX_ABERTH_ITERATIONS = 100
_SQUARED_STEP_TOLERANCE = 1e-18


@dataclass(frozen=True)
class BandPowers:
    """The power in the LF and HF bands and in total, in ms², and the usual ratios. An undefined value is NaN."""

    lf: float = math.nan
    hf: float = math.nan
    tp: float = math.nan
    lfn: float = math.nan  # LF as a fraction of all the power above the lower edge of LF.
    hfn: float = math.nan  # HF as a fraction of the same power.
    lf_hf: float = math.nan


def band_powers(lf: float, hf: float, above_hf: float, total: float, unit_ms2: float) -> BandPowers:
    """Convert powers in units of `unit_ms2` to ms², and add the normalised powers and the LF/HF ratio."""
    # The residue of a pole can be negative, and so can the sum in a band. A power cannot.
    lf = max(lf, 0.0)
    hf = max(hf, 0.0)
    above_vlf = lf + hf + max(above_hf, 0.0)
    return BandPowers(
        lf=lf * unit_ms2,
        hf=hf * unit_ms2,
        tp=total * unit_ms2,
        lfn=_ratio(lf, above_vlf),
        hfn=_ratio(hf, above_vlf),
        lf_hf=_ratio(lf, hf),
    )


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The one-sided spectrum of a fitted model, from 0 Hz to half of the heart rate."""

    poles: Complexes  # The poles of the AR part, all within the unit circle.
    innovation_ms2: float  # The variance of the residuals.
    d: float
    rate_hz: float  # The mean heart rate, taken as the sampling rate.

    @classmethod
    def from_poles(cls, poles: Complexes, innovation_ms2: float, d: float, rate_hz: float) -> "Spectrum":
        """Build a spectrum, reflecting each unstable pole into the unit circle.

        The reflection keeps the density unchanged, and gives the AR part a finite variance.
        """
        stable_poles = poles.tolist()
        for k, pole in enumerate(stable_poles):
            if abs(pole) > 1:
                stable_poles[k] = 1 / pole.conjugate()
                innovation_ms2 = innovation_ms2 / abs(pole) ** 2
        return cls(np.array(stable_poles), innovation_ms2, d, rate_hz)

    @property
    def pole_hz(self) -> Floats:
        """The frequency of each pole. The two poles of a conjugate pair have the same frequency."""
        return np.abs(np.angle(self.poles)) * (self.rate_hz / (2 * math.pi))

    @property
    def pole_ms2(self) -> Floats:
        """Each pole's share of the variance of the AR part."""
        return _residues(self.poles).real * self.innovation_ms2

    def density(self, frequencies_hz: ArrayLike) -> Floats:
        """Return the spectral density of the whole model in ms²/Hz. It is infinite at 0 Hz if d is positive."""
        with np.errstate(divide="ignore"):
            long_memory_gain: Floats = np.abs(1 - self._unit_delay(frequencies_hz)) ** (-2 * self.d)
        return self.ar_density(frequencies_hz) * long_memory_gain

    def ar_density(self, frequencies_hz: ArrayLike) -> Floats:
        """Return the spectral density with the long memory removed, in ms²/Hz."""
        delayed_poles = np.multiply.outer(self._unit_delay(frequencies_hz), self.poles)
        abs_phi: Floats = np.abs(1 - delayed_poles).prod(axis=-1)
        return 2 * self.innovation_ms2 / self.rate_hz / abs_phi**2

    def components(self, frequencies_hz: ArrayLike) -> Floats:
        """Decompose `ar_density` into one row for each pole. The rows sum to it."""
        delayed_poles = np.multiply.outer(self._unit_delay(frequencies_hz), self.poles)
        components: Floats = (_residues(self.poles) * (1 + delayed_poles) / (1 - delayed_poles)).real.T
        return 2 * self.innovation_ms2 / self.rate_hz * components

    def pole_powers(self, bands: Bands) -> BandPowers:
        """Return the band powers of the AR part. Each pole's share goes to the band that contains its frequency."""
        if math.isnan(self.rate_hz):
            return BandPowers()
        edges_rad = self._to_radians(bands.edges_hz)
        powers = [0.0] * 4
        for pole, residue in zip(self.poles.tolist(), _residues(self.poles).tolist(), strict=True):
            band = bisect_left(edges_rad, abs(cmath.phase(pole)))
            powers[band] += residue.real
        _, lf, hf, above_hf = powers
        return band_powers(lf, hf, above_hf, sum(powers), self.innovation_ms2)

    def integrated_powers(self, bands: Bands) -> BandPowers:
        """Return the band powers of the whole model, as areas under its density.

        The total power is NaN, because it is infinite for d of 0.5 or more.
        """
        if math.isnan(self.rate_hz):
            return BandPowers()
        edges_rad = [min(angle, math.pi) for angle in self._to_radians((*bands.edges_hz, math.inf))]
        lf, hf, above_hf = (
            _integrate_density(self.poles, self.d, start, end) / math.pi for start, end in pairwise(edges_rad)
        )
        return band_powers(lf, hf, above_hf, math.nan, self.innovation_ms2)

    def _to_radians(self, frequencies_hz: tuple[float, ...]) -> list[float]:
        """Convert frequencies to radians per beat."""
        return [2 * math.pi * frequency / self.rate_hz for frequency in frequencies_hz]

    def _unit_delay(self, frequencies_hz: ArrayLike) -> Complexes:
        """Return z, the frequency response of a delay of one beat."""
        delay: Complexes = np.exp(-2j * math.pi / self.rate_hz * np.asarray(frequencies_hz, dtype=np.float64))
        return delay


@compiled_simd
def find_poles(phi: Floats) -> Complexes:
    """Return the poles of an AR model, which are the roots of z^p - phi[0] z^(p-1) - ... - phi[p-1].

    This is Aberth's method. It takes of the order of p^2 operations, where an eigenvalue method takes p^3.
    """
    order = len(phi)
    real = np.empty(order)
    imag = np.empty(order)
    squared_step = np.empty(order)
    for k in range(order):
        angle = (2 * math.pi * k + 1) / order  # No starting point is real, and no two are conjugate.
        real[k] = _INITIAL_POLE_RADIUS * math.cos(angle)
        imag[k] = _INITIAL_POLE_RADIUS * math.sin(angle)
        squared_step[k] = 1.0
    poles = np.empty(order, np.complex128)
    for _ in range(_MAX_ABERTH_ITERATIONS):
        converged = True
        for k in range(order):
            if not squared_step[k] < _SQUARED_STEP_TOLERANCE:
                step = _aberth_step(phi, real, imag, complex(real[k], imag[k]))
                real[k], imag[k] = real[k] - step.real, imag[k] - step.imag
                poles[k], squared_step[k] = complex(real[k], imag[k]), step.real * step.real + step.imag * step.imag
                converged = False
        if converged:
            return poles
    raise ConvergenceError("The search for the poles of the autoregression did not converge.")


@compiled_simd
def _aberth_step(phi: Floats, real: Floats, imag: Floats, z: complex) -> complex:
    """Return the correction to the root estimate z: P(z) / (P'(z) - P(z) sum(1 / (z - other estimate)))."""
    value, derivative = 1 + 0j, 0j
    for k in range(len(phi)):  # Horner's scheme.
        value, derivative = value * z - phi[k], derivative * z + value
    sum_real = sum_imag = 0.0
    for k in range(len(phi)):
        dx = z.real - real[k]
        dy = z.imag - imag[k]
        inverse_square = 1 / (dx * dx + dy * dy + 1e-300)  # The tiny constant makes the term of z itself 0.
        sum_real += dx * inverse_square
        sum_imag -= dy * inverse_square
    divisor = derivative - value * complex(sum_real, sum_imag)
    return value * divisor.conjugate() * (1 / (divisor.real * divisor.real + divisor.imag * divisor.imag))


@compiled_simd
def _residues(poles: Complexes) -> Complexes:
    """Return each pole's contribution to the variance of an AR process whose innovations have variance 1."""
    residues = np.empty(len(poles), np.complex128)
    for k in range(len(poles)):
        numerator = 1 + 0j
        divisor = 1 - poles[k] * poles[k]
        for j in range(len(poles)):
            if j != k:
                numerator *= poles[k]
                divisor *= (poles[k] - poles[j]) * (1 - poles[k] * poles[j])
        residues[k] = (
            numerator * divisor.conjugate() * (1 / (divisor.real * divisor.real + divisor.imag * divisor.imag))
        )
    return residues


@compiled_simd
def _integrate_density(poles: Complexes, d: float, start: float, end: float) -> float:
    """Integrate |1 - z|^(-2d) / |phi(z)|^2 between two angles in radians, by Gauss-Legendre quadrature.

    The intervals shrink near a pole and near 0, because a peak such as that of a ventilator is very narrow.
    """
    total = 0.0
    while start < end:
        cosine, sine = math.cos(start), math.sin(start)
        min_squared_distance = start * start
        for pole in poles:
            min_squared_distance = min(min_squared_distance, (cosine - pole.real) ** 2 + (sine - pole.imag) ** 2)
        half_width = min(max(0.25 * math.sqrt(min_squared_distance), _MIN_HALF_WIDTH_RAD), (end - start) / 2)
        for k in range(len(_GAUSS_NODES)):
            angle = start + half_width * (1 + _GAUSS_NODES[k])
            cosine, sine = math.cos(angle), math.sin(angle)
            squared_phi = 1.0
            for pole in poles:
                squared_phi *= (cosine - pole.real) ** 2 + (sine - pole.imag) ** 2
            total += half_width * _GAUSS_WEIGHTS[k] * ((1 - cosine) ** 2 + sine * sine) ** -d / squared_phi
        start += 2 * half_width
    return total


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else math.nan
