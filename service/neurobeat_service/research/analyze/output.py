"""The output of `analyze`: four CSV tables, the studies, the report, and a summary for the terminal."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

from neurobeat_service.export import tables
from neurobeat_service.export.tables import COLUMNS, ColumnTypes, TableRows
from neurobeat_service.files import refuse_overwrite, staging_folder
from neurobeat_service.processes import process_pool
from neurobeat_service.research import plot
from neurobeat_service.research.analyze.run import Analysis, analyze, to_patient_data
from neurobeat_service.research.events import CRANIECTOMY, MarkedEvent
from neurobeat_service.research.options import STUDY_TITLES, Segmentation, StudyOptions
from neurobeat_service.research.output import Study
from neurobeat_service.research.report import LabelledLines, ReportData, render_report
from neurobeat_service.research.studies.inputs import StudyInput
from neurobeat_service.research.studies.registry import assemble_study, compute_study
from neurobeat_service.settings import Settings
from neurobeat_service.times import format_duration, to_iso
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import STATUSES, Beats
from neurobeat_streaming.readers import Recording

OUTPUT_FILES = ("report.html", "beats.csv", "windows.csv", "trends.csv", "alerts.csv")

_STUDIES_FOLDER = "studies"
# Lists the files that a run wrote into the studies folder, so that a later run can tell them from the user's own.
_STUDIES_INDEX = ".written.json"


def analyze_to_folder(
    out: Path,
    sources: Sequence[Path],
    recording: Recording,
    settings: Settings,
    progress: Callable[[float], object],
    *,
    events: Sequence[MarkedEvent] = (),
    segments: Segmentation | None = "rolling",
) -> tuple[Analysis, list[Study]]:
    """Analyse a recording and write all results into the folder `out`. A failed analysis leaves the folder as it was.

    `events` are studied together with any craniectomy that the files mark. If `segments` is None, no study is run.
    """
    refuse_overwrite(sources, [*(out / name for name in OUTPUT_FILES), *_earlier_study_files(out / _STUDIES_FOLDER)])
    requested_events = (CRANIECTOMY, *(event.id for event in events)) if events else ()
    with staging_folder(out) as staged, closing(_StudyRunner()) if segments else nullcontext() as study_runner:
        with _open_csv(staged / "beats.csv", recording, COLUMNS["beats"]) as beats_csv:
            analysis = analyze(recording, settings, beats_csv.write_beats, progress)
        pending_studies: Iterator[Study] = iter(())
        if study_runner and segments:
            patient = to_patient_data(recording, analysis, events)
            pending_studies = study_runner.start(StudyInput(patient, StudyOptions(requested_events, segments)))
        # The figures are drawn while these tables are written.
        _write_windows(staged / "windows.csv", recording, analysis)
        _write_trends(staged / "trends.csv", recording, analysis)
        _write_alerts(staged / "alerts.csv", recording, analysis)
        studies = list(pending_studies)
        _write_studies(staged / _STUDIES_FOLDER, studies)
        _write_report(staged / "report.html", sources, _report_data(recording, analysis, events), studies, settings)
        _move_into_place(staged, out, sources)
    return analysis, studies


def describe_recording(recording: Recording) -> LabelledLines:
    """Describe a recording's format, length and channels for the terminal."""
    clock = f" from {to_iso(recording.start_us)}" if recording.has_clock else ", with no clock"
    kind = f"{recording.format}, simulated" if recording.simulated else recording.format
    return [
        ("Recording", f"{kind}: {format_duration(recording.duration_us / SECOND_US)}{clock}"),
        ("Channels", ", ".join(recording.channels)),
        *(("Note", note) for note in recording.notes),
    ]


def summarise_analysis(recording: Recording, analysis: Analysis) -> LabelledLines:
    """Summarise a recording and its analysis for the terminal."""
    data = _report_data(recording, analysis)
    return describe_recording(recording) + data.quality_lines() + data.finding_lines()


class _StudyRunner:
    """Runs the studies, and draws their figures in another process.

    That process loads matplotlib while this one loads its kernels.
    """

    def __init__(self) -> None:
        self._pool = process_pool(1)
        self._pool.submit(plot.warm_up)

    def start(self, study_input: StudyInput) -> Iterator[Study]:
        """Compute all tables and start drawing. The iterator that is returned waits for each study's figures."""
        started = []
        for name in STUDY_TITLES:
            result = compute_study(name, study_input)
            started.append((name, result, self._pool.map(plot.draw, result.charts)))
        return (assemble_study(name, result, figures) for name, result, figures in started)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class _CsvWriter:
    """Appends rows to one CSV table of a recording."""

    file: TextIO
    recording: Recording
    columns: ColumnTypes

    def write(self, rows: TableRows) -> None:
        lines = tables.csv_lines(self.columns, rows, self.recording.start_us, has_clock=self.recording.has_clock)
        self.file.write(lines)

    def write_beats(self, beats: Beats) -> None:
        self.write(tables.beat_rows(beats.times_us, beats.rr_ms, [STATUSES[code] for code in beats.status.tolist()]))


