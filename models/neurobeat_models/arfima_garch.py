"""Lines that the results share when they are printed.

What `fit` returns.

Decides how much of a model the variance needs.

The chapter's fit: ARFIMA(p, d, 0)-GARCH(1, 1) with its spectrum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.arfima import Arfima, fit_arfima
from neurobeat_models.diagnostics import autocorrelations
from neurobeat_models.engine import Engine, EngineName
from neurobeat_models.engine_numba import run_on
from neurobeat_models.garch.model import Volatility
from neurobeat_models.linalg import dot
from neurobeat_models.series import Floats, Series, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectrum import BandPowers, Spectrum


def describe_estimate(name: str, value: float, error: float = math.nan) -> str:
    return f"{name:<10} {value:.3f}" + ("" if math.isnan(error) else f" ± {error:.3f}")


def describe_residuals(valid: bool, residual_p: float) -> str:
    verdict = "uncorrelated, so the model is valid" if valid else "correlated, so the model is NOT valid"
    return f"{'residuals':<10} {verdict} (Ljung-Box p = {residual_p:.2g})"


def describe_powers(name: str, powers: BandPowers) -> str:
    absolute = f"LF {powers.lf:.4g}, HF {powers.hf:.4g}, TP {powers.tp:.4g} ms²"
    return f"{name:<10} {absolute}; LFn {powers.lfn:.2f}, HFn {powers.hfn:.2f}, LF/HF {powers.lf_hf:.2f}"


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


class Rung(NamedTuple):
    model_class: Literal["arfima", "arch", "garch", "neither"]
    u: float
    v: float


def garch_if_needed(mean: Arfima, engine: Engine) -> Volatility:
    """The chapter's rule: GARCH where the squared residuals are correlated, and otherwise a constant."""
    fitted = engine.fit_volatility(mean.autoregression, "garch" if mean.heteroscedastic else "constant")
    if fitted.u > 0:
        return fitted
    # Without u no shock reaches the variance, and v only says how fast its starting value is forgotten.
    return fitted._replace(u0=dot(fitted.residuals, fitted.residuals) / len(fitted.residuals), v=0.0)


def lowest_rung(mean: Arfima, garch: Volatility, settings: FitSettings, engine: Engine) -> Rung:
    """The 2014 paper's ladder: the simplest model that leaves the squared shocks uncorrelated."""

    def suffices(model: Volatility) -> bool:
        return engine.ljung_box(model.squared_shocks, settings.ljung_box_lags, 0) > settings.significance

    if not mean.heteroscedastic:
        return Rung("arfima", 0.0, 0.0)
    if suffices(arch := engine.fit_volatility(mean.autoregression, "arch")):
        return Rung("arch", arch.u, 0.0)
    return Rung("garch" if garch.u > 0 and suffices(garch) else "neither", garch.u, garch.v)


def fit(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> Fit:
    """Fit ARFIMA(p, d, 0)-GARCH(1, 1) to one window of RR intervals, or raise a `ModelError` that says why not."""
    series = standardised(rr_ms, settings.fewest_beats)
    return run_on(engine, lambda engine: fit_with(series, settings, engine))


def fit_with(series: Series, settings: FitSettings, engine: Engine) -> Fit:
    mean = fit_arfima(series, settings, engine)
    return fit_from(mean, garch_if_needed(mean, engine), settings, engine)


def fit_from(mean: Arfima, garch: Volatility, settings: FitSettings, engine: Engine) -> Fit:
    """Add the spectrum, and return to milliseconds."""
    spectrum, unit_ms = _spectrum(mean, garch, settings, engine), mean.innovation_ms
    whole = spectrum.integrated_powers(settings.bands)
    return Fit(
        beats=len(mean.autoregression.series),
        engine=engine.name,
        **mean.memory._asdict(),
        phi=garch.phi,
        u0_ms2=garch.u0 * unit_ms * unit_ms,
        u=garch.u,
        v=garch.v,
        log_likelihood=garch.log_likelihood - len(garch.residuals) * math.log(unit_ms),
        valid=mean.valid,
        residual_p=mean.residual_p,
        squared_residual_p=mean.squared_residual_p,
        residuals_ms=garch.residuals * unit_ms,
        volatility_ms=np.sqrt(garch.variances) * unit_ms,
        spectrum=spectrum,
        **vars(spectrum.pole_powers(settings.bands)),
        lfn_full=whole.lfn,
        hfn_full=whole.hfn,
        _covariance=garch.covariance,
    )


def _spectrum(mean: Arfima, garch: Volatility, settings: FitSettings, engine: Engine) -> Spectrum:
    if garch.u + garch.v < settings.near_integrated:
        variance = garch.u0 / (1 - garch.u - garch.v)
    else:
        variance = float(np.square(garch.residuals).mean())
    innovation_ms2 = variance * mean.innovation_ms * mean.innovation_ms
    return Spectrum.of(engine.find_poles(garch.phi), innovation_ms2, mean.memory.d, mean.rate_hz)
