"""What is measured in and around each plateau wave, as tidy rows. A row with a `reason` has no measures of HRV."""

import math
from collections.abc import Sequence

from neurobeat_models import ModelError, classic_measures
from neurobeat_models.spectra.bands import BandPowers
from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.stretches import FEWEST_BEATS, FULL_BEATS, Stretch, stretches_in, stretches_of
from neurobeat_service.studies.subject import HOUR_US, MINUTE_US, Subject
from neurobeat_service.studies.waves import Wave
from neurobeat_streaming.core.fitting import fit_window
from neurobeat_streaming.core.heart import Beats, Window

FIT_MEASURES = ("d", "d_se", "d_vlf", "p", "u", "v", "u_plus_v", "lfn", "hfn", "lf_hf", "tp")
CHANNELS = ("icp", "abp", "cpp", "amp", "hr", "prx", "rap", "etco2", "pbto2", "cbf")
_TIME_DOMAIN = ("mean_rr_ms", "sdnn_ms", "sdsd_ms", "rmssd_ms")
_POWERS = ("tp", "lf", "hf", "lfn", "hfn", "lf_hf")
PERIOD_MEASURES = (*_TIME_DOMAIN, *(f"{spectrum}_{name}" for spectrum in ("welch", "short_ar") for name in _POWERS))
PERIODS = (*(f"b{k}" for k in range(1, 7)), "plw", *(f"a{k}" for k in range(1, 13)))

_FEWEST_CLASSIC_BEATS = 120
_PERIOD_US = 5 * MINUTE_US
# ICP can stay high for days, which no one model describes.
_LONGEST_US = 2 * HOUR_US


def fit_rows(subject: Subject, waves: Sequence[Wave]) -> list[Row]:
    """Two for each wave, with the `phase` during and after. `waves` must be all of the subject's."""
    rows = []
    for wave, next_us in zip(waves, _next_rises_us(waves), strict=True):
        during = stretches_in(subject, wave.start_us, min(wave.end_us, wave.start_us + _LONGEST_US))
        rows.append({"wave": wave.number, "phase": "during", **_fitted(subject, during)})
        rows.append({"wave": wave.number, "phase": "after", **_after(subject, wave, next_us)})
    return rows


def period_rows(subject: Subject, waves: Sequence[Wave]) -> list[Row]:
    """One for each of `PERIODS` and each wave, with the `phase` baseline, wave or after. `waves` must be all."""
    rows, last_falls_us = [], [-(2**62), *(wave.fall_us for wave in waves)]
    for wave, since_us, until_us in zip(waves, last_falls_us, _next_rises_us(waves), strict=False):
        for period, (phase, start_us, end_us) in zip(PERIODS, _spans(wave), strict=True):
            row = {"wave": wave.number, "period": period, "phase": phase, **subject.span(start_us, end_us)}
            if phase == "after" and not wave.end_seen:
                row["reason"] = "end_not_seen"
            elif phase == "baseline" and not wave.start_seen:
                row["reason"] = "start_not_seen"
            elif phase != "wave" and (start_us < since_us or end_us > until_us):
                row["reason"] = "other_wave"
            else:
                row |= {name: subject.mean(name, start_us, end_us) for name in CHANNELS}
                row |= _classic(subject, start_us, min(end_us, start_us + _LONGEST_US))
            rows.append(dict.fromkeys(("beats", "reason", *CHANNELS, *PERIOD_MEASURES)) | row)
    return rows


def _next_rises_us(waves: Sequence[Wave]) -> list[int]:
    return [*(wave.rise_us for wave in waves[1:]), 2**62][: len(waves)]


def _spans(wave: Wave) -> list[tuple[str, int, int]]:
    before = [("baseline", wave.rise_us + k * _PERIOD_US, wave.rise_us + (k + 1) * _PERIOD_US) for k in range(-6, 0)]
    after = [("after", wave.fall_us + k * _PERIOD_US, wave.fall_us + (k + 1) * _PERIOD_US) for k in range(12)]
    return [*before, ("wave", wave.start_us, wave.end_us), *after]


def _after(subject: Subject, wave: Wave, next_us: int) -> Row:
    if not wave.end_seen:
        return _unfitted(0, "end_not_seen")
    beats, kept = subject.beats(wave.fall_us, min(next_us, wave.fall_us + HOUR_US)), slice(FULL_BEATS + 1)
    first = Beats(**{name: column[kept] for name, column in vars(beats).items()})
    row = _fitted(subject, stretches_of(first, subject))
    is_cut = len(beats.times_us) < FULL_BEATS and next_us < wave.fall_us + HOUR_US
    return row | {"reason": "other_wave"} if is_cut and row["reason"] == "too_few_beats" else row


def _fitted(subject: Subject, stretches: list[Stretch]) -> Row:
    """Of the longest stretch. As in `windows.csv`, an invalid fit keeps its numbers."""
    if not stretches:
        return _unfitted(0, "no_beats")
    window = max(stretches, key=len).window(subject)
    beats, span = len(window.rr_ms), subject.span(window.start_us, window.end_us)
    if beats < FEWEST_BEATS:
        return _unfitted(beats, "gap" if sum(map(len, stretches)) >= FEWEST_BEATS else "too_few_beats") | span
    fit = fit_window(window, subject.engine)
    measures = {name: fit.measures.get(name) for name in ("valid", *FIT_MEASURES)}
    return span | {"beats": beats, "short": None if fit.reason else beats < FULL_BEATS, "reason": fit.reason} | measures


def _unfitted(beats: int, reason: str) -> Row:
    empty = dict.fromkeys(("time", "elapsed_s", "duration_s", "short", *FIT_MEASURES))
    return empty | {"beats": beats, "valid": False, "reason": reason}


def _classic(subject: Subject, start_us: int, end_us: int) -> Row:
    if not (stretches := stretches_in(subject, start_us, end_us)):
        return {"beats": 0, "reason": "no_beats"}
    window = max(stretches, key=len).window(subject)
    row: Row = {"beats": len(window.rr_ms)}
    if 2 * (window.end_us - window.start_us) < end_us - start_us:
        return row | {"reason": "gap"}
    if len(window.rr_ms) < _FEWEST_CLASSIC_BEATS:
        return row | {"reason": "too_few_beats"}
    return row | ({"reason": window.withheld} if window.withheld else _measured(window))


def _measured(window: Window) -> Row:
    try:
        classic = classic_measures(window.rr_ms, repaired=window.repaired)
    except ModelError:
        return {"reason": "cannot_be_modelled"}
    spectra = {"welch": classic.welch, "short_ar": classic.short_ar.powers if classic.short_ar else BandPowers()}
    values = {name: getattr(classic, name) for name in _TIME_DOMAIN}
    values |= {f"{spectrum}_{name}": getattr(powers, name) for spectrum, powers in spectra.items() for name in _POWERS}
    return {name: float(value) for name, value in values.items() if math.isfinite(value)}
