"""What `fit` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neurobeat_models.engines import EngineName
from neurobeat_models.mean.whiteness import autocorrelations
from neurobeat_models.series import Floats
from neurobeat_models.spectra.bands import BandPowers
from neurobeat_models.spectra.parametric import Spectrum
from neurobeat_models.summaries import describe_estimate, describe_powers, describe_residuals


class StandardErrors(NamedTuple):
    """Robust to shocks that are not Gaussian, and conditional on d. NaN for u and v where they were not fitted."""

    phi: Floats
    u: float
    v: float
    u_plus_v: float


class Autocorrelations(NamedTuple):
    """From lag 1 on."""

    residuals: Floats
    squared_residuals: Floats
    squared_shocks: Floats
    """Of the residuals over their volatility: what GARCH leaves of the clustering."""
    limit: float
    """White noise stays within plus and minus this at 95% of lags."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """One window's ARFIMA(p, d, 0)-GARCH(1, 1). `residuals_ms` and `volatility_ms` end at its last beat."""

    beats: int
    engine: EngineName
    d: float
    d_se: float
    d_vlf: float
    d_vlf_se: float
    differenced: bool
    phi: Floats
    u0_ms2: float
    u: float
    v: float
    log_likelihood: float
    valid: bool
    residual_p: float
    squared_residual_p: float
    residuals_ms: Floats
    volatility_ms: Floats
    spectrum: Spectrum
    lf: float
    hf: float
    tp: float
    lfn: float
    hfn: float
    lf_hf: float
    lfn_full: float
    hfn_full: float
    _covariance: Callable[[], Floats]

    @property
    def p(self) -> int:
        return len(self.phi)

    @property
    def u_plus_v(self) -> float:
        return min(self.u + self.v, 1.0)

    @property
    def hurst(self) -> float:
        return self.d + 0.5

    @property
    def fractal_dimension(self) -> float:
        return 2 - self.hurst

    @property
    def spectral_slope(self) -> float:
        return 2 * self.d

    def standard_errors(self) -> StandardErrors:
        """Work out the standard errors of phi, u and v."""
        covariance = self._covariance()
        errors = np.sqrt(np.abs(covariance.diagonal()))
        if self.u == 0:
            return StandardErrors(errors[: self.p], math.nan, math.nan, math.nan)
        u, v = errors[-2:].tolist()
        return StandardErrors(errors[: self.p], u, v, math.sqrt(abs(covariance[-2:, -2:].sum())))

    def autocorrelations(self, lags: int = 40) -> Autocorrelations:
        """What is left to see in the residuals."""
        if not 1 <= lags < len(self.residuals_ms):
            raise ValueError(f"lags must be from 1 to {len(self.residuals_ms) - 1}, not {lags}.")
        residuals, shocks = self.residuals_ms / self.volatility_ms[0], self.residuals_ms / self.volatility_ms
        plain, squared, left = (autocorrelations(each, int(lags))[1:] for each in (residuals, residuals**2, shocks**2))
        return Autocorrelations(plain, squared, left, 1.96 / math.sqrt(len(residuals)))

    def __repr__(self) -> str:
        errors = self.standard_errors()
        variance = "-GARCH(1, 1)" if self.u else ""
        lines = (
            f"ARFIMA({self.p}, {self.d:.2f}, 0){variance} on {self.beats} beats, by {self.engine}",
            describe_estimate("d", self.d, self.d_se) + (", from the differences" if self.differenced else ""),
            describe_estimate("d_vlf", self.d_vlf, self.d_vlf_se),
            describe_estimate("u", self.u, errors.u),
            describe_estimate("v", self.v, errors.v),
            describe_estimate("u + v", self.u_plus_v, errors.u_plus_v),
            describe_residuals(self.valid, self.residual_p),
            describe_powers("poles", BandPowers(self.lf, self.hf, self.tp, self.lfn, self.hfn, self.lf_hf)),
            f"{'whole':<10} LFn {self.lfn_full:.2f}, HFn {self.hfn_full:.2f}",
        )
        return "\n  ".join(lines)
