"""The four CSV tables.

The report of a recording.

The studies of a recording, as files.

What a recording gave, in a few lines for the terminal and the report.

Writes all of an analysis into a folder, or leaves the folder as it was.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from neurobeat_service.export import tables
from neurobeat_service.export.tables import COLUMNS, Columns, Rows
from neurobeat_service.files import refuse_overwrite, staging
from neurobeat_service.processes import process_pool
from neurobeat_service.research import plot
from neurobeat_service.research.analyze.run import Analysis, analyze, subject_of_recording
from neurobeat_service.research.events import CRANIECTOMY, Event
from neurobeat_service.research.options import TITLES, Segments, StudyOptions
from neurobeat_service.research.output import Study
from neurobeat_service.research.report import Course, Lines, report_page
from neurobeat_service.research.studies.inputs import Inquiry
from neurobeat_service.research.studies.registry import drafted, finished
from neurobeat_service.settings import Settings
from neurobeat_service.times import duration, to_iso
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import STATUSES, Beats
from neurobeat_streaming.readers import Recording

if TYPE_CHECKING:
    from neurobeat_service.research.analyze.run import Analysis


@dataclass(frozen=True)
class Table:
    file: TextIO
    recording: Recording
    columns: Columns

    def add(self, rows: Rows) -> None:
        start_us, has_clock = self.recording.start_us, self.recording.has_clock
        self.file.write(tables.csv_lines(self.columns, rows, start_us, has_clock=has_clock))

    def add_beats(self, beats: Beats) -> None:
        self.add(tables.beat_rows(beats.times_us, beats.rr_ms, [STATUSES[code] for code in beats.status.tolist()]))


@contextmanager
def open_table(path: Path, recording: Recording, names: Sequence[str] | Columns = COLUMNS["beats"]) -> Iterator[Table]:
    """Columns that are only named hold no text of a user's."""
    kinds: Columns = names if isinstance(names, dict) else dict.fromkeys(names, float)
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write(tables.csv_heading(kinds))
        yield Table(file, recording, kinds)


def write_windows(path: Path, recording: Recording, analysis: Analysis) -> None:
    with open_table(path, recording, COLUMNS["windows"]) as table:
        for first in range(0, len(analysis.windows), tables.ROWS_AT_ONCE):
            table.add(tables.window_rows(analysis.windows[first : first + tables.ROWS_AT_ONCE], recording.start_us))


def write_trends(path: Path, recording: Recording, analysis: Analysis) -> None:
    trends = analysis.trends
    with open_table(path, recording, trends.channels) as table:
        for first in range(0, len(trends.times_us), tables.ROWS_AT_ONCE):
            piece = slice(first, first + tables.ROWS_AT_ONCE)
            table.add(tables.trend_rows(TrendTable(trends.channels, trends.times_us[piece], trends.values[piece])))


def write_alerts(path: Path, recording: Recording, analysis: Analysis) -> None:
    with open_table(path, recording, COLUMNS["alerts"]) as table:
        table.add(tables.alert_rows(analysis.alerts, recording.start_us))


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


FOLDER = "studies"
_RECORD = ".written.json"


class Studying:
    """Figures are drawn in another process, which loads matplotlib while this one loads its kernels."""

    def __init__(self) -> None:
        self._pool = process_pool(1)
        self._pool.submit(plot.warm_up)

    def start(self, inquiry: Inquiry) -> Iterator[Study]:
        """Returns once the tables are made. Going through the studies waits for their figures."""
        begun = []
        for name in TITLES:
            draft = drafted(name, inquiry)
            begun.append((name, draft, self._pool.map(plot.draw, draft.charts)))
        return (finished(*parts) for parts in begun)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def write_studies(folder: Path, studies: Sequence[Study]) -> None:
    """With a record of the files' names, by which a later run tells them from the user's own."""
    texts = {f"{study.name}-{table.name}.csv": table.as_csv() for study in studies for table in study.tables}
    texts |= {f"{study.name}-{figure.name}.svg": figure.svg for study in studies for figure in study.figures}
    if texts:
        folder.mkdir()
        for name, text in (texts | {_RECORD: json.dumps({"version": 1, "files": list(texts)})}).items():
            (folder / name).write_text(text, encoding="utf-8", errors="replace", newline="")


def written_earlier(folder: Path) -> list[Path]:
    try:
        names = [_RECORD, *json.loads((folder / _RECORD).read_bytes())["files"]]
        return [path for path in folder.iterdir() if path.name in names]
    except (OSError, ValueError, LookupError, TypeError):
        return []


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
    refuse_overwrite(sources, [*(out / name for name in FILES), *written_earlier(out / FOLDER)])
    asked = (CRANIECTOMY, *(event.id for event in events)) if events else ()
    with staging(out) as partial, closing(Studying()) if segments else nullcontext() as studying:
        coming = iter(list[Study]())
        with open_table(partial / "beats.csv", recording) as beats:
            analysis = analyze(recording, settings, beats.add_beats, progress)
        if studying and segments:
            subject = subject_of_recording(recording, analysis, events)
            coming = studying.start(Inquiry(subject, StudyOptions(asked, segments)))
        studies = _write(partial, recording, analysis, coming)
        write_report(partial / "report.html", sources, course_of(recording, analysis, events), studies, settings)
        _move(partial, out, sources)
    return analysis, studies


def _write(folder: Path, recording: Recording, analysis: Analysis, coming: Iterable[Study]) -> list[Study]:
    write_windows(folder / "windows.csv", recording, analysis)
    write_trends(folder / "trends.csv", recording, analysis)
    write_alerts(folder / "alerts.csv", recording, analysis)
    write_studies(folder / FOLDER, studies := list(coming))
    return studies


def _move(partial: Path, out: Path, sources: Sequence[Path]) -> None:
    moves = {path: out / path.relative_to(partial) for path in partial.rglob("*") if path.is_file()}
    refuse_overwrite(sources, moves.values())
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
