"""What is measured in and around each plateau wave, as tidy rows. A row with a `reason` has no measures of HRV."""

import math
from collections.abc import Sequence

from neurobeat_models import ModelError, classic_measures
from neurobeat_models.spectra.bands import BandPowers
from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.stretches import FEWEST_BEATS, FULL_BEATS, Stretch, stretches_in, stretches_of
from neurobeat_service.studies.subject import Subject
from neurobeat_service.studies.waves import Wave
from neurobeat_streaming.core.chunks import HOUR_US, MINUTE_US
from neurobeat_streaming.core.fitting import fit_window
from neurobeat_streaming.core.heart import Beats, Window

FIT_MEASURES = ("d", "d_se", "d_vlf", "p", "u", "v", "u_plus_v", "lfn", "hfn", "lf_hf", "tp")
CHANNELS = ("icp", "abp", "cpp", "amp", "hr", "prx", "rap", "etco2", "pbto2", "cbf")
_TIME_DOMAIN = ("mean_rr_ms", "sdnn_ms", "sdsd_ms", "rmssd_ms")
_POWERS = ("tp", "lf", "hf", "lfn", "hfn", "lf_hf")
PERIOD_MEASURES = (*_TIME_DOMAIN, *(f"{spectrum}_{name}" for spectrum in ("welch", "short_ar") for name in _POWERS))
PERIODS = (*(f"b{k}" for k in range(1, 7)), "plw", *(f"a{k}" for k in range(1, 13)))

_UNFITTED = dict.fromkeys(("time", "elapsed_s", "duration_s", "beats", "short", *FIT_MEASURES)) | {"valid": False}
_FEWEST_CLASSIC_BEATS = 120
_PERIOD_US = 5 * MINUTE_US
# ICP can stay high for days, which no one model describes.
_LONGEST_US = 2 * HOUR_US


def fit_rows(subject: Subject, waves: Sequence[Wave], *, matched: bool = False) -> list[Row]:
    """Two for each wave, with the `phase` during and after. `waves` must be all of the subject's.

    Both d and the finding of volatility depend on the number of beats. So a test needs the fits `matched`, with the
    longer cut to the length of the shorter.
    """
    rows = []
    for wave, next_us in zip(waves, _next_rises_us(waves), strict=True):
        during = _longest(stretches_in(subject, wave.start_us, min(wave.end_us, wave.start_us + _LONGEST_US)))
        phases = {"during": during, "after": _after(subject, wave, next_us)}
        lengths = [len(found) for found in phases.values() if isinstance(found, Stretch)]
        most = min(lengths) if matched and lengths else None
        for phase, found in phases.items():
            cells = _fitted(subject, found.window(subject, stop=most)) if isinstance(found, Stretch) else found
            rows.append({"wave": wave.number, "phase": phase} | _UNFITTED | cells)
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


def _after(subject: Subject, wave: Wave, next_us: int) -> Stretch | Row:
    if not wave.end_seen:
        return {"reason": "end_not_seen"}
    beats = subject.beats(wave.fall_us, min(next_us, wave.fall_us + HOUR_US))
    if len(beats.times_us) <= FEWEST_BEATS and next_us < wave.fall_us + HOUR_US and _has_beats_at(subject, next_us):
        return {"beats": max(len(beats.times_us) - 1, 0), "reason": "other_wave"}
    first = Beats(**{name: column[: FULL_BEATS + 1] for name, column in vars(beats).items()})
    return _longest(stretches_of(first, subject))


def _has_beats_at(subject: Subject, time_us: int) -> bool:
    return len(subject.beats(time_us - MINUTE_US, time_us).times_us) > 0


def _longest(stretches: list[Stretch]) -> Stretch | Row:
    """The one to fit, or else the cells that say why there is none."""
    if not stretches:
        return {"beats": 0, "reason": "no_beats"}
    if len(longest := max(stretches, key=len)) >= FEWEST_BEATS:
        return longest
    return {"beats": len(longest), "reason": "gap" if sum(map(len, stretches)) >= FEWEST_BEATS else "too_few_beats"}


def _fitted(subject: Subject, window: Window) -> Row:
    """As in `windows.csv`, an invalid fit keeps its numbers."""
    fit = fit_window(window, subject.engine)
    counts = {"beats": fit.beats, "short": None if fit.reason else fit.beats < FULL_BEATS, "reason": fit.reason}
    measures = {name: fit.measures.get(name) for name in ("valid", *FIT_MEASURES)}
    return subject.span(fit.start_us, fit.end_us) | counts | measures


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
