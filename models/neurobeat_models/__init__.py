"""ARFIMA-GARCH models and classic measures of heart rate variability, on arrays of RR intervals."""

from neurobeat_models.classic.autoregressive import ArFit, fit_ar
from neurobeat_models.classic.measures import ClassicMeasures, classic_measures
from neurobeat_models.errors import ModelError
from neurobeat_models.fitting import fit
from neurobeat_models.leverage import EgarchFit, fit_egarch
from neurobeat_models.measures import Measures
from neurobeat_models.measuring import measure, warm_up
from neurobeat_models.results import Fit
from neurobeat_models.segmenting import adaptive_segments
from neurobeat_models.settings import DEFAULTS, Bands, FitSettings
from neurobeat_models.simulating import simulate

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
