"""The ARFIMA(p, d, 0)-GARCH(1, 1) fit of Almeida et al. (2017), and model selection for the variance.

    phi(B) (1 - B)^d x[t] = e[t]
    h[t] = var e[t] = u0 + u e[t-1]^2 + v h[t-1]

x is the RR series without its mean, and B is the backward shift operator. `arfima` estimates d and selects the order
p. If the squared residuals are correlated, `garch` then fits phi, u0, u and v jointly by maximum likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models.arfima import ArfimaFit, fit_arfima
from neurobeat_models.diagnostics import autocorrelations
from neurobeat_models.engine import Engine, EngineName
from neurobeat_models.engine_numba import run_with_engine
from neurobeat_models.garch.model import VolatilityFit
from neurobeat_models.linalg import dot
from neurobeat_models.series import Floats, StandardisedSeries, standardise
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectrum import BandPowers, Spectrum

_Z_95 = 1.96  # The two-sided 95% point of the standard normal distribution.


class StandardErrors(NamedTuple):
    """Robust (Bollerslev-Wooldridge) standard errors, which treat d as known. Those of u and v are NaN if u is 0."""

    phi: Floats
    u: float
    v: float
    u_plus_v: float


class Autocorrelations(NamedTuple):
    """The autocorrelation functions of the residuals of a fit, from lag 1 on."""

    residuals: Floats
    squared_residuals: Floats
    # Of the squared standardised residuals e^2 / h. It shows the volatility clustering that GARCH does not explain.
    squared_shocks: Floats
    # The 95% confidence limit: the autocorrelation of white noise lies between -limit and limit at 95% of the lags.
    limit: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The ARFIMA(p, d, 0)-GARCH(1, 1) fit of one window. `Measures` describes the fields that it also has."""

    beats: int
    engine: EngineName
    d: float
    d_se: float
    d_vlf: float
    d_vlf_se: float
    differenced: bool
    phi: Floats  # The AR coefficients, from lag 1 on.
    u0_ms2: float
    u: float
    v: float
    log_likelihood: float
    valid: bool
    residual_p: float
    squared_residual_p: float
    residuals_ms: Floats  # The last value is that of the window's last beat. The first beats serve only as lags.
    volatility_ms: Floats  # The conditional standard deviation of each residual.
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
        """The AR order."""
        return len(self.phi)

    @property
    def u_plus_v(self) -> float:
        """The persistence of volatility, from 0 to 1."""
        return min(self.u + self.v, 1.0)

    @property
    def hurst(self) -> float:
        """The Hurst coefficient H = d + 0.5."""
        return self.d + 0.5

    @property
    def fractal_dimension(self) -> float:
        """The fractal dimension 2 - H."""
        return 2 - self.hurst

    @property
    def spectral_slope(self) -> float:
        """The exponent 2d with which the power falls at low frequencies."""
        return 2 * self.d

    def standard_errors(self) -> StandardErrors:
        """Compute the robust standard errors of phi, u, v and u + v."""
        covariance = self._covariance()
        errors = np.sqrt(np.abs(covariance.diagonal()))
        phi_se = errors[: self.p]
        if self.u == 0:
            return StandardErrors(phi_se, math.nan, math.nan, math.nan)
        u_se, v_se = errors[-2:].tolist()
        u_plus_v_se = math.sqrt(abs(covariance[-2:, -2:].sum()))
        return StandardErrors(phi_se, u_se, v_se, u_plus_v_se)

    def autocorrelations(self, lags: int = 40) -> Autocorrelations:
        """Compute the autocorrelations of the residuals, their squares and the squared standardised residuals."""
        if not 1 <= lags < len(self.residuals_ms):
            raise ValueError(f"lags must be from 1 to {len(self.residuals_ms) - 1}, not {lags}.")
        residuals = self.residuals_ms / self.volatility_ms[0]  # The scaling keeps the squares from overflowing.
        standardised_residuals = self.residuals_ms / self.volatility_ms
        return Autocorrelations(
            residuals=autocorrelations(residuals, int(lags))[1:],
            squared_residuals=autocorrelations(residuals**2, int(lags))[1:],
            squared_shocks=autocorrelations(standardised_residuals**2, int(lags))[1:],
            limit=_Z_95 / math.sqrt(len(residuals)),
        )

    def __repr__(self) -> str:
        errors = self.standard_errors()
        variance_model = "-GARCH(1, 1)" if self.u else ""
        lines = (
            f"ARFIMA({self.p}, {self.d:.2f}, 0){variance_model} on {self.beats} beats, by {self.engine}",
            format_estimate("d", self.d, self.d_se) + (", from the differences" if self.differenced else ""),
            format_estimate("d_vlf", self.d_vlf, self.d_vlf_se),
            format_estimate("u", self.u, errors.u),
            format_estimate("v", self.v, errors.v),
            format_estimate("u + v", self.u_plus_v, errors.u_plus_v),
            format_ljung_box(self.valid, self.residual_p),
            format_powers("poles", BandPowers(self.lf, self.hf, self.tp, self.lfn, self.hfn, self.lf_hf)),
            f"{'whole':<10} LFn {self.lfn_full:.2f}, HFn {self.hfn_full:.2f}",
        )
        return "\n  ".join(lines)


class ModelClass(NamedTuple):
    """The variance model that model selection chose, with its parameters."""

    name: Literal["arfima", "arch", "garch", "neither"]
    u: float
    v: float


