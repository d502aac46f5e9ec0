"""The cohort's batch job: measures one recording by day and night, in its first plateau wave and around its events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from neurobeat_service.research.analyze.run import analyze, to_patient_data
from neurobeat_service.research.batch.manifest import ManifestEntry, event_files, read_events, real_paths
from neurobeat_service.research.batch.runner import JobResult, recording_metadata
from neurobeat_service.research.batch.sheet_times import ClockTime, recording_start
from neurobeat_service.research.events import UNIT_SECONDS
from neurobeat_service.research.options import StudyOptions
from neurobeat_service.research.output import Study, TableRow, table_rows
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.segments import fit_adaptive_segments, fit_fixed_segments
from neurobeat_service.research.studies.plateau_waves import PERIOD_CHANNELS, PERIOD_US, fit_rows, period_rows
from neurobeat_service.research.studies.registry import run_study
from neurobeat_service.research.studies.wave_detection import PlateauWave, find_waves
from neurobeat_service.research.windows import is_volatile, measure_values, valid_windows, why_none_valid
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.chunks import HOUR_US, SECOND_US
from neurobeat_streaming.core.window_fit import Measure, WindowFit
from neurobeat_streaming.readers import ReadError, ReadOptions, Recording

# The periods of the day, with their titles.
DAY_PERIODS = {"all": "Overall", "day": "Day", "night": "Night"}
CLOCK_HOURS = {"day": (12, 18), "night": (0, 6)}
# The two ways to tell day from night.
BY_CLOCK = "clock"
BY_HEART_RATE = "heart rate"
# The hours needed to find the night by heart rate. Any recording has a slowest quarter, but a short one has no night.
MIN_DAY_NIGHT_H = 6

MODEL_CLASSES = ("arfima", "arch", "garch", "neither")

_MODEL_MEASURES = (
    "d",
    "d_vlf",
    "u",
    "v",
    "u_plus_v",
    "ladder_u",
    "ladder_v",
    "egarch_u",
    "egarch_v",
    "xi",
    "shock_impact",
)
# The shares of segments that meet a condition. `_share_indicators` defines them.
_SHARE_MEASURES = (
    "share_volatility",
    "share_volatile",
    "share_leverage",
    "share_egarch_preferred",
    *(f"share_{name}" for name in MODEL_CLASSES),
)
_POWERS = ("lf", "hf", "tp", "lfn", "hfn", "lf_hf")
_SPECTRAL_MEASURES = (*_POWERS, "lfn_full", "hfn_full")
_CLASSIC_MEASURES = (
    "mean_rr_ms",
    "sdnn_ms",
    "sdsd_ms",
    "rmssd_ms",
    *(f"{method}_{power}" for method in ("welch", "short_ar", "ar") for power in _POWERS),
)
# The measures that are averaged for each person.
PERSON_MEASURES = (*_MODEL_MEASURES, *_SHARE_MEASURES, *_SPECTRAL_MEASURES, *_CLASSIC_MEASURES)

# The measures in the papers' tables, which the report shows, with their labels.
REPORTED_MEASURES = {
    "d": "d",
    "d_vlf": "d_vlf",
    "u": "GARCH u",
    "v": "GARCH v",
    "u_plus_v": "u + v",
    "ladder_u": "u of the selected model",
    "ladder_v": "v of the selected model",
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
# The parameters of the models, which are also compared one at a time.
MODEL_PARAMETERS = ("d", "d_vlf", "u", "v", "egarch_u", "egarch_v", "xi")
# The few measures of a segment that are still needed after its recording has been summed.
SEGMENT_MEASURES = ("valid", *MODEL_PARAMETERS, "model_class", "mean_rr_ms", "p", "ar_valid", "ar_p")

# For each of `DAY_PERIODS`, which segments belong to it.
_PeriodMasks = dict[str, NDArray[np.bool_]]


@dataclass(frozen=True)
class CohortJob:
    """The `BatchJob` of `cohort`."""

    segments: Literal["fixed", "adaptive"]

    def cache_key(self, entry: ManifestEntry) -> object:
        """Return the start and the events. The person matters only for choosing the rows of an event file."""
        if not entry.events:
            return entry.start, ""
        return entry.start, (entry.events, entry.person, sorted(real_paths(event_files(entry))))

    def extra_inputs(self, entry: ManifestEntry) -> Sequence[Path]:
        """List the entry's event files."""
        return event_files(entry)

    def run(self, recording: Recording, entry: ManifestEntry, settings: Settings) -> JobResult:
        """Measure one recording. If its events cannot be read, it is measured without them."""
        options = settings.read_options()
        start = recording_start(recording_metadata(recording), entry.start, options)
        events_problem = None
        try:
            events = read_events(entry, recording, start, options)
        except ReadError as error:
            events = []
            events_problem = str(error)
        patient = to_patient_data(recording, analyze(recording, settings, fit=False), events)
        segments = fit_adaptive_segments(patient) if self.segments == "adaptive" else fit_fixed_segments(patient)
        valid = valid_windows(segments)
        day_night_by, masks = split_day_night(valid, recording.start_us, start, options)
        return {
            "clock_us": start.time_us if start else None,
            "day_night_by": day_night_by,
            "sums": _weighted_sums(valid, masks),
            "segments": [_encode_segment(segment) for segment in segments],
            "why_none_valid": None if valid else why_none_valid(segments),
            "events_problem": events_problem,
            **_measure_first_wave(patient),
            **_measure_events(replace(patient, windows=segments)),
        }


