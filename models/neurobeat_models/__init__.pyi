from .arfima_garch import Fit, fit
from .classic_hrv import ClassicMeasures, classic_measures
from .detrended_ar import ArFit, fit_ar
from .egarch import EgarchFit, fit_egarch
from .errors import ModelError
from .measures import Measures
from .segmentation import adaptive_segments
from .settings import DEFAULTS, Bands, FitSettings
from .simulation import simulate
from .window import measure, warm_up

__all__ = [
    "DEFAULTS",
    "ArFit",
    "Bands",
    "ClassicMeasures",
    "EgarchFit",
    "Fit",
    "FitSettings",
    "Measures",
    "ModelError",
    "adaptive_segments",
    "classic_measures",
    "fit",
    "fit_ar",
    "fit_egarch",
    "measure",
    "simulate",
    "warm_up",
]
