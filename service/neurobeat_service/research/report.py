"""The HTML report of a recording or a stay, and its summary for the terminal.

The page's script draws the trends and lists the alerts, with the same code and labels as the dashboard.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from html import escape
from importlib.metadata import version
from statistics import median
from string import Template

import numpy as np

from neurobeat_models import DEFAULTS
from neurobeat_service.dashboard.assets import STATIC, chart_script, chart_style, offline_page, read_asset
from neurobeat_service.research.output import Study, studies_html
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.windows import count_outcomes, measure_values, valid_windows, why_none_valid
from neurobeat_service.store.rows import AlertRow
from neurobeat_service.times import format_duration, parse_timezone, to_datetime
from neurobeat_service.trend_table import TrendTable, nan_to_none
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import CHANNELS, CHARTED_CHANNELS
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.handover import Excursion, Handover, summarise_handover
from neurobeat_streaming.core.heart import HeartStatus
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US
from neurobeat_streaming.core.window_fit import CHARTED_MEASURES, MEASURE_DISPLAYS, SUMMARISED_MEASURES

LabelledLines = list[tuple[str, str]]  # Pairs of a label and its text.

_DISPLAYS = {name: channel.display for name, channel in CHANNELS.items()} | MEASURE_DISPLAYS

# Two weeks of data fit without thinning, at up to 120 beats a minute.
_MAX_TREND_ROWS = 125_000
_MAX_WINDOW_ROWS = 40_000
_MAX_DRAWN_ROWS = 10_000
_MAX_LISTED = 1000  # Of alerts, and of events.
_MIN_SHOWN_GRADE_S = 0.5


@dataclass(frozen=True)
class ReportData:
    """The contents of a report, in the same form for a recording and a stay."""

    about: LabelledLines  # Says where the data comes from.
    patient: PatientData
    duration_us: int
    simulated: bool
    alerts: Sequence[Alert | AlertRow]
    thresholds: Thresholds
    beat_counts: Counter[str]  # By status.
    status: HeartStatus
    # Only a recording has the next two.
    seconds_by_grade: Mapping[str, float] = field(default_factory=dict)  # The time of ECG in each quality grade.
    notes: Sequence[str] = ()  # What the reader of the files assumed.

    @cached_property
    def means(self) -> dict[str, Floats]:
        """The 10 s means of each channel that has any."""
        return {name: values for name, values in self.patient.means.values_by_channel().items() if len(values)}

    @cached_property
    def handover(self) -> Handover:
        """The handover summary over the whole duration."""
        return summarise_handover(self.duration_us / SECOND_US, self.means, [], [], self.thresholds)

    def headline_values(self) -> dict[str, list[float]]:
        """Return the values of each headline measure in the valid windows, if it has any."""
        windows = valid_windows(self.patient.windows)
        known = {
            name: [value for value in measure_values(windows, name) if value is not None]
            for name in SUMMARISED_MEASURES
        }
        return {name: values for name, values in known.items() if values}

    def why_none_valid(self) -> str:
        """Explain why there is no valid window."""
        if self.patient.windows:
            return why_none_valid(self.patient.windows)
        if self.status.state not in ("ok", "collecting", "missing"):
            return self.status.message
        if not self.beat_counts.total():
            return "No beats were found. They come from an ECG or an RR list."
        return f"A window needs an unbroken run of {self.patient.heart.shortest_window_beats} beats."

    def quality_lines(self) -> LabelledLines:
        """Summarise the quality of the signal, the beats and the windows."""
        if self.patient.windows:
            windows = _format_counts(count_outcomes(self.patient.windows))
        else:
            windows = f"none. {self.why_none_valid()}"
        signal = _format_signal_quality(self.seconds_by_grade)
        return _non_empty_lines(Signal=signal, Beats=_format_counts(self.beat_counts), Windows=windows)

    def finding_lines(self) -> LabelledLines:
        """Summarise the window measures, the pressures and the alerts."""
        clinical = Counter(alert.kind for alert in self.alerts if alert.priority != "technical")
        technical = Counter(alert.kind for alert in self.alerts if alert.priority == "technical")
        medians = ", ".join(f"{_label(name)} {median(values):.2f}" for name, values in self.headline_values().items())
        return _non_empty_lines(
            Medians=f"{medians}, over the valid windows" if medians else "",
            Pressures=_format_pressures(self.handover),
            Alerts=_format_counts(clinical),
            Technical=_format_counts(technical) if technical else "",
        )


def render_report(title: str, data: ReportData, studies: Sequence[Study], timezone: str | None) -> bytes:
    """Render a report as one HTML file that works offline."""
    chart_json = json.dumps(_chart_data(data, timezone), separators=(",", ":"))
    body = Template(read_asset("report.html")).substitute(
        simulated='<p class="simulated">Simulated data</p>' if data.simulated else "",
        about=_definitions_html([*_time_lines(data, timezone), *data.about]),
        studies_link='<a href="#studies">Studies</a>' if studies else "",
        cards=_cards_html(data),
        excursions=_excursions_html(data),
        notes="".join(f"<p>{escape(note)}</p>" for note in data.notes),
        heart=_heart_quality_html(data),
        channels=_channel_rows_html(data),
        studies=studies_html(studies),
        settings=_definitions_html(_method_lines(data)),
        thresholds=_definitions_html(_threshold_lines(data.thresholds)),
        # The JSON is inside a script element, which "<" could close.
        data=chart_json.replace("<", "\\u003c"),
    )
    style = chart_style() + read_asset("report-cards.css") + read_asset("report.css")
    script = chart_script(STATIC.with_name("report.js"))
    return offline_page(title, body, style=style, script=script).encode(errors="replace")


# Text


def _label(name: str) -> str:
    return _DISPLAYS[name].label if name in _DISPLAYS else name


def _format_condition(excursion: Excursion) -> str:
    return f"{_label(excursion.channel)} {excursion.comparison} {excursion.threshold:g}"


def _format_pressures(handover: Handover) -> str:
    parts = [
        f"{_format_condition(excursion)} for {format_duration(excursion.duration_s)}"
        for excursion in handover.excursions
        if excursion.duration_s
    ]
    if handover.icp_dose is not None:
        usable = handover.channels["icp"].usable
        parts.append(f"ICP dose {handover.icp_dose:.1f} mmHg·h, with {usable:.0%} of ICP usable")
    return "; ".join(parts)


def _format_signal_quality(seconds_by_grade: Mapping[str, float]) -> str:
    total_s = sum(seconds_by_grade.values())
    if not total_s:
        return ""
    usable = f"{seconds_by_grade.get('good', 0) / total_s:.1%} usable"
    unusable = [
        f"{format_duration(seconds)} {grade}"
        for grade, seconds in seconds_by_grade.items()
        if grade != "good" and seconds >= _MIN_SHOWN_GRADE_S
    ]
    return f"{usable} ({', '.join(unusable)})" if unusable else usable


def _format_counts(counts: Counter[str]) -> str:
    """Format a total with its parts: `12 (10 valid, 2 invalid)`."""
    if not counts.total():
        return "none"
    parts = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common() if count)
    return f"{counts.total():,} ({parts})"


def _format_fixed(value: float, digits: int) -> str:
    return f"{value:z.{digits}f}".replace("-", "\N{MINUS SIGN}")


def _non_empty_lines(**texts: str) -> LabelledLines:
    return [(label, text) for label, text in texts.items() if text]


def _time_lines(data: ReportData, timezone: str | None) -> LabelledLines:
    length = ("Length", format_duration(data.duration_us / SECOND_US))
    if not data.patient.has_clock:
        return [length, ("Times", "Counted from the start, because there is no clock")]
    zone = parse_timezone(timezone)

    def local_time(time_us: int) -> str:
        moment = to_datetime(time_us).astimezone(zone)
        return f"{moment.day} {moment:%b %Y, %H:%M}"

    start_us = data.patient.start_us
    end_us = start_us + data.duration_us
    return [("From", local_time(start_us)), ("To", local_time(end_us)), ("Time zone", str(zone)), length]


def _method_lines(data: ReportData) -> LabelledLines:
    heart = data.patient.heart
    lf_from_hz, hf_from_hz, hf_to_hz = DEFAULTS.bands.edges_hz
    engines = {str(window.measures["engine"]) for window in data.patient.windows if not window.reason}
    windows = (
        f"{heart.shortest_window_beats} to {heart.longest_window_beats} beats, with a new one every {heart.hop_beats} "
        f"beats. A window is fitted if at most {heart.largest_repaired_share:.0%} of its intervals were corrected."
    )
    return [
        ("Version", f"neurobeat {version('neurobeat')}"),
        ("Model", f"ARFIMA(p, d, 0)-GARCH(1, 1), p from {DEFAULTS.orders[0]} to {DEFAULTS.orders[1]}"),
        ("Engine", ", ".join(sorted(engines)) or data.patient.engine),
        ("Windows", windows),
        ("Repair rule", heart.repair_rule),
        ("Bands", f"LF {lf_from_hz} to {hf_from_hz} Hz, HF {hf_from_hz} to {hf_to_hz} Hz"),
    ]


def _threshold_lines(thresholds: Thresholds) -> LabelledLines:
    lines = []
    for setting in fields(thresholds):
        value = getattr(thresholds, setting.name)
        default = "" if value == setting.default else f" (default {setting.default})"
        lines.append((setting.name, f"{value:g}{default}"))
    return lines


# The data for the page's script


def _chart_data(data: ReportData, timezone: str | None) -> dict[str, object]:
    """Collect what the script draws and lists. Its size is bounded, however long the stay is.

    Times are in seconds since 1970, or from the start if there is no clock.
    """
    patient = data.patient
    origin_us = 0 if patient.has_clock else patient.start_us

    def seconds(time_us: int | None) -> float | None:
        return None if time_us is None else (time_us - origin_us) / SECOND_US

    trends = TrendTable.from_series({name: patient.channel(name) for name in CHARTED_CHANNELS})
    columns = [*CHARTED_MEASURES, "valid"]
    measures = [[window.measures.get(name) for name in columns] for window in patient.windows]
    ends_us = np.array([window.end_us for window in patient.windows], np.int64)
    windows = TrendTable(columns, ends_us, np.array(measures, float).reshape(-1, len(columns)))
    reasons = [window.reason for window in patient.windows]
    # If there are too many alerts to list, the technical ones are left out first.
    alerts = sorted(data.alerts, key=lambda alert: alert.priority == "technical")[:_MAX_LISTED]
    alert_counts = Counter((alert.priority, alert.kind) for alert in data.alerts)
    return {
        "zone": (timezone or "UTC") if patient.has_clock else None,
        "span": [seconds(patient.start_us), seconds(patient.start_us + data.duration_us)],
        "trends": _chart_columns(trends, origin_us, _MAX_TREND_ROWS, decimals=2),
        "windows": _chart_columns(windows, origin_us, _MAX_WINDOW_ROWS, decimals=3, reason=reasons),
        "thresholds": asdict(data.thresholds),
        "alerts": [
            {name: getattr(alert, name) for name in ("kind", "priority", "channel", "message")}
            | {"onset": seconds(alert.onset_us), "time": seconds(alert.raised_us), "ended_at": seconds(alert.ended_us)}
            for alert in alerts
        ],
        "events": [
            {"time": seconds(event.start_us), "kind": event.kind, "note": event.note}
            for event in patient.events[:_MAX_LISTED]
        ],
        "alert_counts": [
            {"priority": priority, "kind": kind, "count": count}
            for (priority, kind), count in alert_counts.most_common()
        ],
        "totals": {"alerts": len(data.alerts), "events": len(patient.events)},
    }


def _chart_columns(
    table: TrendTable, origin_us: int, max_rows: int, decimals: int, **text_columns: Sequence[object]
) -> dict[str, object]:
    """Encode a table as columns. `peaks` lists the rows to draw until the user has zoomed in enough to draw all."""
    rows, bucket_s = _thin_to_peaks(table, max_rows)
    kept = TrendTable(table.channels, table.times_us[rows], table.values[rows])
    peak_rows, peak_bucket_s = _thin_to_peaks(kept, _MAX_DRAWN_ROWS)
    rounded = {
        name: nan_to_none(values.round(decimals)) for name, values in zip(kept.channels, kept.values.T, strict=True)
    }
    columns = rounded | {name: [cells[row] for row in rows] for name, cells in text_columns.items()}
    times_s = (kept.times_us - origin_us + SECOND_US // 2) // SECOND_US
    return {
        "steps_s": np.diff(times_s, prepend=0).tolist(),
        "columns": {name: cells for name, cells in columns.items() if cells.count(None) < len(cells)},
        "stretch_s": bucket_s,
        "peaks": {"rows": peak_rows, "stretch_s": peak_bucket_s, "above": _MAX_DRAWN_ROWS} if peak_bucket_s else None,
    }


def _thin_to_peaks(table: TrendTable, max_rows: int) -> tuple[list[int], float]:
    """Return the rows to keep, and the seconds that each peak stands for, which is 0 if all rows are kept."""
    if len(table.times_us) <= max_rows:
        return list(range(len(table.times_us))), 0
    span_s = float(table.times_us[-1] - table.times_us[0]) / SECOND_US
    buckets = max_rows // (2 * len(table.channels))
    return table.peak_rows(max_rows), span_s / buckets


# HTML


def _cards_html(data: ReportData) -> str:
    mean_cards = []
    for name in CHARTED_CHANNELS:
        if name in data.means:
            means = data.means[name]
            mean_cards.append(_card_html(name, means.mean(), means.min(), means.max()))
    median_cards = []
    for name, values in data.headline_values().items():
        q1, q2, q3 = np.percentile(values, [25, 50, 75])
        median_cards.append(_card_html(name, q2, q1, q3))
    groups = {"Mean and range of the 10 s means": mean_cards, "Median and quartiles of the valid windows": median_cards}
    html = "".join(f"<div><p>{title}</p><ul>{''.join(cards)}</ul></div>" for title, cards in groups.items() if cards)
    note = "" if median_cards else f"<p>There is no d, u+v, LFn or HFn. {escape(data.why_none_valid())}</p>"
    return f'<div class="cards">{html}</div>{note}'


def _card_html(name: str, value: float, low: float, high: float) -> str:
    display = _DISPLAYS[name]
    digits = display.digits
    heading = f"{display.label} <small>{display.unit or ''}</small>"
    value_range = f"{_format_fixed(low, digits)} to {_format_fixed(high, digits)}"
    return f"<li>{heading}<b>{_format_fixed(value, digits)}</b><small>{value_range}</small></li>"


def _excursions_html(data: ReportData) -> str:
    rows = []
    for excursion in data.handover.excursions:
        share = excursion.duration_s / EPOCH_S / len(data.means[excursion.channel])
        rows.append(
            _row_html(_format_condition(excursion), [format_duration(excursion.duration_s), _share_html(share)])
        )
    note = "Each percentage is a share of the time in which that channel has a value."
    if data.handover.icp_dose is not None:
        note += f" The ICP dose, which is the area above 22 mmHg, is <b>{data.handover.icp_dose:.1f} mmHg·h</b>."
    return _box_html("Time past the thresholds", rows, note) if rows else ""


def _heart_quality_html(data: ReportData) -> str:
    grades = {grade: seconds for grade, seconds in data.seconds_by_grade.items() if seconds >= _MIN_SHOWN_GRADE_S}
    beat_counts = {status: count for status, count in data.beat_counts.items() if count > 0}
    boxes = [_breakdown_html("Heart signal", grades, format_duration)] if grades else []
    for title, counts in (("Windows", count_outcomes(data.patient.windows)), ("Beats", beat_counts)):
        if counts:
            boxes.append(_breakdown_html(title, counts, "{:,}".format))
    return "".join(boxes)


def _channel_rows_html(data: ReportData) -> str:
    rows = []
    for name, values in data.means.items():
        if name == "icp_dose":  # The range of a running total means nothing.
            continue
        coverage = min(len(values) * EPOCH_US / max(data.duration_us, 1), 1)
        statistics = [_format_fixed(value, 2) for value in (values.min(), values.mean(), values.max())]
        rows.append(_row_html(_label(name), [trend_unit(name) or "", *statistics, _share_html(coverage)]))
    return "".join(rows) or '<tr><td colspan="6">No channel has a value.</td></tr>'


def _breakdown_html(title: str, amounts: Mapping[str, float], format_amount: Callable[[float], str]) -> str:
    """Render a total and its parts, largest first."""
    total = sum(amounts.values())
    rows = [
        _row_html(kind.replace("_", " ").capitalize(), [format_amount(amount), _share_html(amount / total)])
        for kind, amount in Counter(amounts).most_common()
    ]
    return _box_html(f"{title}: {format_amount(total)}", rows)


def _box_html(title: str, rows: list[str], note_html: str = "") -> str:
    table = f"<table>{''.join(rows)}</table>" if rows else ""
    note = f"<p>{note_html}</p>" if note_html else ""
    return f'<div class="box"><h3>{title}</h3>{table}{note}</div>'


def _row_html(heading: str, cells_html: Iterable[str]) -> str:
    cells = "".join(f"<td>{cell}</td>" for cell in cells_html)
    return f'<tr><th scope="row">{escape(heading)}</th>{cells}</tr>'


def _share_html(share: float) -> str:
    """Render a percentage with a bar. It is shown as 0% or 100% only if it is exactly that."""
    if 0 < share < 0.001:
        text = "&lt;0.1%"
    elif 0.999 < share < 1:
        text = "&gt;99.9%"
    else:
        text = f"{share:.1%}"
    return f'{text}<span class="bar" style="--share: {share:.1%}"></span>'


def _definitions_html(lines: LabelledLines) -> str:
    return "".join(f"<div><dt>{escape(label)}</dt><dd>{escape(text)}</dd></div>" for label, text in lines)
