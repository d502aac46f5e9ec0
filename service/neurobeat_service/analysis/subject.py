"""An analysed recording as the subject of studies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from neurobeat_service.studies.events import Event, kind_of
from neurobeat_service.studies.subject import Subject
from neurobeat_streaming.readers import Recording

if TYPE_CHECKING:
    from neurobeat_service.analysis.run import Analysis


def subject_of_recording(recording: Recording, analysis: "Analysis", events: Sequence[Event] = ()) -> Subject:
    """`events` join those that the files mark, and replace one of the same kind and time."""
    marked = [
        Event(f"mark-{number}", kind_of(mark.name), mark.start_us, mark.end_us or mark.start_us, mark.name)
        for number, mark in enumerate(recording.marks, 1)
    ]
    distinct = {(event.start_us, event.kind): event for event in (*marked, *events)}
    return Subject(
        start_us=recording.start_us,
        has_clock=recording.has_clock,
        beats=analysis.beats.between,
        means=analysis.trends,
        windows=analysis.windows,
        events=[distinct[key] for key in sorted(distinct)],
        heart=analysis.heart.settings,
        engine=analysis.engine,
    )
