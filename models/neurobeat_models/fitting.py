"""The chapter's fit: ARFIMA(p, d, 0)-GARCH(1, 1) with its spectrum."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.engines import Engine, EngineName
from neurobeat_models.engines.choice import run_on
from neurobeat_models.mean.arfima import Arfima, fit_arfima
from neurobeat_models.series import Floats, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectra.parametric import Spectrum
from neurobeat_models.volatility.estimates import Volatility


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """One window's model. Series start after the beats held back for the highest AR order."""

    beats: int
    engine: EngineName
    d: float
    d_se: float
    d_vlf: float
    d_vlf_se: float
    differenced: bool
    phi: Floats
    phi_se: Floats
    u0_ms2: float
    u0_se_ms2: float
    u: float
    u_se: float
    v: float
    v_se: float
    u_plus_v_se: float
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

    @property
    def p(self) -> int:
        return len(self.phi)

    @property
    def u_plus_v(self) -> float:
        return min(self.u + self.v, 1.0)


def fit(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> Fit:
    """Fit ARFIMA(p, d, 0)-GARCH(1, 1) to one window of RR intervals, or raise a `ModelError` that says why not."""
    series = standardised(rr_ms, settings.fewest_beats)
    return run_on(engine, lambda engine: fit_with(fit_arfima(series, settings, engine), settings, engine))


def fit_with(mean: Arfima, settings: FitSettings, engine: Engine) -> Fit:
    """Add the variance and the spectrum to a model of the mean."""
    garch, unit_ms = _garch(mean, engine), mean.innovation_ms
    spectrum = _spectrum(mean, garch, settings, engine)
    whole = spectrum.integrated_powers(settings.bands)
    return Fit(
        beats=len(mean.autoregression.series),
        engine=engine.name,
        **mean.memory._asdict(),
        phi=garch.phi,
        phi_se=np.sqrt(np.abs(garch.covariance.diagonal()[: len(garch.phi)])),
        u0_ms2=garch.u0 * unit_ms * unit_ms,
        u0_se_ms2=garch.standard_error("u0") * unit_ms * unit_ms,
        u=garch.u,
        u_se=garch.standard_error("u"),
        v=garch.v,
        v_se=garch.standard_error("v"),
        u_plus_v_se=garch.standard_error("u", "v"),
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
    )


def _garch(mean: Arfima, engine: Engine) -> Volatility:
    # Without u no shock reaches the variance, and v only says how fast the starting value is forgotten.
    if mean.heteroscedastic and (garch := engine.fit_volatility(mean.autoregression, "garch")).u > 0:
        return garch
    return engine.fit_volatility(mean.autoregression, "constant")


def _spectrum(mean: Arfima, garch: Volatility, settings: FitSettings, engine: Engine) -> Spectrum:
    if garch.u + garch.v < settings.near_integrated:
        variance = garch.u0 / (1 - garch.u - garch.v)
    else:
        variance = float(np.square(garch.residuals).mean())
    innovation_ms2 = variance * mean.innovation_ms * mean.innovation_ms
    return Spectrum.of(engine.find_poles(garch.phi), innovation_ms2, mean.memory.d, mean.rate_hz)