@contextmanager
def _open_csv(path: Path, recording: Recording, columns: ColumnTypes) -> Iterator[_CsvWriter]:
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write(tables.csv_header(columns))
        yield _CsvWriter(file, recording, columns)


def _write_windows(path: Path, recording: Recording, analysis: Analysis) -> None:
    with _open_csv(path, recording, COLUMNS["windows"]) as writer:
        for first in range(0, len(analysis.windows), tables.ROWS_PER_BATCH):
            writer.write(
                tables.window_rows(analysis.windows[first : first + tables.ROWS_PER_BATCH], recording.start_us)
            )


def _write_trends(path: Path, recording: Recording, analysis: Analysis) -> None:
    trends = analysis.trends
    with _open_csv(path, recording, dict.fromkeys(trends.channels, float)) as writer:
        for first in range(0, len(trends.times_us), tables.ROWS_PER_BATCH):
            rows = slice(first, first + tables.ROWS_PER_BATCH)
            writer.write(tables.trend_rows(TrendTable(trends.channels, trends.times_us[rows], trends.values[rows])))


def _write_alerts(path: Path, recording: Recording, analysis: Analysis) -> None:
    with _open_csv(path, recording, COLUMNS["alerts"]) as writer:
        writer.write(tables.alert_rows(analysis.alerts, recording.start_us))


def _write_studies(folder: Path, studies: Sequence[Study]) -> None:
    """Write each table as CSV and each figure as SVG, with an index of these files."""
    texts = {f"{study.name}-{table.name}.csv": table.as_csv() for study in studies for table in study.tables}
    texts |= {f"{study.name}-{figure.name}.svg": figure.svg for study in studies for figure in study.figures}
    if not texts:
        return
    texts[_STUDIES_INDEX] = json.dumps({"version": 1, "files": list(texts)})
    folder.mkdir()
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8", errors="replace", newline="")


def _earlier_study_files(folder: Path) -> list[Path]:
    """List the files that an earlier run wrote into the studies folder."""
    try:
        names = [_STUDIES_INDEX, *json.loads((folder / _STUDIES_INDEX).read_bytes())["files"]]
        return [path for path in folder.iterdir() if path.name in names]
    except (OSError, ValueError, LookupError, TypeError):
        return []


def _report_data(recording: Recording, analysis: Analysis, events: Sequence[MarkedEvent] = ()) -> ReportData:
    return ReportData(
        about=[("Source", recording.format), ("Channels", ", ".join(recording.channels))],
        patient=to_patient_data(recording, analysis, events),
        duration_us=recording.duration_us,
        simulated=recording.simulated,
        alerts=analysis.alerts,
        thresholds=analysis.thresholds,
        beat_counts=analysis.beat_counts,
        status=analysis.heart.status,
        seconds_by_grade=analysis.heart.usage_s,
        notes=recording.notes,
    )


def _write_report(
    path: Path, sources: Sequence[Path], data: ReportData, studies: Sequence[Study], settings: Settings
) -> None:
    title = sources[0].name
    if len(sources) > 1:
        title += f" and {len(sources) - 1} more"
        names = ", ".join(source.name for source in sources)
        data = replace(data, notes=[f"Files: {names}.", *data.notes])
    path.write_bytes(render_report(title, data, studies, settings.timezone))


def _move_into_place(staged: Path, out: Path, sources: Sequence[Path]) -> None:
    """Move the staged files into `out`, and delete the study files of an earlier run that they do not replace."""
    moves = {path: out / path.relative_to(staged) for path in staged.rglob("*") if path.is_file()}
    refuse_overwrite(sources, moves.values())
    if (staged / _STUDIES_FOLDER).exists():
        (out / _STUDIES_FOLDER).mkdir(exist_ok=True)
    stale = set(_earlier_study_files(out / _STUDIES_FOLDER)) - set(moves.values())
    for path, target in moves.items():
        path.replace(target)
    for path in stale:
        path.unlink()
    if stale:
        with suppress(OSError):  # The folder stays if it is not empty.
            (out / _STUDIES_FOLDER).rmdir()
