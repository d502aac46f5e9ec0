"""Simulated patients for the studies. They are made from exact beat times and ICP trends, so they need no ECG."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

from neurobeat_service.research.analyze.run import analyze, to_patient_data
from neurobeat_service.research.events import MarkedEvent
from neurobeat_service.research.options import StudyOptions
from neurobeat_service.research.studies.registry import run_study
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Samples, split_by_time
from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.simulation import SCENARIOS, Scenario, Simulator
from neurobeat_streaming.simulation.scenarios import Physiology, ScenarioTimeline
from neurobeat_streaming.simulation.signals import PressureGenerator

HOUR_S = 3600
# Tests take only windows that do not overlap, so the others need not be fitted.
NON_OVERLAPPING = HeartSettings(shortest_window_beats=2048, hop_beats=2048)
ICP_WAVES_ONLY = SCENARIOS["plateau-waves"].adjusted(d=0.6, u=0.06, v=0.88, sdnn_ms=20)
SUDDEN_VOLATILITY_LOSS = replace(SCENARIOS["fading-volatility"], course=SCENARIOS["craniectomy"].course)


def make_patient(beats_s=(), icp=None, events=(), heart=NON_OVERLAPPING):
    """Analyse beat times and ICP. `icp` is a `Samples`, and `events` are pairs of a kind and a time in s."""
    chunks = [BeatTimes(np.rint(np.asarray(beats_s) * SECOND_US).astype(np.int64))] if len(beats_s) else []
    batches = [list(batch.values()) for batch in split_by_time(chunks + [icp] * bool(icp), HOUR_S * SECOND_US)]
    recording = SimpleNamespace(start_us=0, has_clock=False, marks=(), batches=lambda: batches)
    analysis = analyze(recording, Settings(), cores=1, heart=heart)
    marked = [MarkedEvent(kind, kind, round(at_s * SECOND_US), round(at_s * SECOND_US)) for kind, at_s in events]
    return to_patient_data(recording, analysis, marked)


def simulated_beats_s(scenario, hours, seed=0):
    return Simulator(scenario, seed=seed, span_s=hours * HOUR_S).beat_times_s(hours * HOUR_S)


def simulated_icp(scenario, hours, seed=0):
    pressures = PressureGenerator(ScenarioTimeline(scenario, hours * HOUR_S), 0.1, np.random.default_rng(seed))
    return Samples("icp", 0, 0.1, pressures.generate(np.arange(0, hours * HOUR_S, 10.0), np.empty(0))[0])


def simulated_patient(scenario, hours, seed=0, events=()):
    return make_patient(simulated_beats_s(scenario, hours, seed), simulated_icp(scenario, hours, seed), events)


def drift(random, count, persistence, noise=0):
    """Draw an AR(1) series of variance 1, plus white noise whose SD is `noise`."""
    slow = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], random.standard_normal(count + 100))
    return slow[100:] + noise * random.standard_normal(count)


def drifting_course(seed):
    """Make a course that drifts between the two states, with a correlation time of about 2 h."""
    shares = np.clip(0.5 + 0.25 * drift(np.random.default_rng([seed, 9]), 600, 0.92), 0, 1)
    # In steps of 0.05, so that the simulator can reuse its filters.
    return lambda times_s, span_s: np.round(20 * np.interp(times_s, 600 * np.arange(600), shares)) / 20


def drifting(seed, *, tied=False):
    """Make a scenario in which ICP and HRV drift. They are independent unless `tied` is set."""
    usual = Physiology(d=0.5, sdnn_ms=20, lf_gain=0.7, v=0.85, icp_mmhg=8)
    changed = replace(usual, d=0.7, sdnn_ms=35, lf_gain=3, u=0.06, icp_mmhg=28)
    return Scenario(
        "Drift.", usual, changed, drifting_course(2 * seed), None if tied else drifting_course(2 * seed + 1)
    )


def with_echo(beats_s, lag=20):
    """Add an echo of each interval `lag` beats later. Only an AR order of many times `lag` can remove it."""
    rr_s = np.diff(beats_s)
    return np.cumsum(rr_s.mean() + lfilter([1, *[0] * (lag - 1), 0.8], [1], rr_s - rr_s.mean()))


def study_rows(study, name):
    """Return the rows of a study's table as dicts."""
    (table,) = (table for table in study.tables if table.name == name)
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def study_patient(name, patient, **options):
    """Run a study without drawing its figures."""
    return run_study(name, patient, StudyOptions(**options), theme=None)


def has_finding(study, table="tests", **cells):
    """Whether some test, among those with these cells, is significant. Fails if none could be made."""
    tests = [row for row in study_rows(study, table) if row["p"] is not None and cells.items() <= row.items()]
    assert tests, study.notes
    return any(row["significant"] for row in tests)
