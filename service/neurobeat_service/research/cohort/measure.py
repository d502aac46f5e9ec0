"""Which measures a person has, and what they are called.

Which segments of a recording are of the day, and which of the night.

What `cohort` keeps of a recording's plateau waves.

SDNN, d and the finding of volatility all depend on the length of a series, so a wave would differ from its
surroundings by its length alone. Beside the papers' rows there are therefore `matched` ones, which the tests take.

What `cohort` keeps of one recording.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from neurobeat_service.research.analyze.run import analyze, subject_of_recording
from neurobeat_service.research.batch.manifest import Entry, event_files, events_of, identity
from neurobeat_service.research.batch.runner import facts_of
from neurobeat_service.research.batch.sheets import Clock, clock_of
from neurobeat_service.research.options import StudyOptions
from neurobeat_service.research.output import Row, Study, rows_of
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.studies.plateau_waves import CHANNELS, Wave, find_waves, fit_rows, period_rows
from neurobeat_service.research.studies.registry import run_study
from neurobeat_service.research.windows import (
    adaptive_windows,
    fixed_windows,
    is_volatile,
    valid,
    values_of,
    why_none_valid,
)
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.chunks import HOUR_US, MINUTE_US, SECOND_US
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers import ReadError, ReadOptions, Recording

PERIODS = {"all": "Overall", "day": "Day", "night": "Night"}
MODEL_CLASSES = ("arfima", "arch", "garch", "neither")

_FITTED = ("d", "d_vlf", "u", "v", "u_plus_v", "ladder_u", "ladder_v", "egarch_u", "egarch_v", "xi", "shock_impact")
_POWERS = ("lf", "hf", "tp", "lfn", "hfn", "lf_hf")
_SPECTRAL = (*_POWERS, "lfn_full", "hfn_full")
_CLASSIC = (
    *("mean_rr_ms", "sdnn_ms", "sdsd_ms", "rmssd_ms"),
    *(f"{method}_{power}" for method in ("welch", "short_ar", "ar") for power in _POWERS),
)

Test = Callable[[Mapping[str, Any]], bool]


def _is_class(name: str) -> Test:
    return lambda fit: bool(fit["model_class"] == name)


# Each is asked of a segment's measures.
_SHARES: dict[str, Test] = {
    "share_volatility": lambda fit: bool(fit["model_class"] != "arfima"),
    "share_volatile": is_volatile,
    "share_leverage": lambda fit: bool(fit["leverage"]),
    "share_egarch_preferred": lambda fit: bool(fit["egarch_preferred"]),
    **{f"share_{name}": _is_class(name) for name in MODEL_CLASSES},
}

MEASURES = (*_FITTED, *_SHARES, *_SPECTRAL, *_CLASSIC)

# Those of the papers' tables, which the report shows.
SHOWN = {
    "d": "d",
    "d_vlf": "d_vlf",
    "u": "GARCH u",
    "v": "GARCH v",
    "u_plus_v": "u + v",
    "ladder_u": "Ladder u",
    "ladder_v": "Ladder v",
    "egarch_u": "EGARCH u",
    "egarch_v": "EGARCH v",
    "xi": "Leverage ξ",
    "shock_impact": "Shock impact",
    "share_volatility": "Share with volatility",
    "share_leverage": "Share with leverage",
    "share_garch": "Share needing GARCH",
    "lfn": "LFn",
    "hfn": "HFn",
    "sdnn_ms": "SDNN, ms",
    "rmssd_ms": "RMSSD, ms",
}


def measures_values_of(fit: Mapping[str, Any]) -> list[float | None]:
    """A valid segment's part in each of MEASURES. Towards a share it counts 1 or 0."""
    values = {**fit, **{name: float(test(fit)) for name, test in _SHARES.items()}}
    if not fit["ar_valid"]:
        values |= dict.fromkeys(f"ar_{power}" for power in _POWERS)
    return [values[name] for name in MEASURES]


def column(measure: str, period: str) -> str:
    return measure if period == "all" else f"{measure}_{period}"


HOURS = {"day": (12, 18), "night": (0, 6)}
BY_CLOCK, BY_HEART_RATE = "clock", "heart rate"
# Any recording has a slowest quarter, but a short one has no night.
SHORTEST_H = 6

Members = dict[str, NDArray[np.bool_]]


def periods_of(
    segments: Sequence[WindowFit], start_us: int, clock: Clock | None, options: ReadOptions
) -> tuple[str | None, Members]:
    """How they were told apart, if they could be, and which of these valid segments each period has."""
    everything = np.ones(len(segments), bool)
    if clock:
        middles_s = (((each.start_us + each.end_us) / 2 - start_us) / SECOND_US for each in segments)
        hours = np.array([clock.later(middle_s, options) / 3600 for middle_s in middles_s])
        return BY_CLOCK, {"all": everything} | {name: (a <= hours) & (hours < b) for name, (a, b) in HOURS.items()}
    if sum(each.end_us - each.start_us for each in segments) < SHORTEST_H * HOUR_US:
        return None, {"all": everything, "day": ~everything, "night": ~everything}
    rr_ms, beats = np.array(values_of(segments, "mean_rr_ms")), [each.beats for each in segments]
    is_slow = rr_ms > np.quantile(rr_ms, 0.75, weights=beats, method="inverted_cdf")
    return BY_HEART_RATE, {"all": everything, "day": ~is_slow, "night": is_slow}


