"""A stored stay as the input of studies and reports. The offline commands do not import this, nor SQLAlchemy."""

from collections import Counter
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from neurobeat_service.export.queries import read_stay_alerts
from neurobeat_service.research.events import MarkedEvent
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.report import ReportData, render_report
from neurobeat_service.research.studies.registry import run_studies
from neurobeat_service.settings import Settings
from neurobeat_service.store import points, series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.store.points import Span
from neurobeat_service.store.rows import StayRow
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.heart import STATUSES, Beats, HeartSettings, HeartStatus
from neurobeat_streaming.core.window_fit import WindowFit

_STATUS_CODES = {status: code for code, status in enumerate(STATUSES)}
_FIT_FIELDS = [field.name for field in fields(WindowFit)]


def load_patient_data(
    database: Database, stay_id: str, repair_rule: str = "pattern", engine: str = "numba"
) -> PatientData:
    """Load a stored stay. Raises LookupError if there is no such stay.

    Beats stay in the store until a study asks for them.
    """
    whole_stay = Span()
    with database.reading() as connection:
        stay = stays.get(connection, stay_id)
        if stay is None:
            raise LookupError(f"There is no stay {stay_id}.")
        means = series.trends_in(connection, stay_id, whole_stay)
        windows = series.windows_in(connection, stay_id, whole_stay)
        events = events_in(connection, stay_id, whole_stay)
    return PatientData(
        start_us=stay.start_us,
        has_clock=True,
        read_beats=partial(read_stored_beats, database, stay_id),
        means=means,
        windows=[WindowFit(*(getattr(row, name) for name in _FIT_FIELDS)) for row in windows],
        events=[MarkedEvent(row.id, row.kind, row.time_us, row.time_us, row.note) for row in events],
        heart=HeartSettings(repair_rule=repair_rule),
        engine=engine,
    )


def read_stored_beats(database: Database, stay_id: str, start_us: int, end_us: int) -> Beats:
    """Read a stay's beats in a span as arrays."""
    with database.reading() as connection:
        rows = series.beats_in(connection, stay_id, Span(start_us, end_us))
    return Beats(
        np.array([row.time_us for row in rows], np.int64),
        np.array([row.rr_ms for row in rows], np.float64),
        np.array([_STATUS_CODES[row.status] for row in rows], np.uint8),
        np.array([row.modelled_ms for row in rows], np.float64),
    )


def render_stay_report(database: Database, stay: StayRow, settings: Settings) -> bytes | None:
    """Render the report of a stored stay, with all studies. Returns None if the stay has been erased."""
    try:
        patient = load_patient_data(database, stay.id, settings.repair_rule, settings.engine)
    except LookupError:
        return None
    with database.reading() as connection:
        alerts = read_stay_alerts(connection, stay.id)
        status_counts = Counter(points.read(connection, stay.id, series.BEATS, Span()).flags.tolist())
    thresholds: dict[str, Any] = stay.thresholds  # Some fields are whole numbers.
    data = ReportData(
        about=[("Stay", stay.id), ("State", "Not ended" if stay.ended_us is None else "Ended")],
        patient=patient,
        duration_us=max(patient.end_us, stay.latest_us or stay.start_us) - stay.start_us,
        simulated=stay.simulated,
        alerts=alerts,
        thresholds=Thresholds(**thresholds),
        beat_counts=Counter({STATUSES[code]: count for code, count in status_counts.items()}),
        status=HeartStatus(stay.hrv_state or "missing", stay.hrv_message or ""),
    )
    title = f"Bed {stay.bed}, {stay.label}" if stay.label else f"Bed {stay.bed}"
    return render_report(title, data, run_studies(patient), settings.timezone)
