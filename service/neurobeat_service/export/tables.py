"""The result tables of `analyze` and of exports: their columns, their rows and their CSV form.

`analyze` imports this module, so it must not import SQLAlchemy. The queries of an export are in `queries`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_models import Measures
from neurobeat_service.files import csv_text
from neurobeat_service.store.rows import AlertRow, EventRow, WindowRow
from neurobeat_service.trend_table import TrendTable, nan_to_none
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.channels import CHANNELS
from neurobeat_streaming.core.chunks import SECOND_US, Floats, Times
from neurobeat_streaming.core.window_fit import MEASURES, WindowFit

# The Python type of each column, by name and in order.
ColumnTypes = dict[str, type]

ROWS_PER_BATCH = 2000


_ALERT_FIELDS: ColumnTypes = {
    "kind": str,
    "priority": str,
    "channel": str,
    "value": float,
    "threshold": float,
    "duration_s": int,
    "message": str,
}
# An alert's field `onset_us` becomes the column `onset_s`, in seconds from the start, and so on.
_ALERT_TIMES = ("onset", "escalated", "confirmed", "ended")

# The columns that follow `time` and `elapsed_s` in each table. The trends are not here: their columns are the channels.
COLUMNS: dict[str, ColumnTypes] = {
    "beats": {"rr_ms": float, "status": str},
    "windows": {"beats": int, **get_type_hints(Measures), "repaired": int, "reason": str, "start_s": float},
    "alerts": _ALERT_FIELDS | {f"{name}_s": float for name in _ALERT_TIMES},
    "events": {"kind": str, "note": str, "marked_by": str},
}


@dataclass(frozen=True)
class TableRows:
    """A batch of a table's rows, stored by column."""

    times_us: Times
    cells: Sequence[Sequence[object]]  # The cells of each column, with None where a value is missing.

    def elapsed_s(self, start_us: int) -> Floats:
        """Return the time of each row, in seconds since `start_us`."""
        return (self.times_us - start_us) / SECOND_US


def channel_order(present: Iterable[str], *extra: str) -> list[str]:
    """Order the columns of trends: the usual channels, then `extra`, then any other channels by name.

    The usual channels are included even if they have no data, so that a site's tools find each column in its place.
    """
    return list(dict.fromkeys([*CHANNELS, *extra, *sorted(present)]))


def beat_rows(times_us: ArrayLike, rr_ms: Floats | Sequence[float | None], statuses: list[str]) -> TableRows:
    """Build rows of the table of beats. The RR intervals are rounded to 1 µs."""
    rounded_ms = np.asarray(rr_ms, np.float64).round(3)
    return _make_rows(times_us, [nan_to_none(rounded_ms), statuses])


def window_rows(windows: Sequence[WindowFit | WindowRow], start_us: int) -> TableRows:
    """Build rows of the table of windows. A row's time is the end of its window."""
    beats, repaired, reasons = _attribute_columns(windows, ("beats", "repaired", "reason"))
    measures = [[window.measures.get(name) for window in windows] for name in MEASURES]
    starts_s = _elapsed_column(windows, "start_us", start_us)
    return _make_rows([window.end_us for window in windows], [beats, *measures, repaired, reasons, starts_s])


def trend_rows(trends: TrendTable) -> TableRows:
    """Build rows of the table of trends."""
    return _make_rows(trends.times_us, [nan_to_none(column) for column in trends.values.T])


def alert_rows(alerts: Sequence[Alert | AlertRow], start_us: int) -> TableRows:
    """Build rows of the table of alerts. A row's time is when its alert was raised."""
    fields = _attribute_columns(alerts, _ALERT_FIELDS)
    times_s = [_elapsed_column(alerts, f"{name}_us", start_us) for name in _ALERT_TIMES]
    return _make_rows([alert.raised_us for alert in alerts], [*fields, *times_s])


def event_rows(events: Sequence[EventRow]) -> TableRows:
    """Build rows of the table of events."""
    return _make_rows([event.time_us for event in events], _attribute_columns(events, COLUMNS["events"]))


def csv_header(columns: ColumnTypes) -> str:
    """Format the header line of a CSV table."""
    return csv_text([["time", "elapsed_s", *columns]])


def csv_lines(columns: ColumnTypes, rows: TableRows, start_us: int, *, has_clock: bool = True) -> str:
    """Format rows as CSV. If the recording has no real dates and times, the column `time` is empty."""
    if has_clock:
        times = np.datetime_as_string(rows.times_us.astype("datetime64[us]"), timezone="UTC").tolist()
    else:
        times = [""] * len(rows.times_us)
    elapsed = map(str, rows.elapsed_s(start_us).tolist())
    # Only text can need quotes, so the other columns skip the csv module, which would check every digit.
    formatted = [
        _format_text_column(cells) if column_type is str else _format_number_column(cells)
        for column_type, cells in zip(columns.values(), rows.cells, strict=True)
    ]
    lines = map(",".join, zip(times, elapsed, *formatted, strict=True))
    return "\n".join([*lines, ""])


def _make_rows(times_us: ArrayLike, cells: Sequence[Sequence[object]]) -> TableRows:
    return TableRows(np.asarray(times_us, np.int64), cells)


def _attribute_columns(items: Sequence[object], names: Iterable[str]) -> list[list[object]]:
    """Make a column from each named attribute of the items."""
    return [[getattr(item, name) for item in items] for name in names]


def _elapsed_column(items: Sequence[object], attribute: str, start_us: int) -> list[float | None]:
    """Make a column of seconds since `start_us`, from an attribute that is a time or None."""
    times_us = [getattr(item, attribute) for item in items]
    return [None if time_us is None else (time_us - start_us) / SECOND_US for time_us in times_us]


def _format_text_column(cells: Sequence[object]) -> list[str]:
    """Quote and escape text cells. Most values repeat, so each distinct value is formatted once."""
    formatted = {cell: csv_text([[cell]]).removesuffix("\n") if cell else "" for cell in set(cells)}
    return [formatted[cell] for cell in cells]


def _format_number_column(cells: Sequence[object]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]
