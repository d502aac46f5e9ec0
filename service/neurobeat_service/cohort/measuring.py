"""What `cohort` keeps of one recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from neurobeat_service.analysis.run import analyze
from neurobeat_service.analysis.subject import subject_of_recording
from neurobeat_service.cohort.first_wave import first_wave
from neurobeat_service.cohort.gathering import facts_of
from neurobeat_service.cohort.manifest import Entry, identity
from neurobeat_service.cohort.marking import event_files, events_of
from neurobeat_service.cohort.measures import MEASURES, values_of
from neurobeat_service.cohort.moments import clock_of
from neurobeat_service.cohort.periods import Members, periods_of
from neurobeat_service.settings import Settings
from neurobeat_service.studies.catalogue import run_study
from neurobeat_service.studies.findings import Row, Study, rows_of
from neurobeat_service.studies.requests import StudyOptions
from neurobeat_service.studies.segments import adaptive_windows, fixed_windows
from neurobeat_service.studies.subject import Subject
from neurobeat_service.studies.windows import valid, why_none_valid
from neurobeat_streaming.core.fitting import WindowFit
from neurobeat_streaming.readers import ReadError, Recording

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
    rows = [values_of(segment.measures) for segment in segments]
    values, beats = np.array(rows, np.float64).reshape(-1, len(MEASURES)), np.array([each.beats for each in segments])
    return {
        period: [((beats * chosen) @ np.nan_to_num(values)).tolist(), ((beats * chosen) @ ~np.isnan(values)).tolist()]
        for period, chosen in members.items()
    }


def _around_events(subject: Subject) -> dict[str, Any]:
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
