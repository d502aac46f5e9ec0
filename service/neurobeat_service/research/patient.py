"""What every study is given: one patient, from a recording or from the store.

A stored stay as the subject of studies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from neurobeat_service.research.events import Event
from neurobeat_service.research.output import Row
from neurobeat_service.store import series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.events import events_in
from neurobeat_service.times import duration, to_iso
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.heart import STATUSES, Beats, HeartSettings
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.core.window_fit import WindowFit


@dataclass(frozen=True)
class PatientData:
    """`beats(start_us, end_us)` reads those of a span, ends included. Windows and events are in time order."""

    start_us: int
    has_clock: bool
    beats: Callable[[int, int], Beats]
    means: TrendTable
    windows: Sequence[WindowFit]
    events: Sequence[Event]
    heart: HeartSettings
    engine: str

    @property
    def end_us(self) -> int:
        """Where the data ends."""
        ends_us = [*self.means.times_us[-1:].tolist(), *(window.end_us for window in self.windows[-1:])]
        return max([self.start_us, *ends_us])

    def channel(self, name: str, start_us: int = -(2**62), end_us: int = 2**62) -> tuple[Times, Floats]:
        """The 10 s means that end within a span, after its start, each with the time of its end."""
        if name not in self.means.channels:
            return np.empty(0, np.int64), np.empty(0)
        rows = slice(*np.searchsorted(self.means.times_us, [start_us, end_us], "right"))
        values = self.means.values[rows, self.means.channels.index(name)]
        return self.means.times_us[rows][~np.isnan(values)], values[~np.isnan(values)]

    def mean(self, name: str, start_us: int, end_us: int) -> float | None:
        """None unless the channel covers half of the span."""
        values = self.channel(name, start_us, end_us)[1]
        return float(values.mean()) if 2 * len(values) * EPOCH_US >= max(end_us - start_us, 1) else None

    def surrounds(self, event: Event) -> bool:
        return self.start_us < event.start_us and event.end_us < self.end_us

    def elapsed_s(self, time_us: int) -> float:
        return (time_us - self.start_us) / SECOND_US

    def span(self, start_us: int, end_us: int) -> Row:
        """The cells that place a row in time."""
        time = to_iso(start_us) if self.has_clock else None
        return {"time": time, "elapsed_s": self.elapsed_s(start_us), "duration_s": (end_us - start_us) / SECOND_US}

    def spoken(self, time_us: int) -> str:
        if self.has_clock:
            return to_iso(time_us // SECOND_US * SECOND_US)
        return duration(abs(self.elapsed_s(time_us))) + (" before the start" if time_us < self.start_us else "")


_CODES = {status: code for code, status in enumerate(STATUSES)}
_FIT_FIELDS = [field.name for field in fields(WindowFit)]


def patient_data_of_stay(
    database: Database, stay_id: str, repair_rule: str = "pattern", engine: str = "numba"
) -> PatientData:
    """Raises LookupError if there is no such stay. Beats stay in the store until a study asks for some."""
    whole = series.Span()
    with database.reading() as connection:
        if (stay := stays.get(connection, stay_id)) is None:
            raise LookupError(f"There is no stay {stay_id}.")
        means, windows = series.trends_in(connection, stay_id, whole), series.windows_in(connection, stay_id, whole)
        events = events_in(connection, stay_id, whole)
    return PatientData(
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
