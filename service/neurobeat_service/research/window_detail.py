"""The detail of one stored window: its intervals, spectrum, autocorrelations and statistical tests.

These curves are too large to store, so the window is rebuilt from the stored beats and fitted again.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import get_args

import numpy as np

from neurobeat_models import DEFAULTS, Fit, ModelError, fit
from neurobeat_models.diagnostics import adf_statistic
from neurobeat_models.series import standardise
from neurobeat_models.spectrum import Spectrum
from neurobeat_service.research.segments import bridge_beats
from neurobeat_service.research.stored_stay import read_stored_beats
from neurobeat_service.research.window_detail_schema import (
    Band,
    BandName,
    Component,
    Verdict,
    WindowAutocorrelations,
    WindowDetail,
    WindowIntervals,
    WindowSpectrum,
)
from neurobeat_service.schemas import Window
from neurobeat_service.store.database import Database
from neurobeat_service.store.rows import WindowRow
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import REASONS, STATUSES, HeartSettings
from neurobeat_streaming.core.heart.rhythm import RhythmHistory
from neurobeat_streaming.core.heart.segmenter import STATUS, make_window

_FREQUENCY_COUNT = 256
_MAX_LAG = 40
_NOT_FITTED_REASONS = {
    **REASONS,
    "cannot_be_modelled": "Its intervals have too little random variation to model.",
    "fit_failed": "The fit ended with an error.",
}
_BEATS_MISSING = "The store no longer has all the beats of this window."
_REFIT_DIFFERS = (
    "A new fit of the stored beats does not give exactly the stored values. "
    "This can happen after a change of settings or version."
)


def build_window_detail(database: Database, row: WindowRow, stay_start_us: int, repair_rule: str) -> WindowDetail:
    """Build the detail of a stored window."""
    window = Window.from_row(row, stay_start_us)
    intervals = _rebuild_intervals(database, row, HeartSettings(repair_rule=repair_rule))
    if row.reason:
        message = f"This window was not fitted. {_NOT_FITTED_REASONS.get(row.reason, '')}".strip()
        return WindowDetail(window=window, message=message, intervals=intervals or WindowIntervals())
    if intervals is None:
        return WindowDetail(window=window, message=_BEATS_MISSING)
    try:
        model = fit(intervals.rr_ms, engine=str(row.measures["engine"]))
    except ModelError:
        return WindowDetail(window=window, message=_REFIT_DIFFERS, intervals=intervals)
    intervals.volatility_ms[-len(model.volatility_ms) :] = model.volatility_ms.tolist()
    return WindowDetail(
        window=window,
        message=None if _matches_stored(model, window) else _REFIT_DIFFERS,
        intervals=intervals,
        spectrum=_spectrum(model.spectrum),
        autocorrelations=_autocorrelations(model),
        tests=_verdicts(window, intervals.rr_ms),
    )


def _rebuild_intervals(database: Database, row: WindowRow, heart: HeartSettings) -> WindowIntervals | None:
    """Rebuild a window's intervals with the segmenter's own code. Returns None if some beats are not stored."""
    # A window can start or end inside a bridged gap, and a bridge depends on the intervals at both of its ends.
    margin_us = 2 * round(heart.longest_gap_s * SECOND_US)
    beats = read_stored_beats(database, row.stay, row.start_us - margin_us, row.end_us + margin_us)
    runs = bridge_beats(beats, heart)
    if not runs:
        return None
    ends_us = np.hstack([edges_us[1:] for _, edges_us in runs])
    is_inside = (ends_us > row.start_us) & (ends_us <= row.end_us)
    if np.count_nonzero(is_inside) != row.beats:
        return None
    columns = np.hstack([run_columns for run_columns, _ in runs])[:, is_inside]
    # The row already says whether the window was withheld, so the rhythm is not classified again.
    window = make_window(columns, row.start_us, row.end_us, RhythmHistory(), heart)
    return WindowIntervals(
        elapsed_s=((ends_us[is_inside] - row.start_us) / SECOND_US).tolist(),
        rr_ms=window.rr_ms.tolist(),
        status=[STATUSES[code] for code in columns[STATUS].tolist()],
        repaired=window.repaired.tolist(),
        volatility_ms=[None] * row.beats,
    )


def _matches_stored(model: Fit, window: Window) -> bool:
    return all(math.isclose(getattr(model, name), getattr(window, name), abs_tol=1e-6) for name in ("d", "p", "u", "v"))


def _spectrum(spectrum: Spectrum) -> WindowSpectrum:
    edges_hz = DEFAULTS.bands.edges_hz
    pole_hz = spectrum.pole_hz.round(6)
    grid_hz = np.linspace(0, spectrum.rate_hz / 2, _FREQUENCY_COUNT + 1).round(6)
    # The poles' own frequencies are added, or a ventilator's narrow peak would fall between two points of the grid.
    frequencies_hz = np.union1d(grid_hz, pole_hz)[1:]
    pole_densities = spectrum.components(frequencies_hz)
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
                density=pole_densities[pole_hz == frequency_hz].sum(axis=0).tolist(),
            )
            for frequency_hz in np.unique(pole_hz).tolist()
        ],
    )


def _autocorrelations(model: Fit) -> WindowAutocorrelations:
    correlations = model.autocorrelations(_MAX_LAG)
    return WindowAutocorrelations(
        lags=list(range(1, _MAX_LAG + 1)),
        residuals=correlations.residuals.tolist(),
        squared_residuals=correlations.squared_residuals.tolist(),
        squared_shocks=correlations.squared_shocks.tolist(),
        limit=correlations.limit,
    )


def _verdicts(window: Window, rr_ms: Sequence[float]) -> list[Verdict]:
    """List the tests that a fit goes through, each with a sentence on its result."""
    measures = window.model_dump()
    return [
        _unit_root_verdict(rr_ms, measures["differenced"]),
        _whiteness_verdict(measures["residual_p"], measures["valid"]),
        _clustering_verdict(measures["squared_residual_p"], measures["u"]),
        _leverage_verdict(measures["xi"], measures["xi_se"], measures["leverage"]),
    ]


def _unit_root_verdict(rr_ms: Sequence[float], differenced: bool) -> Verdict:
    from statsmodels.tsa.adfvalues import mackinnonp

    statistic = adf_statistic(standardise(rr_ms, DEFAULTS.fewest_beats).values)
    p_value = float(mackinnonp(statistic))
    if differenced:
        decision = "The intervals drift with no steady level, so d was estimated from their differences."
    elif p_value > DEFAULTS.significance:
        decision = (
            "A drift could not be ruled out, but differencing overcorrects it, "
            "so d was estimated from the intervals as they are."
        )
    else:
        decision = "The intervals keep returning to a level, so d was estimated from them as they are."
    return Verdict(name="Unit root (augmented Dickey-Fuller)", p_value=p_value, decision=decision)


def _whiteness_verdict(p_value: float | None, is_valid: bool) -> Verdict:
    if is_valid:
        decision = "The residuals of the model are uncorrelated, so the window is valid."
    else:
        decision = "The residuals of the model are correlated, so the window is invalid and no alert uses it."
    return Verdict(name="Residuals (Ljung-Box)", p_value=p_value, decision=decision)


def _clustering_verdict(p_value: float | None, u: float | None) -> Verdict:
    if u:
        decision = "Large residuals come in clusters, so GARCH was fitted and gave u and v."
    elif (p_value or 0) < DEFAULTS.significance:
        decision = "The squared residuals are correlated, but GARCH found no clusters in them, so u and v are 0."
    else:
        decision = "Large residuals do not come in clusters, so the variance is constant and u and v are 0."
    return Verdict(name="Squared residuals (Ljung-Box)", p_value=p_value, decision=decision)


def _leverage_verdict(xi: float, xi_se: float | None, has_leverage: bool) -> Verdict:
    p_value = math.erfc(abs(xi / xi_se) / math.sqrt(2)) if xi_se else None
    if p_value is None:
        decision = "There was no changing variance for EGARCH to explain, so leverage was not tested."
    elif not has_leverage:
        decision = "Long and short intervals raise the variance equally."
    elif xi > 0:
        decision = "A long interval raises the variance more than a short one."
    else:
        decision = "A short interval raises the variance more than a long one."
    return Verdict(name="Leverage (EGARCH)", p_value=p_value, decision=decision)