def split_day_night(
    segments: Sequence[WindowFit], start_us: int, start: ClockTime | None, options: ReadOptions
) -> tuple[str | None, _PeriodMasks]:
    """Assign valid segments to day and night. Returns the method, or None if there was none, and the masks.

    With no clock, the night is the quarter of the beats with the slowest heart rate.
    """
    everything = np.ones(len(segments), bool)
    if start:
        middles_s = (((segment.start_us + segment.end_us) / 2 - start_us) / SECOND_US for segment in segments)
        hours = np.array([start.time_of_day_after(middle_s, options) / UNIT_SECONDS["h"] for middle_s in middles_s])
        masks = {period: (from_h <= hours) & (hours < to_h) for period, (from_h, to_h) in CLOCK_HOURS.items()}
        return BY_CLOCK, {"all": everything} | masks
    if sum(segment.end_us - segment.start_us for segment in segments) < MIN_DAY_NIGHT_H * HOUR_US:
        return None, {"all": everything, "day": ~everything, "night": ~everything}
    rr_ms = np.array(measure_values(segments, "mean_rr_ms"))
    beats = [segment.beats for segment in segments]
    is_slow = rr_ms > np.quantile(rr_ms, 0.75, weights=beats, method="inverted_cdf")
    return BY_HEART_RATE, {"all": everything, "day": ~is_slow, "night": is_slow}


def decode_segment(encoded: list[Any]) -> WindowFit:
    """Rebuild a segment from a job's result. It has only the `SEGMENT_MEASURES`."""
    start_us, end_us, beats, repaired, reason, *values = encoded
    return WindowFit(start_us, end_us, beats, repaired, reason, dict(zip(SEGMENT_MEASURES, values, strict=True)))


def _encode_segment(fit: WindowFit) -> list[Measure]:
    return [fit.start_us, fit.end_us, fit.beats, fit.repaired, fit.reason, *map(fit.measures.get, SEGMENT_MEASURES)]


def _weighted_sums(segments: list[WindowFit], masks: _PeriodMasks) -> dict[str, list[list[float]]]:
    """Return two rows for each period: each measure's sum weighted by beats, and the beats that have that measure.

    Both add up over a person's recordings, and their ratio is the weighted mean.
    """
    rows = [_person_measure_values(segment.measures) for segment in segments]
    values = np.array(rows, np.float64).reshape(-1, len(PERSON_MEASURES))
    beats = np.array([segment.beats for segment in segments])
    sums = {}
    for period, mask in masks.items():
        weights = np.where(mask, beats, 0)
        sums[period] = [(weights @ np.nan_to_num(values)).tolist(), (weights @ ~np.isnan(values)).tolist()]
    return sums