def fit(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> Fit:
    """Fit ARFIMA(p, d, 0)-GARCH(1, 1) to one window of RR intervals, or raise a `ModelError` that says why not."""
    series = standardise(rr_ms, settings.fewest_beats)
    return run_with_engine(engine, lambda engine: fit_arfima_garch(series, settings, engine))


def fit_arfima_garch(series: StandardisedSeries, settings: FitSettings, engine: Engine) -> Fit:
    """Fit the mean and then the variance of a standardised series, with the given engine."""
    arfima = fit_arfima(series, settings, engine)
    garch = fit_garch_or_constant(arfima, engine)
    return build_fit(arfima, garch, settings, engine)


def fit_garch_or_constant(arfima: ArfimaFit, engine: Engine) -> VolatilityFit:
    """Fit GARCH(1, 1) if the squared residuals are correlated, and otherwise a constant variance."""
    garch = engine.fit_volatility(arfima.autoregression, "garch" if arfima.heteroscedastic else "constant")
    if garch.u > 0:
        return garch
    # With u = 0 no residual affects the variance, and v says only how fast the starting variance is forgotten.
    sample_variance = dot(garch.residuals, garch.residuals) / len(garch.residuals)
    return garch._replace(u0=sample_variance, v=0.0)


def build_fit(arfima: ArfimaFit, garch: VolatilityFit, settings: FitSettings, engine: Engine) -> Fit:
    """Combine the fits of the mean and the variance, add the spectrum, and convert to milliseconds."""
    spectrum = _model_spectrum(arfima, garch, settings, engine)
    full_powers = spectrum.integrated_powers(settings.bands)
    unit_ms = arfima.innovation_ms
    return Fit(
        beats=len(arfima.autoregression.series),
        engine=engine.name,
        **arfima.long_memory._asdict(),
        phi=garch.phi,
        u0_ms2=garch.u0 * unit_ms * unit_ms,
        u=garch.u,
        v=garch.v,
        log_likelihood=garch.log_likelihood - len(garch.residuals) * math.log(unit_ms),
        valid=arfima.valid,
        residual_p=arfima.residual_p,
        squared_residual_p=arfima.squared_residual_p,
        residuals_ms=garch.residuals * unit_ms,
        volatility_ms=np.sqrt(garch.variances) * unit_ms,
        spectrum=spectrum,
        **vars(spectrum.pole_powers(settings.bands)),
        lfn_full=full_powers.lfn,
        hfn_full=full_powers.hfn,
        _covariance=garch.covariance,
    )


def select_model_class(arfima: ArfimaFit, garch: VolatilityFit, settings: FitSettings, engine: Engine) -> ModelClass:
    """Select the simplest variance model whose squared standardised residuals pass the Ljung-Box test.

    As in Rocha et al. (2014), the models are a constant variance, ARCH(1) and GARCH(1, 1). If none of them passes, the
    class is "neither", with the parameters of GARCH.
    """

    def is_adequate(model: VolatilityFit) -> bool:
        p_value = engine.ljung_box(model.squared_standardised_residuals, settings.ljung_box_lags, 0)
        return p_value > settings.significance

    if not arfima.heteroscedastic:
        return ModelClass("arfima", 0.0, 0.0)
    arch = engine.fit_volatility(arfima.autoregression, "arch")
    if is_adequate(arch):
        return ModelClass("arch", arch.u, 0.0)
    if garch.u > 0 and is_adequate(garch):
        return ModelClass("garch", garch.u, garch.v)
    return ModelClass("neither", garch.u, garch.v)


def format_estimate(name: str, value: float, standard_error: float = math.nan) -> str:
    """Format an estimate as a line of a printed summary, with its standard error if it has one."""
    line = f"{name:<10} {value:.3f}"
    return line if math.isnan(standard_error) else f"{line} ± {standard_error:.3f}"


def format_ljung_box(valid: bool, residual_p: float) -> str:
    """Format the Ljung-Box test of the residuals as a line of a printed summary."""
    conclusion = "uncorrelated, so the model is valid" if valid else "correlated, so the model is NOT valid"
    return f"{'residuals':<10} {conclusion} (Ljung-Box p = {residual_p:.2g})"


def format_powers(name: str, powers: BandPowers) -> str:
    """Format band powers as a line of a printed summary."""
    absolute = f"LF {powers.lf:.4g}, HF {powers.hf:.4g}, TP {powers.tp:.4g} ms²"
    return f"{name:<10} {absolute}; LFn {powers.lfn:.2f}, HFn {powers.hfn:.2f}, LF/HF {powers.lf_hf:.2f}"


def _model_spectrum(arfima: ArfimaFit, garch: VolatilityFit, settings: FitSettings, engine: Engine) -> Spectrum:
    """Return the spectrum of the fit, scaled by the unconditional variance of the residuals."""
    if garch.u + garch.v < settings.near_integrated:
        variance = garch.u0 / (1 - garch.u - garch.v)
    else:  # Near u + v = 1, that ratio is poorly determined.
        variance = float(np.square(garch.residuals).mean())
    innovation_ms2 = variance * arfima.innovation_ms * arfima.innovation_ms
    return Spectrum.from_poles(engine.find_poles(garch.phi), innovation_ms2, arfima.long_memory.d, arfima.rate_hz)