_HALF_A_PERIOD_US = 5 * MINUTE_US // 2


def first_wave(subject: PatientData) -> dict[str, Any]:
    """The first that was seen from its start to its end."""
    waves = find_waves(subject)
    if not (first := next((wave for wave in waves if wave.start_seen and wave.end_seen), None)):
        return {"waves": len(waves), "wave_fits": [], "wave_periods": []}

    def own(rows: list[Row], matched: bool) -> list[Row]:
        return [row | {"matched": matched} for row in rows if row["wave"] == first.number]

    near = waves[max(first.number - 2, 0) : first.number + 1]
    fits = [row for matched in (False, True) for row in own(fit_rows(subject, near, matched=matched), matched)]
    periods = [row | {"matched": row["phase"] != "wave"} for row in own(period_rows(subject, near), False)]
    whole, middle = (
        next(row for row in rows if row["phase"] == "wave")
        for rows in (periods, own(period_rows(subject, [_middle_of(first)]), True))
    )
    # A mean does not depend on the length, and a short wave's would be diluted by its flanks.
    periods.append(middle | {name: whole[name] for name in CHANNELS})
    return {"waves": len(waves), "wave_fits": fits, "wave_periods": periods}


def _middle_of(wave: Wave) -> Wave:
    """With edges that are not seen, so that the periods around it are not measured again."""
    middle_us = (wave.start_us + wave.end_us) // 2
    start_us, end_us = middle_us - _HALF_A_PERIOD_US, middle_us + _HALF_A_PERIOD_US
    return replace(wave, start_us=start_us, end_us=end_us, start_seen=False, end_seen=False)


# Of the measures of a segment, the few that are still needed once its recording is summed up.
KEPT = (
    *("valid", "d", "d_vlf", "u", "v", "egarch_u", "egarch_v", "xi", "model_class"),
    *("mean_rr_ms", "p", "ar_valid", "ar_p"),
)


@dataclass(frozen=True)
class Measuring:
    segments: Literal["fixed", "adaptive"]

    def depends_on(self, entry: Entry) -> object:
        return entry.start, entry.events and (entry.events, entry.person, sorted(identity(event_files(entry))))

    def also_reads(self, entry: Entry) -> Sequence[Path]:
        return event_files(entry)

    def run(self, recording: Recording, entry: Entry, settings: Settings) -> dict[str, Any]:
        options = settings.read_options()
        clock = clock_of(facts_of(recording), entry.start, options)
        try:
            events, problem = events_of(entry, recording, clock, options), None
        except ReadError as error:
            events, problem = [], str(error)
        analysis = analyze(recording, settings, fit=False)
        subject = subject_of_recording(recording, analysis, events)
        segments = (adaptive_windows if self.segments == "adaptive" else fixed_windows)(subject)
        told_by, members = periods_of(valid(segments), recording.start_us, clock, options)
        return {
            "clock_us": clock and clock.time_us,
            "day_night_by": told_by,
            "sums": _sums(valid(segments), members),
            "segments": [_thinned(segment) for segment in segments],
            "why_none_valid": None if valid(segments) else why_none_valid(segments),
            "events_problem": problem,
            **first_wave(subject),
            **_around_events(replace(subject, windows=segments)),
        }


def segment_from(kept: list[Any]) -> WindowFit:
    start_us, end_us, beats, repaired, reason, *measures = kept
    return WindowFit(start_us, end_us, beats, repaired, reason, dict(zip(KEPT, measures, strict=True)))


def _thinned(fit: WindowFit) -> list[Any]:
    return [fit.start_us, fit.end_us, fit.beats, fit.repaired, fit.reason, *map(fit.measures.get, KEPT)]


def _sums(segments: list[WindowFit], members: Members) -> dict[str, Any]:
    """For each period, each measure times the beats and the beats that have it, which add up over recordings."""
    rows = [measures_values_of(segment.measures) for segment in segments]
    values, beats = np.array(rows, np.float64).reshape(-1, len(MEASURES)), np.array([each.beats for each in segments])
    return {
        period: [((beats * chosen) @ np.nan_to_num(values)).tolist(), ((beats * chosen) @ ~np.isnan(values)).tolist()]
        for period, chosen in members.items()
    }


def _around_events(subject: PatientData) -> dict[str, Any]:
    """The first event of each kind that has data on both sides."""
    inside = list(filter(subject.surrounds, subject.events))
    firsts = {event.kind: event for event in reversed(inside)}
    chosen = replace(subject, events=[event for event in inside if firsts[event.kind] is event])
    asked = StudyOptions(events=tuple(firsts))
    return {
        "events_outside": len(subject.events) - len(inside),
        "before_after": _rows(run_study("before_after", chosen, asked, theme=None)),
        "daily_volatility": _rows(run_study("daily_volatility", subject, theme=None)),
    }


def _rows(study: Study) -> dict[str, list[Row]]:
    return {table.name: rows_of(table) for table in study.tables}