def _person_measure_values(measures: Mapping[str, Measure]) -> list[Measure]:
    """Return a valid segment's value for each of `PERSON_MEASURES`. Towards a share, it counts as 1 or 0."""
    values = {**measures, **{name: float(is_met) for name, is_met in _share_indicators(measures).items()}}
    if not measures["ar_valid"]:
        values |= dict.fromkeys(f"ar_{power}" for power in _POWERS)
    return [values[name] for name in PERSON_MEASURES]


def _share_indicators(measures: Mapping[str, Measure]) -> dict[str, bool]:
    return {
        "share_volatility": measures["model_class"] != "arfima",
        "share_volatile": is_volatile(measures),
        "share_leverage": bool(measures["leverage"]),
        "share_egarch_preferred": bool(measures["egarch_preferred"]),
        **{f"share_{name}": measures["model_class"] == name for name in MODEL_CLASSES},
    }


def _measure_first_wave(patient: PatientData) -> JobResult:
    """Measure the first plateau wave that was recorded from its start to its end.

    SDNN, d and the detection of volatility all depend on the length of a series, so a wave would differ from its
    surroundings by its length alone. Beside the rows of the papers there are therefore `matched` rows of equal length,
    which the tests use.
    """
    waves = find_waves(patient)
    first = next((wave for wave in waves if wave.start_seen and wave.end_seen), None)
    if first is None:
        return {"waves": len(waves), "wave_fits": [], "wave_periods": []}
    with_neighbours = waves[max(first.number - 2, 0) : first.number + 1]
    fits = [
        row | {"matched": matched}
        for matched in (False, True)
        for row in fit_rows(patient, with_neighbours, matched=matched)
        if row["wave"] == first.number
    ]
    periods = [
        row | {"matched": row["phase"] != "wave"}
        for row in period_rows(patient, with_neighbours)
        if row["wave"] == first.number
    ]
    whole = _wave_phase_row(periods)
    middle = _wave_phase_row(period_rows(patient, [_middle_period(first)]))
    # The channel means are those of the whole wave. A mean does not depend on the length, and the 5 min around a short
    # wave would include its rise and fall.
    periods.append(middle | {"matched": True} | {name: whole[name] for name in PERIOD_CHANNELS})
    return {"waves": len(waves), "wave_fits": fits, "wave_periods": periods}


def _wave_phase_row(periods: list[TableRow]) -> TableRow:
    return next(row for row in periods if row["phase"] == "wave")


def _middle_period(wave: PlateauWave) -> PlateauWave:
    """Return the middle 5 min of a wave. Its edges are marked as not seen, so that no other period is measured."""
    middle_us = (wave.start_us + wave.end_us) // 2
    half_us = PERIOD_US // 2
    return replace(wave, start_us=middle_us - half_us, end_us=middle_us + half_us, start_seen=False, end_seen=False)


def _measure_events(patient: PatientData) -> JobResult:
    """Study daily volatility, and the first event of each kind that has data on both sides."""
    inside = list(filter(patient.surrounds, patient.events))
    first_by_kind = {event.kind: event for event in reversed(inside)}
    with_first_events = replace(patient, events=[event for event in inside if first_by_kind[event.kind] is event])
    options = StudyOptions(events=tuple(first_by_kind))
    return {
        "events_outside": len(patient.events) - len(inside),
        "before_after": _rows_by_table(run_study("before_after", with_first_events, options, theme=None)),
        "daily_volatility": _rows_by_table(run_study("daily_volatility", patient, theme=None)),
    }


def _rows_by_table(study: Study) -> dict[str, list[TableRow]]:
    return {table.name: table_rows(table) for table in study.tables}
