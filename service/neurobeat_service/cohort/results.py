"""What both commands write: a folder of tables, and a report."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

from neurobeat_service.cohort.gathering import Outcome
from neurobeat_service.dashboard.offline import offline_page
from neurobeat_service.studies.charts import Chart
from neurobeat_service.studies.drawing import draw
from neurobeat_service.studies.findings import Row, Study, Table
from neurobeat_service.studies.markup import studies_html
from neurobeat_service.writing import spare, staging
from neurobeat_streaming.core.chunks import HOUR_US
from neurobeat_streaming.readers.errors import counted

REPORT = "report.html"
_MOST_NOTES = 10


@dataclass(frozen=True)
class Section:
    """`tables` are tidy and are written. `shown` are the shorter ones of the report."""

    title: str
    notes: list[str]
    tables: list[Table]
    shown: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    findings: Sequence[str] = ()

    def as_study(self) -> Study:
        figures = [draw(chart) for chart in self.charts]
        return Study(self.tables[0].name, self.title, self.notes, list(map(_with_notes_once, self.shown)), figures)


@dataclass(frozen=True)
class Results:
    """`summary` heads the report and ends the command."""

    title: str
    summary: list[tuple[str, str]]
    sections: list[Section]
    is_of_use: bool

    @property
    def tables(self) -> list[Table]:
        return [table for section in self.sections for table in section.tables]


def prepare(out: Path, command: str, tables: Iterable[str], inputs: Iterable[Path]) -> Path:
    """Refuses before the work starts what would fail after it. Returns the folder for each recording's result."""
    spare(inputs, [out / name for name in [REPORT, *(f"{table}.csv" for table in tables)]])
    with staging(out):
        (folder := out / f".{command}-progress").mkdir(mode=0o700, exist_ok=True)
    return folder


def write(out: Path, results: Results) -> None:
    lines = "".join(f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in results.summary)
    files = {f"{table.name}.csv": table.as_csv() for table in results.tables}
    studies = [section.as_study() for section in results.sections] if results.is_of_use else []
    files[REPORT] = offline_page(results.title, f"<dl>{lines}</dl>{studies_html(studies)}")
    with staging(out) as partial:
        for name, text in files.items():
            (partial / name).write_text(text, encoding="utf-8", errors="replace", newline="")
        for name in files:
            (partial / name).replace(out / name)


def recordings_table(outcomes: Sequence[Outcome]) -> Table:
    columns = ["person", "group", "file", "format", "hours", "simulated", "reason", "notes"]
    return Table.of("recordings", "The recordings", columns, map(_recording_row, outcomes))


def describe_recordings(outcomes: Sequence[Outcome], notes: Sequence[str]) -> list[tuple[str, str]]:
    used = [outcome for outcome in outcomes if not outcome.reason]
    hours = sum(_recording_row(outcome)["hours"] for outcome in used)
    simulated = sum(outcome.result["simulated"] for outcome in used)
    amount = f"{len(used):,} of {counted(len(outcomes), 'recording')}, {hours:,.1f} h"
    more = [f"{len(notes) - _MOST_NOTES:,} more like these."] if len(notes) > _MOST_NOTES else []
    return [
        ("Used", amount + (f"; {simulated:,} simulated" if simulated else "")),
        *(("Left out", f"{outcome.entry.person}: {outcome.reason}") for outcome in outcomes if outcome.reason),
        *(("Note", note) for note in [*notes[:_MOST_NOTES], *more]),
    ]


def _with_notes_once(table: Table) -> Table:
    """A note that every row has goes into the title."""
    if table.columns[-1] != "Note" or len(notes := {row[-1] for row in table.rows}) > 1:
        return table
    title = ". ".join([table.title, *(str(note) for note in notes if note)])
    return Table(table.name, title, table.columns[:-1], [row[:-1] for row in table.rows])


def _recording_row(outcome: Outcome) -> Row:
    row: Row = {**vars(outcome.entry), **outcome.result, "reason": outcome.reason}
    if outcome.result:
        row |= {"hours": row["duration_us"] / HOUR_US, "notes": " ".join(row["notes"])}
    return row
