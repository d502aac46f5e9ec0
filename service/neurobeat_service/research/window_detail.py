"""Puts a window's series together again from the stored beats, with the code that first made it.

The tests that a fit went through, each with a sentence on what it decided.

Fits a stored window again, for the curves that are too large to keep.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from sqlalchemy import Connection

from neurobeat_models import DEFAULTS, Fit, ModelError, fit
from neurobeat_models.diagnostics import dickey_fuller
from neurobeat_models.series import standardised
from neurobeat_models.spectrum import Spectrum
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
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.chunks import SECOND_US, Times
from neurobeat_streaming.core.heart import REASONS, STATUSES, HeartSettings
from neurobeat_streaming.core.heart.rr_correction import interpolated, outside_mad, outside_median_sd
from neurobeat_streaming.core.heart.segmenter import ELAPSED_US, END_US, RR_US, STATUS, Series, next_columns
from neurobeat_streaming.core.heart.types import FIRST, NORMAL, POOR_SIGNAL

_LONGEST_GAP_US = round(HeartSettings().longest_gap_s * SECOND_US)
# A window can start or end inside a bridged gap, and a bridge depends on the intervals at both of its ends.
_MARGIN_US = 2 * _LONGEST_GAP_US


def intervals_of(connection: Connection, window: Any, repair_rule: str) -> WindowIntervals | None:
    """None if the store does not have all of the window's beats."""
    span = series.Span(window.start_us - _MARGIN_US, window.end_us + _MARGIN_US)
    columns, ends_us = _bridged(series.beats_in(connection, window.stay, span))
    within = (ends_us > window.start_us) & (ends_us <= window.end_us)
    if np.count_nonzero(within) != window.beats:
        return None
    rr_ms, status = columns[RR_US, within] / 1000, columns[STATUS, within]
    repaired = status != NORMAL if repair_rule == "pattern" else status == POOR_SIGNAL
    if repair_rule == "mad":
        repaired |= outside_mad(rr_ms)
        rr_ms = interpolated(rr_ms, repaired)
    elif repair_rule == "median_sd":
        repaired |= outside_median_sd(rr_ms)
    return WindowIntervals(
        elapsed_s=((ends_us[within] - window.start_us) / SECOND_US).tolist(),
        rr_ms=rr_ms.tolist(),
        status=[STATUSES[code] for code in status.tolist()],
        repaired=repaired.tolist(),
        volatility_ms=[None] * window.beats,
    )


def _bridged(beats: Sequence[Any]) -> tuple[Series, Times]:
    times_us = np.array([beat.time_us for beat in beats], np.int64)
    values = np.array([beat.modelled_ms for beat in beats], np.float64).reshape(-1, 1)
    status = np.array([STATUSES.index(beat.status) for beat in beats], np.uint8)
    status[:1] = FIRST
    done, cursor = 0, np.zeros(3, np.int64)
    runs, ends_us = [np.zeros((3, 0), np.int32)], [np.zeros(0, np.int64)]
    while done < len(beats):
        done, run, restarts = next_columns(times_us, values, status, 0, done, _LONGEST_GAP_US, cursor)
        if not restarts:
            elapsed_us = np.cumsum(run[ELAPSED_US], dtype=np.int64)
            runs.append(run)
            ends_us.append(cursor[END_US] - elapsed_us[-1:] + elapsed_us)
    return np.hstack(runs), np.hstack(ends_us)


def verdicts(window: Any, rr_ms: Sequence[float]) -> list[Verdict]:
    return [_unit_root(window, rr_ms), _whiteness(window), _clustering(window), _leverage(window)]


def _unit_root(window: Any, rr_ms: Sequence[float]) -> Verdict:
    from statsmodels.tsa.adfvalues import mackinnonp

    p_value = float(mackinnonp(dickey_fuller(standardised(rr_ms, DEFAULTS.fewest_beats).values)))
    if window.differenced:
        decision = "The intervals drift with no steady level, so d was estimated from their differences."
    elif p_value > DEFAULTS.significance:
        decision = "A drift could not be ruled out, but differences overcorrect it, so d came from the intervals."
    else:
        decision = "The intervals keep returning to a level, so d was estimated from them as they are."
    return Verdict(name="Unit root (augmented Dickey-Fuller)", p_value=p_value, decision=decision)


def _whiteness(window: Any) -> Verdict:
    if window.valid:
        decision = "What the model leaves over is uncorrelated, so the window is valid."
    else:
        decision = "What the model leaves over still has a pattern, so the window is invalid and feeds no alert."
    return Verdict(name="Residuals (Ljung-Box)", p_value=window.residual_p, decision=decision)


def _clustering(window: Any) -> Verdict:
    if window.u:
        decision = "Large surprises come in bursts, so GARCH was fitted and gave u and v."
    elif (window.squared_residual_p or 0) < DEFAULTS.significance:
        decision = "Large surprises are related, but GARCH found no bursts in them, so u and v are 0."
    else:
        decision = "Large surprises do not come in bursts, so the variance is steady and u and v are 0."
    return Verdict(name="Squared residuals (Ljung-Box)", p_value=window.squared_residual_p, decision=decision)


def _leverage(window: Any) -> Verdict:
    p_value = math.erfc(abs(window.xi / window.xi_se) / math.sqrt(2)) if window.xi_se else None
    if p_value is None:
        decision = "There was no changing variance for EGARCH to explain, so leverage was not tested."
    elif window.leverage:
        more, less = ("long", "short") if window.xi > 0 else ("short", "long")
        decision = f"A {more} beat raises the variance more than a {less} one."
    else:
        decision = "Long and short beats raise the variance alike."
    return Verdict(name="Leverage (EGARCH)", p_value=p_value, decision=decision)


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
