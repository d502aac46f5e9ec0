"""Decides how much of a model the variance needs."""

from typing import Literal, NamedTuple

from neurobeat_models.engines import Engine
from neurobeat_models.mean.arfima import Arfima
from neurobeat_models.numerics.products import dot
from neurobeat_models.settings import FitSettings
from neurobeat_models.volatility.estimates import Volatility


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
