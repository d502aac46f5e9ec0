"""The chapter's fit: ARFIMA(p, d, 0)-GARCH(1, 1) with its spectrum."""

import math

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.engines import Engine
from neurobeat_models.engines.choice import run_on
from neurobeat_models.mean.arfima import Arfima, fit_arfima
from neurobeat_models.results import Fit
from neurobeat_models.series import Series, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectra.parametric import Spectrum
from neurobeat_models.volatility.estimates import Volatility
from neurobeat_models.volatility.ladder import garch_if_needed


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
