"""What a recording gave, in a few lines for the terminal and the report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from neurobeat_service.analysis.subject import subject_of_recording
from neurobeat_service.reporting.course import Course, Lines
from neurobeat_service.studies.events import Event
from neurobeat_service.times import duration, to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import Recording

if TYPE_CHECKING:
    from neurobeat_service.analysis.run import Analysis


def describe(recording: Recording) -> Lines:
    clock = f" from {to_iso(recording.start_us)}" if recording.has_clock else ", with no clock"
    kind = f"{recording.format}, simulated" if recording.simulated else recording.format
    return [
        ("Recording", f"{kind}: {duration(recording.duration_us / SECOND_US)}{clock}"),
        ("Channels", ", ".join(recording.channels)),
        *(("Note", note) for note in recording.notes),
    ]


def course_of(recording: Recording, analysis: "Analysis", events: Sequence[Event] = ()) -> Course:
    return Course(
        about=[("Source", recording.format), ("Channels", ", ".join(recording.channels))],
        subject=subject_of_recording(recording, analysis, events),
        duration_us=recording.duration_us,
        simulated=recording.simulated,
        alerts=analysis.alerts,
        limits=analysis.limits,
        beat_counts=analysis.beat_counts,
        status=analysis.heart.status,
        usage_s=analysis.heart.usage_s,
        notes=recording.notes,
    )


def summarise(recording: Recording, analysis: "Analysis") -> Lines:
    course = course_of(recording, analysis)
    return describe(recording) + course.quality() + course.findings()
