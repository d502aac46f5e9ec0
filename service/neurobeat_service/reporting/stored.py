"""The report of a stay."""

from collections import Counter
from typing import Any

from neurobeat_service.exporting.pieces import alerts_of
from neurobeat_service.reporting.course import Course
from neurobeat_service.reporting.page import report_page
from neurobeat_service.settings import Settings
from neurobeat_service.store import points, series
from neurobeat_service.store.database import Database
from neurobeat_service.studies.catalogue import run_studies
from neurobeat_service.studies.stored import subject_of_stay
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.heart import STATUSES, HeartStatus


def report_of_stay(database: Database, stay: Any, settings: Settings) -> bytes | None:
    try:
        subject = subject_of_stay(database, stay.id, settings.repair_rule, settings.engine)
    except LookupError:
        return None
    with database.reading() as connection:
        alerts = alerts_of(connection, stay.id)
        statuses = Counter(points.read(connection, stay.id, series.BEATS, series.Span()).flags.tolist())
    duration_us = max(subject.end_us, stay.latest_us or stay.start_us) - stay.start_us
    course = Course(
        about=[("Stay", stay.id), ("State", "Not ended" if stay.ended_us is None else "Ended")],
        subject=subject,
        duration_us=duration_us,
        simulated=stay.simulated,
        alerts=alerts,
        limits=Thresholds(**stay.thresholds),
        beat_counts=Counter({STATUSES[code]: count for code, count in statuses.items()}),
        status=HeartStatus(stay.hrv_state or "missing", stay.hrv_message or ""),
    )
    title = f"Bed {stay.bed}" + (f", {stay.label}" if stay.label else "")
    return report_page(title, course, run_studies(subject), settings.timezone)
