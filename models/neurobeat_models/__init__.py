"""ARFIMA-GARCH models and classic measures of heart rate variability, on arrays of RR intervals."""

from neurobeat_models.errors import ModelError
from neurobeat_models.fitting import Fit, fit
from neurobeat_models.measuring import Measures, measure, warm_up
from neurobeat_models.settings import DEFAULTS, Bands, FitSettings

__all__ = ["DEFAULTS", "Bands", "Fit", "FitSettings", "Measures", "ModelError", "fit", "measure", "warm_up"]
