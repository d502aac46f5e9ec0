"""What the report's script draws, of bounded size however long the stay."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from neurobeat_service.reporting.course import Course
from neurobeat_service.thinning import TrendTable, numbers
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.fitting import CHARTED

_CHANNELS = ("icp", "cpp", "prx", "hr", "pbto2")
# Two weeks fit unthinned, at up to 120 beats a minute.
MOST_TRENDS, MOST_WINDOWS = 125_000, 40_000
_DRAWN_AT_ONCE = 10_000
_MOST_LISTED = 1000


def chart_data(course: Course, timezone: str | None) -> dict[str, Any]:
    """Times are in seconds since 1970, or from the start where there is no clock."""
    subject = course.subject
    origin_us = 0 if subject.has_clock else subject.start_us

    def seconds(time_us: int | None) -> float | None:
        return None if time_us is None else (time_us - origin_us) / SECOND_US

    trends = TrendTable.of({name: subject.channel(name) for name in _CHANNELS})
    measures = [[window.measures.get(name) for name in (*CHARTED, "valid")] for window in subject.windows]
    ends_us = np.array([window.end_us for window in subject.windows], np.int64)
    windows = TrendTable([*CHARTED, "valid"], ends_us, np.array(measures, float).reshape(-1, len(CHARTED) + 1))
    # If some must be left out, it is the technical ones first.
    alerts = sorted(course.alerts, key=lambda alert: alert.priority == "technical")[:_MOST_LISTED]
    return {
        "zone": (timezone or "UTC") if subject.has_clock else None,
        "span": [seconds(subject.start_us), seconds(subject.start_us + course.duration_us)],
        "trends": _series(trends, origin_us, MOST_TRENDS, decimals=2),
        "windows": _series(windows, origin_us, MOST_WINDOWS, decimals=3, reason=[w.reason for w in subject.windows]),
        "thresholds": asdict(course.limits),
        "alerts": [
            {name: getattr(alert, name) for name in ("kind", "priority", "channel", "message")}
            | {"onset": seconds(alert.onset_us), "time": seconds(alert.raised_us), "ended_at": seconds(alert.ended_us)}
            for alert in alerts
        ],
        "events": [
            {"time": seconds(event.start_us), "kind": event.kind, "note": event.note}
            for event in subject.events[:_MOST_LISTED]
        ],
        "alert_counts": _alert_counts(course.alerts),
        "totals": {"alerts": len(course.alerts), "events": len(subject.events)},
    }


def _alert_counts(alerts: Sequence[Any]) -> list[dict[str, Any]]:
    counts = Counter((alert.priority, alert.kind) for alert in alerts)
    return [{"priority": priority, "kind": kind, "count": count} for (priority, kind), count in counts.most_common()]


def _series(table: TrendTable, origin_us: int, most: int, decimals: int, **texts: Sequence[object]) -> dict[str, Any]:
    """Columns, and in `peaks` the rows to draw until the zoom is close enough for all."""
    rows, stretch_s = _peaks(table, most)
    kept = TrendTable(table.channels, table.times_us[rows], table.values[rows])
    peaks, peaks_s = _peaks(kept, _DRAWN_AT_ONCE)
    values = {name: numbers(own.round(decimals)) for name, own in zip(kept.channels, kept.values.T, strict=True)}
    columns = values | {name: [cells[row] for row in rows] for name, cells in texts.items()}
    return {
        "steps_s": np.diff((kept.times_us - origin_us + SECOND_US // 2) // SECOND_US, prepend=0).tolist(),
        "columns": {name: cells for name, cells in columns.items() if cells.count(None) < len(cells)},
        "stretch_s": stretch_s,
        "peaks": {"rows": peaks, "stretch_s": peaks_s, "above": _DRAWN_AT_ONCE} if peaks_s else None,
    }


def _peaks(table: TrendTable, most: int) -> tuple[list[int], float]:
    """The rows to keep, and how long a stretch each peak stands for: 0 if all are kept."""
    if len(table.times_us) <= most:
        return list(range(len(table.times_us))), 0
    span_s = float(table.times_us[-1] - table.times_us[0]) / SECOND_US
    return table.peak_rows(most), span_s / (most // (2 * len(table.channels)))
