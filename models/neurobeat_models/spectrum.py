"""Power by frequency band.

The spectrum of an ARFIMA model, split among its poles or integrated whole.

The poles of an autoregression by Aberth's iteration, which takes p ** 2 steps where eigenvalues take p ** 3.
"""

import cmath
import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.errors import ConvergenceError
from neurobeat_models.jit import vectorised
from neurobeat_models.series import Complexes, Floats
from neurobeat_models.settings import Bands


@dataclass(frozen=True)
class BandPowers:
    """Power in the LF and HF bands and in total, in ms², and the usual ratios. NaN where one is undefined."""

    lf: float = math.nan
    hf: float = math.nan
    tp: float = math.nan
    lfn: float = math.nan
    """LF as a fraction of all power above LF's lower edge."""
    hfn: float = math.nan
    lf_hf: float = math.nan


def band_powers(lf: float, hf: float, above: float, total: float, unit_ms2: float) -> BandPowers:
    """From the power in LF, in HF, above HF and in total."""
    # A pole's share can be negative, and with it a band's sum. A power cannot.
    lf, hf, above = max(lf, 0.0), max(hf, 0.0), max(above, 0.0)
    ratios = _ratio(lf, lf + hf + above), _ratio(hf, lf + hf + above), _ratio(lf, hf)
    return BandPowers(lf * unit_ms2, hf * unit_ms2, total * unit_ms2, *ratios)


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else math.nan


_NODES, _WEIGHTS = (tuple(values.tolist()) for values in np.polynomial.legendre.leggauss(4))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A fitted model's one-sided spectrum, from 0 Hz to half of the heart rate."""

    poles: Complexes
    """Of the AR part, all within the unit circle."""
    innovation_ms2: float
    d: float
    rate_hz: float

    @classmethod
    def of(cls, poles: Complexes, innovation_ms2: float, d: float, rate_hz: float) -> "Spectrum":
        """Mirror any pole outside the unit circle, which keeps the spectrum and gives the AR part a variance."""
        inside = poles.tolist()
        for k, pole in enumerate(inside):
            if abs(pole) > 1:
                inside[k], innovation_ms2 = 1 / pole.conjugate(), innovation_ms2 / abs(pole) ** 2
        return cls(np.array(inside), innovation_ms2, d, rate_hz)

    @property
    def pole_hz(self) -> Floats:
        """Each pole's frequency. The two of a conjugate pair have the same."""
        return np.abs(np.angle(self.poles)) * (self.rate_hz / (2 * math.pi))

    @property
    def pole_ms2(self) -> Floats:
        """Each pole's share of the AR part's variance."""
        return _residues(self.poles).real * self.innovation_ms2

    def density(self, frequencies_hz: ArrayLike) -> Floats:
        """The whole model's density in ms²/Hz. It is infinite at 0 Hz where d is positive."""
        with np.errstate(divide="ignore"):
            memory: Floats = np.abs(1 - self._delay(frequencies_hz)) ** (-2 * self.d)
        return self.ar_density(frequencies_hz) * memory

    def ar_density(self, frequencies_hz: ArrayLike) -> Floats:
        """The density with the long memory removed, in ms²/Hz."""
        distances: Floats = np.abs(1 - np.multiply.outer(self._delay(frequencies_hz), self.poles)).prod(axis=-1)
        return 2 * self.innovation_ms2 / self.rate_hz / distances**2

    def components(self, frequencies_hz: ArrayLike) -> Floats:
        """Each pole's part of `ar_density`, in a row for each pole. The rows sum to it."""
        turned = np.multiply.outer(self._delay(frequencies_hz), self.poles)
        parts: Floats = (_residues(self.poles) * (1 + turned) / (1 - turned)).real.T
        return 2 * self.innovation_ms2 / self.rate_hz * parts

    def pole_powers(self, bands: Bands) -> BandPowers:
        """Band powers of the AR part, each pole's share going to the band that it lies in."""
        if math.isnan(self.rate_hz):
            return BandPowers()
        sums, edges = [0.0] * 4, self._angles(bands.edges_hz)
        for pole, residue in zip(self.poles.tolist(), _residues(self.poles).tolist(), strict=True):
            sums[bisect_left(edges, abs(cmath.phase(pole)))] += residue.real
        return band_powers(sums[1], sums[2], sums[3], sum(sums), self.innovation_ms2)

    def integrated_powers(self, bands: Bands) -> BandPowers:
        """Band powers of the whole model. There is no total, which is infinite from d = 0.5 on."""
        if math.isnan(self.rate_hz):
            return BandPowers()
        edges = [min(angle, math.pi) for angle in self._angles((*bands.edges_hz, math.inf))]
        lf, hf, above = (_integral(self.poles, self.d, edges[k], edges[k + 1]) / math.pi for k in range(3))
        return band_powers(lf, hf, above, math.nan, self.innovation_ms2)

    def _angles(self, frequencies_hz: tuple[float, ...]) -> list[float]:
        return [2 * math.pi * frequency / self.rate_hz for frequency in frequencies_hz]

    def _delay(self, frequencies_hz: ArrayLike) -> Complexes:
        delay: Complexes = np.exp(-2j * math.pi / self.rate_hz * np.asarray(frequencies_hz, dtype=np.float64))
        return delay


@vectorised
def _residues(poles: Complexes) -> Complexes:
    """What each pole adds to the variance of an autoregression whose innovations have variance 1."""
    residues = np.empty(len(poles), np.complex128)
    for k in range(len(poles)):
        above, below = 1 + 0j, 1 - poles[k] * poles[k]
        for j in range(len(poles)):
            if j != k:
                above *= poles[k]
                below *= (poles[k] - poles[j]) * (1 - poles[k] * poles[j])
        residues[k] = above * below.conjugate() * (1 / (below.real * below.real + below.imag * below.imag))
    return residues


@vectorised
def _integral(poles: Complexes, d: float, start: float, end: float) -> float:
    """Gauss quadrature between two angles, in steps that shrink near a pole: a ventilator's peak is very narrow."""
    total = 0.0
    while start < end:
        cosine, sine, nearest = math.cos(start), math.sin(start), start * start
        for pole in poles:
            nearest = min(nearest, (cosine - pole.real) ** 2 + (sine - pole.imag) ** 2)
        half = min(max(0.25 * math.sqrt(nearest), 1e-9), (end - start) / 2)
        for k in range(len(_NODES)):
            angle = start + half * (1 + _NODES[k])
            cosine, sine, distances = math.cos(angle), math.sin(angle), 1.0
            for pole in poles:
                distances *= (cosine - pole.real) ** 2 + (sine - pole.imag) ** 2
            total += half * _WEIGHTS[k] * ((1 - cosine) ** 2 + sine * sine) ** -d / distances
        start += 2 * half
    return total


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
