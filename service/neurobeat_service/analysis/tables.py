"""The four CSV tables."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurobeat_service.analysis.run import Analysis
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.fitting import MEASURES
from neurobeat_streaming.core.heart import STATUSES, Beats
from neurobeat_streaming.readers import Recording

_ALERT_FIELDS = ("kind", "priority", "channel", "value", "threshold", "duration_s", "message")
_ALERT_MOMENTS = ("onset", "escalated", "confirmed", "ended")


@dataclass(frozen=True)
class Table:
    """Every row starts with its time, where the recording has a clock, and the seconds since the start."""

    writer: Any
    recording: Recording

    def add(self, times_us: Any, rows: Iterable[Sequence[object]]) -> None:
        times_us = np.asarray(times_us, np.int64)
        elapsed_s = ((times_us - self.recording.start_us) / SECOND_US).tolist()
        if self.recording.has_clock:
            times = np.datetime_as_string(times_us.astype("datetime64[us]"), timezone="UTC").tolist()
        else:
            times = [None] * len(elapsed_s)
        self.writer.writerows((time, elapsed, *row) for time, elapsed, row in zip(times, elapsed_s, rows, strict=True))

    def add_beats(self, beats: Beats) -> None:
        rr_ms = [None if math.isnan(rr) else rr for rr in beats.rr_ms.round(3).tolist()]
        self.add(beats.times_us, zip(rr_ms, [STATUSES[code] for code in beats.status.tolist()], strict=True))

    def elapsed_s(self, time_us: int | None) -> float | None:
        return None if time_us is None else (time_us - self.recording.start_us) / SECOND_US


@contextmanager
def open_table(path: Path, recording: Recording, columns: Sequence[str]) -> Iterator[Table]:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "elapsed_s", *columns])
        yield Table(writer, recording)


def write_windows(path: Path, recording: Recording, analysis: Analysis) -> None:
    with open_table(path, recording, ["beats", *MEASURES, "repaired", "reason", "start_s"]) as table:
        rows = (
            [fit.beats, *map(fit.measures.get, MEASURES), fit.repaired, fit.reason, table.elapsed_s(fit.start_us)]
            for fit in analysis.windows
        )
        table.add([fit.end_us for fit in analysis.windows], rows)


def write_trends(path: Path, recording: Recording, analysis: Analysis) -> None:
    trends = analysis.trends
    with open_table(path, recording, trends.channels) as table:
        table.add(
            trends.times_us, ([None if math.isnan(value) else value for value in row.tolist()] for row in trends.values)
        )


def write_alerts(path: Path, recording: Recording, analysis: Analysis) -> None:
    with open_table(path, recording, [*_ALERT_FIELDS, *(f"{name}_s" for name in _ALERT_MOMENTS)]) as table:
        rows = (
            [getattr(alert, name) for name in _ALERT_FIELDS]
            + [table.elapsed_s(getattr(alert, f"{name}_us")) for name in _ALERT_MOMENTS]
            for alert in analysis.alerts
        )
        table.add([alert.raised_us for alert in analysis.alerts], rows)
