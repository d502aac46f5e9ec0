"""One HTML file that opens offline."""

import html
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from string import Template

import orjson

from neurobeat_service import DISCLAIMER
from neurobeat_service.analysis.run import Analysis
from neurobeat_service.analysis.summary import summarise
from neurobeat_service.dashboard.assets import STATIC, UPLOT
from neurobeat_service.studies.findings import Study
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import Recording

_MOST_POINTS = 20_000
_CHARTED = ("d", "u_plus_v", "lfn", "hfn", "valid")


def write_report(
    path: Path, title: str, recording: Recording, analysis: Analysis, studies: Sequence[Study] = ()
) -> None:
    lines = summarise(recording, analysis)
    # Inside a script element, "<" could close it.
    data = orjson.dumps(_data(recording, analysis)).decode().replace("<", "\\u003c")
    page = Template(_text(STATIC.with_name("report.html"))).substitute(
        title=html.escape(title),
        summary="".join(f"<dt>{html.escape(label)}</dt><dd>{html.escape(text)}</dd>" for label, text in lines),
        footer=html.escape(f"Version {version('neurobeat')}. {DISCLAIMER}"),
        style=_text(UPLOT / "uPlot.min.css") + _text(STATIC / "style.css"),
        data=data,
        library=_text(UPLOT / "uPlot.iife.js"),
        script=_text(STATIC / "charts.js") + _text(STATIC.with_name("report.js")),
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _data(recording: Recording, analysis: Analysis) -> dict[str, object]:
    return {
        "has_clock": recording.has_clock,
        "span": [recording.start_us / SECOND_US, (recording.start_us + recording.duration_us) / SECOND_US],
        "trends": [{"t": time_us / SECOND_US, **row} for time_us, row in analysis.trends.thinned(_MOST_POINTS).rows()],
        "windows": [
            {"t": fit.end_us / SECOND_US, **{name: fit.measures.get(name) for name in _CHARTED}}
            for fit in analysis.windows
        ],
        "alerts": [
            {"t": alert.raised_us / SECOND_US, "kind": alert.kind, "priority": alert.priority, "message": alert.message}
            for alert in analysis.alerts
        ],
    }


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")
