"""A stored stay as the subject of studies."""

from dataclasses import fields
from functools import partial

import numpy as np

from neurobeat_service.store import series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.studies.events import Event
from neurobeat_service.studies.subject import Subject
from neurobeat_streaming.core.fitting import WindowFit
from neurobeat_streaming.core.heart import STATUSES, Beats, HeartSettings

_CODES = {status: code for code, status in enumerate(STATUSES)}
_FIT_FIELDS = [field.name for field in fields(WindowFit)]


def subject_of_stay(database: Database, stay_id: str, repair_rule: str = "pattern", engine: str = "numba") -> Subject:
    """Raises LookupError if there is no such stay. Beats stay in the store until a study asks for some."""
    whole = series.Span()
    with database.reading() as connection:
        if (stay := stays.get(connection, stay_id)) is None:
            raise LookupError(f"There is no stay {stay_id}.")
        means, windows = series.trends_in(connection, stay_id, whole), series.windows_in(connection, stay_id, whole)
        events = events_in(connection, stay_id, whole)
    return Subject(
        start_us=stay.start_us,
        has_clock=True,
        beats=partial(_beats, database, stay_id),
        means=means,
        windows=[WindowFit(*(getattr(row, name) for name in _FIT_FIELDS)) for row in windows],
        events=[Event(row.id, row.kind, row.time_us, row.time_us, row.note) for row in events],
        heart=HeartSettings(repair_rule=repair_rule),
        engine=engine,
    )


def _beats(database: Database, stay_id: str, start_us: int, end_us: int) -> Beats:
    with database.reading() as connection:
        rows = series.beats_in(connection, stay_id, series.Span(start_us, end_us))
    return Beats(
        np.array([row.time_us for row in rows], np.int64),
        np.array([row.rr_ms for row in rows], np.float64),
        np.array([_CODES[row.status] for row in rows], np.uint8),
        np.array([row.modelled_ms for row in rows], np.float64),
    )
