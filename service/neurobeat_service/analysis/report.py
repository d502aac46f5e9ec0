"""The report of a recording."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from neurobeat_service.reporting.course import Course
from neurobeat_service.reporting.page import report_page
from neurobeat_service.settings import Settings
from neurobeat_service.studies.findings import Study


def write_report(
    path: Path, sources: Sequence[Path], course: Course, studies: Sequence[Study], settings: Settings
) -> None:
    title, names = sources[0].name, ", ".join(source.name for source in sources)
    if len(sources) > 1:
        title, course = (
            f"{title} and {len(sources) - 1} more",
            replace(course, notes=[f"Files: {names}.", *course.notes]),
        )
    path.write_bytes(report_page(title, course, studies, settings.timezone))
