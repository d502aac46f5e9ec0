"""Fits a stored window again, for the curves that are too large to keep."""

import math
from bisect import bisect_left
from typing import Any, get_args

import numpy as np

from neurobeat_models import DEFAULTS, Fit, ModelError, fit
from neurobeat_models.spectra.parametric import Spectrum
from neurobeat_service.details.documents import (
    Band,
    BandName,
    Component,
    WindowAutocorrelations,
    WindowDetail,
    WindowIntervals,
    WindowSpectrum,
)
from neurobeat_service.details.intervals import intervals_of
from neurobeat_service.details.verdicts import verdicts
from neurobeat_service.documents import Window
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.heart import REASONS

_FREQUENCIES = 256
_LAGS = 40
_REASONS = {
    **REASONS,
    "cannot_be_modelled": "Its intervals have too little random variation to model.",
    "fit_failed": "The fitter failed on it.",
}
_GONE = "The store no longer has all the beats of this window."
_DIFFERS = "The stored beats do not give quite the stored numbers, as after a change of settings or version."


def explain(database: Database, row: Any, stay_start_us: int, repair_rule: str) -> WindowDetail:
    window = Window.of(row, stay_start_us)
    with database.reading() as connection:
        intervals = intervals_of(connection, row, repair_rule)
    if row.reason:
        message = f"This window was not fitted. {_REASONS.get(row.reason, '')}".strip()
        return WindowDetail(window=window, message=message, intervals=intervals or WindowIntervals())
    if intervals is None:
        return WindowDetail(window=window, message=_GONE)
    try:
        model = fit(intervals.rr_ms, engine=row.measures["engine"])
    except ModelError:
        return WindowDetail(window=window, message=_DIFFERS, intervals=intervals)
    intervals.volatility_ms[-len(model.volatility_ms) :] = model.volatility_ms.tolist()
    return WindowDetail(
        window=window,
        message=None if _is_as_stored(model, window) else _DIFFERS,
        intervals=intervals,
        spectrum=_spectrum(model.spectrum),
        autocorrelations=_autocorrelations(model),
        tests=verdicts(window, intervals.rr_ms),
    )


def _is_as_stored(model: Fit, window: Window) -> bool:
    return all(math.isclose(getattr(model, name), getattr(window, name), abs_tol=1e-6) for name in ("d", "p", "u", "v"))


def _spectrum(spectrum: Spectrum) -> WindowSpectrum:
    edges_hz, pole_hz = DEFAULTS.bands.edges_hz, spectrum.pole_hz.round(6)
    # With the poles' own frequencies, or a ventilator's narrow peak would fall between two points.
    frequencies_hz = np.union1d(np.linspace(0, spectrum.rate_hz / 2, _FREQUENCIES + 1).round(6), pole_hz)[1:]
    parts = spectrum.components(frequencies_hz)
    return WindowSpectrum(
        frequency_hz=frequencies_hz.tolist(),
        density=spectrum.density(frequencies_hz).tolist(),
        ar_density=spectrum.ar_density(frequencies_hz).tolist(),
        bands=[
            Band(name="LF", from_hz=edges_hz[0], to_hz=edges_hz[1]),
            Band(name="HF", from_hz=edges_hz[1], to_hz=edges_hz[2]),
        ],
        components=[
            Component(
                frequency_hz=frequency_hz,
                power_ms2=spectrum.pole_ms2[pole_hz == frequency_hz].sum(),
                band=get_args(BandName)[bisect_left(edges_hz, frequency_hz)],
                density=parts[pole_hz == frequency_hz].sum(axis=0).tolist(),
            )
            for frequency_hz in np.unique(pole_hz).tolist()
        ],
    )


def _autocorrelations(model: Fit) -> WindowAutocorrelations:
    found = {name: np.asarray(values).tolist() for name, values in model.autocorrelations(_LAGS)._asdict().items()}
    return WindowAutocorrelations(lags=list(range(1, _LAGS + 1)), **found)
