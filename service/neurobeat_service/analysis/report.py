"""The report of a recording."""

from collections.abc import Sequence
from pathlib import Path

from neurobeat_service.analysis.run import Analysis
from neurobeat_service.analysis.summary import course_of
from neurobeat_service.reporting.page import report_page
from neurobeat_service.studies.events import Event
from neurobeat_service.studies.findings import Study
from neurobeat_streaming.readers import Recording


def write_report(
    path: Path,
    title: str,
    recording: Recording,
    analysis: Analysis,
    studies: Sequence[Study] = (),
    *,
    events: Sequence[Event] = (),
    timezone: str | None = None,
) -> None:
    """`events` join those that the files mark."""
    path.write_bytes(report_page(title, course_of(recording, analysis, events), studies, timezone))
