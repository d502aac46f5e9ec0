"""The output folder of `cohort` and `evaluate`: CSV tables and an HTML report."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from neurobeat_service.dashboard.assets import offline_page
from neurobeat_service.files import refuse_overwrite, staging_folder
from neurobeat_service.research.batch.runner import BatchResults, RecordingOutcome, ReportSection
from neurobeat_service.research.output import Study, Table, TableRow, studies_html
from neurobeat_service.research.plot import draw
from neurobeat_streaming.core.chunks import HOUR_US
from neurobeat_streaming.readers.errors import format_count

_REPORT_FILE = "report.html"
_MAX_NOTES = 10


def prepare_folder(out: Path, command: str, table_names: Iterable[str], inputs: Iterable[Path]) -> Path:
    """Create the output folder, and return the cache folder inside it.

    A folder that cannot be written, or an output that would overwrite an input, is refused before the work starts.
    """
    refuse_overwrite(inputs, [out / _REPORT_FILE, *(out / f"{name}.csv" for name in table_names)])
    cache_folder = out / f".{command}-progress"
    with staging_folder(out):
        cache_folder.mkdir(mode=0o700, exist_ok=True)
    return cache_folder


def write_results(out: Path, results: BatchResults) -> None:
    """Write the tables and the report. No file is replaced until all are complete."""
    summary = "".join(f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in results.summary)
    files = {f"{table.name}.csv": table.as_csv() for table in results.tables}
    studies = list(map(_to_study, results.sections)) if results.has_usable_recordings else []
    files[_REPORT_FILE] = offline_page(results.title, f"<dl>{summary}</dl>{studies_html(studies)}")
    with staging_folder(out) as staged:
        for name, text in files.items():
            (staged / name).write_text(text, encoding="utf-8", errors="replace", newline="")
        for name in files:
            (staged / name).replace(out / name)


def recordings_table(outcomes: Sequence[RecordingOutcome]) -> Table:
    """Build `recordings.csv`."""
    columns = ["person", "group", "file", "format", "hours", "simulated", "reason", "notes"]
    return Table.from_rows("recordings", "The recordings", columns, map(_recording_row, outcomes))


def describe_recordings(outcomes: Sequence[RecordingOutcome], notes: Sequence[str]) -> list[tuple[str, str]]:
    """Return the lines of the summary that say which recordings were used, followed by the notes."""
    used = [outcome for outcome in outcomes if not outcome.reason]
    hours = sum(outcome.result["duration_us"] / HOUR_US for outcome in used)
    amount = f"{len(used):,} of {format_count(len(outcomes), 'recording')}, {hours:,.1f} h"
    if simulated := sum(outcome.result["simulated"] for outcome in used):
        amount += f"; {simulated:,} simulated"
    lines = [("Used", amount)]
    lines += [("Left out", f"{outcome.entry.person}: {outcome.reason}") for outcome in outcomes if outcome.reason]
    lines += [("Note", note) for note in notes[:_MAX_NOTES]]
    if len(notes) > _MAX_NOTES:
        lines.append(("Note", f"{len(notes) - _MAX_NOTES:,} more like these."))
    return lines


def _to_study(section: ReportSection) -> Study:
    """Draw a section's charts, and give it the form that `studies_html` renders."""
    tables = list(map(_move_shared_note_to_title, section.summary_tables))
    figures = [draw(chart) for chart in section.charts]
    return Study(section.tables[0].name, section.title, section.notes, tables, figures)


def _move_shared_note_to_title(table: Table) -> Table:
    """If the last column is a note that is the same in every row, say it once in the title."""
    notes = {row[-1] for row in table.rows}
    if table.columns[-1] != "Note" or len(notes) > 1:
        return table
    title = ". ".join([table.title, *(str(note) for note in notes if note)])
    return Table(table.name, title, table.columns[:-1], [row[:-1] for row in table.rows])


def _recording_row(outcome: RecordingOutcome) -> TableRow:
    row: TableRow = {**vars(outcome.entry), **outcome.result, "reason": outcome.reason}
    if outcome.result:
        row["hours"] = row["duration_us"] / HOUR_US
        row["notes"] = " ".join(row["notes"])
    return row
