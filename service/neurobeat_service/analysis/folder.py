"""Writes all of an analysis into a folder, or leaves the folder as it was."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, nullcontext, suppress
from pathlib import Path

from neurobeat_service.analysis import tables
from neurobeat_service.analysis.report import write_report
from neurobeat_service.analysis.run import Analysis, analyze
from neurobeat_service.analysis.studying import FOLDER, Studying, write_studies, written_earlier
from neurobeat_service.analysis.subject import subject_of_recording
from neurobeat_service.analysis.summary import course_of
from neurobeat_service.settings import Settings
from neurobeat_service.studies.drafts import Inquiry
from neurobeat_service.studies.events import CRANIECTOMY, Event
from neurobeat_service.studies.findings import Study
from neurobeat_service.studies.requests import Segments, StudyOptions
from neurobeat_service.writing import spare, staging
from neurobeat_streaming.readers import Recording

FILES = ("report.html", "beats.csv", "windows.csv", "trends.csv", "alerts.csv")


def analyze_into(
    out: Path,
    sources: Sequence[Path],
    recording: Recording,
    settings: Settings,
    progress: Callable[[float], object],
    *,
    events: Sequence[Event] = (),
    segments: Segments | None = "rolling",
) -> tuple[Analysis, list[Study]]:
    """`events` are studied beside any craniectomy that the files mark. With no `segments`, there are no studies."""
    spare(sources, [*(out / name for name in FILES), *written_earlier(out / FOLDER)])
    asked = (CRANIECTOMY, *(event.id for event in events)) if events else ()
    with staging(out) as partial, closing(Studying()) if segments else nullcontext() as studying:
        coming = iter(list[Study]())
        with tables.open_table(partial / "beats.csv", recording) as beats:
            analysis = analyze(recording, settings, beats.add_beats, progress)
        if studying and segments:
            subject = subject_of_recording(recording, analysis, events)
            coming = studying.start(Inquiry(subject, StudyOptions(asked, segments)))
        studies = _write(partial, recording, analysis, coming)
        write_report(partial / "report.html", sources, course_of(recording, analysis, events), studies, settings)
        _move(partial, out, sources)
    return analysis, studies


def _write(folder: Path, recording: Recording, analysis: Analysis, coming: Iterable[Study]) -> list[Study]:
    tables.write_windows(folder / "windows.csv", recording, analysis)
    tables.write_trends(folder / "trends.csv", recording, analysis)
    tables.write_alerts(folder / "alerts.csv", recording, analysis)
    write_studies(folder / FOLDER, studies := list(coming))
    return studies


def _move(partial: Path, out: Path, sources: Sequence[Path]) -> None:
    moves = {path: out / path.relative_to(partial) for path in partial.rglob("*") if path.is_file()}
    spare(sources, moves.values())
    if (partial / FOLDER).exists():
        (out / FOLDER).mkdir(exist_ok=True)
    stale = set(written_earlier(out / FOLDER)) - set(moves.values())
    for path, target in moves.items():
        path.replace(target)
    for path in stale:
        path.unlink()
    if stale:
        with suppress(OSError):  # Unless something is left in it.
            (out / FOLDER).rmdir()
