from .classic.autoregressive import ArFit, fit_ar
from .classic.measures import ClassicMeasures, classic_measures
from .errors import ModelError
from .fitting import fit
from .leverage import EgarchFit, fit_egarch
from .measures import Measures
from .measuring import measure, warm_up
from .results import Fit
from .segmenting import adaptive_segments
from .settings import DEFAULTS, Bands, FitSettings
from .simulating import simulate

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
