"""Plain autoregressions of the detrended series: the chapter's comparator, and the 2015 paper's short model."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from neurobeat_models.classic.detrending import without_trend
from neurobeat_models.engines import Engine
from neurobeat_models.engines.choice import run_on
from neurobeat_models.mean.autoregression import Autoregression, autoregressions
from neurobeat_models.series import Floats, Series, standardised
from neurobeat_models.settings import DEFAULTS, FitSettings
from neurobeat_models.spectra.bands import BandPowers
from neurobeat_models.spectra.parametric import Spectrum
from neurobeat_models.summaries import describe_powers, describe_residuals


@dataclass(frozen=True, eq=False, repr=False)
class ArFit:
    """An autoregression of the detrended intervals, with the power of its poles in each band."""

    phi: Floats
    valid: bool
    residual_p: float
    spectrum: Spectrum
    powers: BandPowers

    @property
    def p(self) -> int:
        return len(self.phi)

    def __repr__(self) -> str:
        lines = describe_residuals(self.valid, self.residual_p), describe_powers("poles", self.powers)
        return "\n  ".join((f"AR({self.p}) of the detrended intervals", *lines))


def fit_ar(rr_ms: ArrayLike, settings: FitSettings = DEFAULTS, *, engine: str = "numba") -> ArFit:
    """Fit the chapter's comparator: smoothness-priors detrending, then an autoregression chosen by AIC."""
    series = standardised(rr_ms, settings.fewest_beats)
    return run_on(engine, lambda engine: comparator(series, settings, engine))


def comparator(series: Series, settings: FitSettings, engine: Engine) -> ArFit:
    mean = engine.select_autoregression(without_trend(series, settings.smoothness).values, settings.orders)
    return _described(mean, _residual_p(mean, settings, engine), series, settings, engine)


def forward_backward_ar(series: Series, settings: FitSettings, engine: Engine) -> ArFit | None:
    """The order with the best AIC among those that leave uncorrelated residuals, if any does."""
    for mean in autoregressions(series.values, settings.short_orders, backward_too=True):
        if (residual_p := _residual_p(mean, settings, engine)) > settings.significance:
            return _described(mean, residual_p, series, settings, engine)
    return None


def _residual_p(mean: Autoregression, settings: FitSettings, engine: Engine) -> float:
    return engine.ljung_box(mean.residuals, settings.ljung_box_lags, len(mean.phi))


def _described(mean: Autoregression, residual_p: float, series: Series, settings: FitSettings, engine: Engine) -> ArFit:
    spectrum = Spectrum.of(engine.find_poles(mean.phi), mean.variance * series.unit_ms2, 0.0, series.rate_hz)
    valid = residual_p > settings.significance
    return ArFit(mean.phi, valid, residual_p, spectrum, spectrum.pole_powers(settings.bands))
