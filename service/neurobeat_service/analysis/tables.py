"""The four CSV tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from neurobeat_service.analysis.run import Analysis
from neurobeat_service.exporting import columns
from neurobeat_service.exporting.columns import COLUMNS, Columns, Rows
from neurobeat_service.thinning import TrendTable
from neurobeat_streaming.core.heart import STATUSES, Beats
from neurobeat_streaming.readers import Recording


@dataclass(frozen=True)
class Table:
    file: TextIO
    recording: Recording
    columns: Columns

    def add(self, rows: Rows) -> None:
        start_us, has_clock = self.recording.start_us, self.recording.has_clock
        self.file.write(columns.csv_lines(self.columns, rows, start_us, has_clock=has_clock))

    def add_beats(self, beats: Beats) -> None:
        self.add(columns.beat_rows(beats.times_us, beats.rr_ms, [STATUSES[code] for code in beats.status.tolist()]))


@contextmanager
def open_table(path: Path, recording: Recording, names: Sequence[str] | Columns = COLUMNS["beats"]) -> Iterator[Table]:
    """Columns that are only named hold no text of a user's."""
    kinds: Columns = names if isinstance(names, dict) else dict.fromkeys(names, float)
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write(columns.csv_heading(kinds))
        yield Table(file, recording, kinds)


def write_windows(path: Path, recording: Recording, analysis: Analysis) -> None:
    with open_table(path, recording, COLUMNS["windows"]) as table:
        for first in range(0, len(analysis.windows), columns.ROWS_AT_ONCE):
            table.add(columns.window_rows(analysis.windows[first : first + columns.ROWS_AT_ONCE], recording.start_us))


def write_trends(path: Path, recording: Recording, analysis: Analysis) -> None:
    trends = analysis.trends
    with open_table(path, recording, trends.channels) as table:
        for first in range(0, len(trends.times_us), columns.ROWS_AT_ONCE):
            piece = slice(first, first + columns.ROWS_AT_ONCE)
            table.add(columns.trend_rows(TrendTable(trends.channels, trends.times_us[piece], trends.values[piece])))


def write_alerts(path: Path, recording: Recording, analysis: Analysis) -> None:
    with open_table(path, recording, COLUMNS["alerts"]) as table:
        table.add(columns.alert_rows(analysis.alerts, recording.start_us))
