"""Puts the report together. Its script draws the trends and lists the alerts, in the dashboard's own words."""

import json
from collections.abc import Sequence
from dataclasses import fields
from html import escape
from importlib.metadata import version
from string import Template

from neurobeat_models import DEFAULTS
from neurobeat_service.dashboard.assets import chart_script, chart_style
from neurobeat_service.dashboard.offline import beside, offline_page
from neurobeat_service.exporting.columns import unit
from neurobeat_service.reporting.chart_data import chart_data
from neurobeat_service.reporting.course import LABELS, Course, Lines
from neurobeat_service.studies.findings import Study
from neurobeat_service.studies.markup import studies_html
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.trends.grid import STEP_US

_CARDED = {"icp": 0, "cpp": 0, "hr": 0, "prx": 2}


def report_page(title: str, course: Course, studies: Sequence[Study], timezone: str | None) -> bytes:
    body = Template(beside("report.html")).substitute(
        simulated='<p class="simulated">Simulated data</p>' * course.simulated,
        cards=_cards(course),
        summary=_definitions(course.about + [line for line in course.findings() if line[0] != "Medians"]),
        quality=_definitions(course.quality()),
        channels=_channels(course),
        studies=studies_html(studies),
        settings=_definitions(_method(course)),
        thresholds=_definitions(_thresholds(course.limits)),
        # Inside a script element, "<" could close it.
        data=json.dumps(chart_data(course, timezone), separators=(",", ":")).replace("<", "\\u003c"),
    )
    style, script = chart_style() + beside("report.css"), f"{chart_script()}\n{{\n{beside('report.js')}}}"
    return offline_page(title, body, style=style, script=script).encode(errors="replace")


def _cards(course: Course) -> str:
    present = course.subject.means.present()
    cards = [
        (name, f"{present[name].mean():z.{digits}f}", ", ".join(filter(None, [unit(name), "mean"])))
        for name, digits in _CARDED.items()
        if len(present.get(name, ()))
    ]
    cards += [(name, f"{value:z.2f}", "median") for name, value in course.medians().items()]
    return "".join(
        f"<li>{LABELS.get(name, name)}<b>{value}</b><small>{note}</small></li>" for name, value, note in cards
    )


def _definitions(lines: Lines) -> str:
    return "".join(f"<div><dt>{escape(label)}</dt><dd>{escape(text)}</dd></div>" for label, text in lines)


def _channels(course: Course) -> str:
    rows = []
    for name, values in course.subject.means.present().items():
        if len(values):
            covered = min(len(values) * STEP_US / max(course.duration_us, 1), 1)
            extent = [f"{value:z.2f}" for value in (values.min(), values.mean(), values.max())]
            cells = "".join(f"<td>{cell}</td>" for cell in (unit(name) or "", f"{covered:.1%}", *extent))
            rows.append(f'<tr><th scope="row">{escape(LABELS.get(name, name))}</th>{cells}</tr>')
    return "".join(rows) or '<tr><td colspan="6">No channel has a value.</td></tr>'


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
