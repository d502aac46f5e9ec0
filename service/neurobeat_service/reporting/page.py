"""Puts the report together. Its script draws the trends and lists the alerts, in the dashboard's own words."""

import json
from collections.abc import Sequence
from dataclasses import fields
from html import escape
from importlib.metadata import version
from string import Template

from neurobeat_models import DEFAULTS
from neurobeat_service.dashboard.assets import STATIC, chart_script, chart_style
from neurobeat_service.dashboard.offline import beside, offline_page
from neurobeat_service.reporting import sections
from neurobeat_service.reporting.chart_data import chart_data
from neurobeat_service.reporting.course import Course, Lines
from neurobeat_service.studies.findings import Study
from neurobeat_service.studies.markup import studies_html
from neurobeat_service.times import duration, to_datetime, zone_named
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US


def report_page(title: str, course: Course, studies: Sequence[Study], timezone: str | None) -> bytes:
    body = Template(beside("report.html")).substitute(
        simulated='<p class="simulated">Simulated data</p>' * course.simulated,
        about=_definitions([*_span(course, timezone), *course.about]),
        studies_link='<a href="#studies">Studies</a>' * bool(studies),
        cards=sections.cards(course),
        excursions=sections.excursions(course),
        notes="".join(f"<p>{escape(note)}</p>" for note in course.notes),
        heart=sections.heart_quality(course),
        channels=sections.channel_rows(course),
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
