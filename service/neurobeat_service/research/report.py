"""All that a report tells, alike for a recording and a stay, and its summary in a few lines.

What the report's script draws, of bounded size however long the stay.

The report's cards and tables of numbers, as HTML.

Puts the report together. Its script draws the trends and lists the alerts, in the dashboard's own words.

The report of a stay.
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
from typing import Any

import numpy as np

from neurobeat_models import DEFAULTS
from neurobeat_service.dashboard.assets import STATIC, beside, chart_script, chart_style, offline_page
from neurobeat_service.export.tables import alerts_of
from neurobeat_service.research.output import Study, studies_html
from neurobeat_service.research.patient import PatientData, patient_data_of_stay
from neurobeat_service.research.studies.registry import run_studies
from neurobeat_service.research.windows import fates, valid, why_none_valid
from neurobeat_service.settings import Settings
from neurobeat_service.store import points, series
from neurobeat_service.store.database import Database
from neurobeat_service.times import duration, to_datetime, zone_named
from neurobeat_service.trend_table import TrendTable, numbers
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.handover import Excursion, Handover, summarise_handover
from neurobeat_streaming.core.heart import STATUSES, HeartStatus
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US
from neurobeat_streaming.core.window_fit import CHARTED

Lines = list[tuple[str, str]]

_LABELS = {
    **{"icp": "ICP", "abp": "ABP", "cpp": "CPP", "hr": "HR", "amp": "AMP", "prx": "PRx", "rap": "RAP", "cbf": "CBF"},
    **{"cppopt": "CPPopt", "icp_dose": "ICP dose", "etco2": "EtCO2", "pbto2": "PbtO2"},
    **{"u_plus_v": "u+v", "lfn": "LFn", "hfn": "HFn"},
}
_HEADLINE = ("d", "d_vlf", "u_plus_v", "lfn", "hfn")


@dataclass(frozen=True)
class Course:
    """`about` says what the data is.

    Only a recording has `usage_s`, the seconds of ECG in each grade, and `notes` on what its reading assumed.
    """

    about: Lines
    subject: PatientData
    duration_us: int
    simulated: bool
    alerts: Sequence[Any]
    limits: Thresholds
    beat_counts: Counter[str]
    status: HeartStatus
    usage_s: Mapping[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @cached_property
    def means(self) -> dict[str, Floats]:
        """Of the channels that have any."""
        return {name: values for name, values in self.subject.means.present().items() if len(values)}

    @cached_property
    def handover(self) -> Handover:
        return summarise_handover(self.duration_us / SECOND_US, self.means, [], [], self.limits)

    def valid_measures(self) -> dict[str, list[float]]:
        rows = [window.measures for window in valid(self.subject.windows)]
        values: dict[str, Any] = {name: [row[name] for row in rows if row[name] is not None] for name in _HEADLINE}
        return {name: own for name, own in values.items() if own}

    def window_fates(self) -> Counter[str]:
        return fates(self.subject.windows)

    def why_none_valid(self) -> str:
        if self.subject.windows:
            return why_none_valid(self.subject.windows)
        if self.status.state not in ("ok", "collecting", "missing"):
            return self.status.message
        if not self.beat_counts.total():
            return "No beats were found. They come from an ECG or an RR list."
        return f"A window needs an unbroken run of {self.subject.heart.shortest_window_beats} beats."

    def quality(self) -> Lines:
        windows = _counted(self.window_fates()) if self.subject.windows else f"none. {self.why_none_valid()}"
        return _said(Signal=_signal(self.usage_s), Beats=_counted(self.beat_counts), Windows=windows)

    def findings(self) -> Lines:
        technical = Counter(alert.kind for alert in self.alerts if alert.priority == "technical")
        medians = ", ".join(f"{label(name)} {median(own):.2f}" for name, own in self.valid_measures().items())
        return _said(
            Medians=medians and f"{medians}, over the valid windows",
            Pressures=self._pressures(),
            Alerts=_counted(Counter(alert.kind for alert in self.alerts if alert.priority != "technical")),
            Technical=_counted(technical) if technical else "",
        )

    def _pressures(self) -> str:
        numbers = self.handover
        parts = [f"{condition(item)} for {duration(item.duration_s)}" for item in numbers.excursions if item.duration_s]
        if numbers.icp_dose is not None:
            usable = numbers.channels["icp"].usable
            parts.append(f"ICP dose {numbers.icp_dose:.1f} mmHg·h, with {usable:.0%} of ICP usable")
        return "; ".join(parts)


def label(name: str) -> str:
    return _LABELS.get(name, name)


def condition(excursion: Excursion) -> str:
    return f"{label(excursion.channel)} {excursion.comparison} {excursion.threshold:g}"


def _said(**lines: str) -> Lines:
    return [(name, text) for name, text in lines.items() if text]


def _signal(usage_s: Mapping[str, float]) -> str:
    if not (total_s := sum(usage_s.values())):
        return ""
    poor = [f"{duration(seconds)} {grade}" for grade, seconds in usage_s.items() if grade != "good" and seconds >= 0.5]
    return f"{usage_s.get('good', 0) / total_s:.1%} usable" + (f" ({', '.join(poor)})" if poor else "")


def _counted(counts: Counter[str]) -> str:
    return f"{counts.total():,} ({_kinds(counts)})" if counts.total() else "none"


def _kinds(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common() if count)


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


_CARDED_DIGITS = {"icp": 0, "cpp": 0, "pbto2": 0, "hr": 0, "prx": 2}


def cards(course: Course) -> str:
    means = [
        _card(name, own.mean(), own.min(), own.max(), digits)
        for name, digits in _CARDED_DIGITS.items()
        if (own := course.means.get(name)) is not None
    ]
    quartiles = {name: np.percentile(own, [25, 50, 75]) for name, own in course.valid_measures().items()}
    medians = [_card(name, middle, low, high, 2) for name, (low, middle, high) in quartiles.items()]
    groups = {"Mean and range of the 10 s means": means, "Median and quartiles of the valid windows": medians}
    shown = "".join(f"<div><p>{title}</p><ul>{''.join(own)}</ul></div>" for title, own in groups.items() if own)
    lack = "" if medians else f"<p>There is no d, u+v, LFn or HFn. {escape(course.why_none_valid())}</p>"
    return f'<div class="cards">{shown}</div>{lack}'


def excursions(course: Course) -> str:
    rows = [
        _share_row(
            condition(item), duration(item.duration_s), item.duration_s / EPOCH_S / len(course.means[item.channel])
        )
        for item in course.handover.excursions
    ]
    note = "Shares are of the time that the channel has a value."
    if (dose := course.handover.icp_dose) is not None:
        note += f" The ICP dose, or area above 22 mmHg, is <b>{dose:.1f} mmHg·h</b>."
    return _box("Time past the thresholds", rows, note) if rows else ""


def heart_quality(course: Course) -> str:
    graded_s = {grade: seconds for grade, seconds in course.usage_s.items() if seconds >= 0.5}
    counted = {"Windows": course.window_fates(), "Beats": +course.beat_counts}
    boxes = [_breakdown(title, counts, "{:,}".format) for title, counts in counted.items() if counts]
    return "".join([_breakdown("Heart signal", graded_s, duration) if graded_s else "", *boxes])


def channel_rows(course: Course) -> str:
    rows = []
    for name, values in course.means.items():
        if name != "icp_dose":  # A running total has no range to speak of.
            covered = min(len(values) * EPOCH_US / max(course.duration_us, 1), 1)
            extent = [_number(value, 2) for value in (values.min(), values.mean(), values.max())]
            rows.append(_row(label(name), [trend_unit(name) or "", *extent, _share(covered)]))
    return "".join(rows) or '<tr><td colspan="6">No channel has a value.</td></tr>'


def _card(name: str, middle: float, low: float, high: float, digits: int) -> str:
    heading, extent = (
        f"{label(name)} <small>{trend_unit(name) or ''}</small>",
        f"{_number(low, digits)} to {_number(high, digits)}",
    )
    return f"<li>{heading}<b>{_number(middle, digits)}</b><small>{extent}</small></li>"


def _breakdown(title: str, amounts: Mapping[str, float], written: Callable[[float], str]) -> str:
    total = sum(amounts.values())
    rows = [
        _share_row(kind.replace("_", " ").capitalize(), written(amount), amount / total)
        for kind, amount in Counter(amounts).most_common()
    ]
    return _box(f"{title}: {written(total)}", rows)


def _box(title: str, rows: list[str], note_html: str = "") -> str:
    table = f"<table>{''.join(rows)}</table>" if rows else ""
    return f'<div class="box"><h3>{title}</h3>{table}{note_html and f"<p>{note_html}</p>"}</div>'


def _share_row(name: str, amount: str, share: float) -> str:
    return _row(name, [amount, _share(share)])


def _row(name: str, cells_html: Iterable[str]) -> str:
    return f'<tr><th scope="row">{escape(name)}</th>{"".join(f"<td>{cell}</td>" for cell in cells_html)}</tr>'


def _share(share: float) -> str:
    """Rounding never makes some look like none, or most like all."""
    text = "&lt;0.1%" if 0 < share < 0.001 else "&gt;99.9%" if 0.999 < share < 1 else f"{share:.1%}"
    return f'{text}<span class="bar" style="--share: {share:.1%}"></span>'


def _number(value: float, digits: int) -> str:
    return f"{value:z.{digits}f}".replace("-", "\N{MINUS SIGN}")


def report_page(title: str, course: Course, studies: Sequence[Study], timezone: str | None) -> bytes:
    body = Template(beside("report.html")).substitute(
        simulated='<p class="simulated">Simulated data</p>' * course.simulated,
        about=_definitions([*_span(course, timezone), *course.about]),
        studies_link='<a href="#studies">Studies</a>' * bool(studies),
        cards=cards(course),
        excursions=excursions(course),
        notes="".join(f"<p>{escape(note)}</p>" for note in course.notes),
        heart=heart_quality(course),
        channels=channel_rows(course),
        studies=studies_html(studies),
        settings=_definitions(_method(course)),
        thresholds=_definitions(_thresholds(course.limits)),
        # Inside a script element, "<" could close it.
        data=json.dumps(chart_data(course, timezone), separators=(",", ":")).replace("<", "\\u003c"),
    )
    style = chart_style() + beside("report-cards.css") + beside("report.css")
    script = chart_script(STATIC.with_name("report.js"))
    return offline_page(title, body, style=style, script=script).encode(errors="replace")


def _definitions(lines: Lines) -> str:
    return "".join(f"<div><dt>{escape(label)}</dt><dd>{escape(text)}</dd></div>" for label, text in lines)


def _span(course: Course, timezone: str | None) -> Lines:
    length = ("Length", duration(course.duration_us / SECOND_US))
    if not course.subject.has_clock:
        return [length, ("Times", "From the start: there is no clock")]
    start_us, zone = course.subject.start_us, zone_named(timezone)
    first, last = (to_datetime(time_us).astimezone(zone) for time_us in (start_us, start_us + course.duration_us))
    ends = [(name, f"{moment.day} {moment:%b %Y, %H:%M}") for name, moment in (("From", first), ("To", last))]
    return [*ends, ("Time zone", str(zone)), length]


def _method(course: Course) -> Lines:
    heart, (lf_hz, hf_hz, top_hz) = course.subject.heart, DEFAULTS.bands.edges_hz
    sizes = f"{heart.shortest_window_beats} to {heart.longest_window_beats} beats, every {heart.hop_beats}"
    engines = {str(fit.measures["engine"]) for fit in course.subject.windows if not fit.reason}
    return [
        ("Version", f"neurobeat {version('neurobeat')}"),
        ("Model", f"ARFIMA(p, d, 0)-GARCH(1, 1), p from {DEFAULTS.orders[0]} to {DEFAULTS.orders[1]}"),
        ("Engine", ", ".join(sorted(engines)) or course.subject.engine),
        ("Windows", f"{sizes}; fitted if at most {heart.largest_repaired_share:.0%} of them were repaired"),
        ("Repair rule", heart.repair_rule),
        ("Bands", f"LF {lf_hz} to {hf_hz} Hz, HF {hf_hz} to {top_hz} Hz"),
    ]


def _thresholds(limits: Thresholds) -> Lines:
    values = [(field.name, getattr(limits, field.name), field.default) for field in fields(limits)]
    return [(name, f"{value:g}" + f" (default {usual})" * (value != usual)) for name, value, usual in values]


def report_of_stay(database: Database, stay: Any, settings: Settings) -> bytes | None:
    try:
        subject = patient_data_of_stay(database, stay.id, settings.repair_rule, settings.engine)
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
