"""Each recording's result is kept as soon as it is there, so that a run can go on after an interruption.

Takes every recording through a job, on every core, and goes on from where an earlier run stopped.

What both commands write: a folder of tables, and a report.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol, Self

import orjson

import neurobeat_models
from neurobeat_service.dashboard.assets import offline_page
from neurobeat_service.errors import UserError
from neurobeat_service.files import refuse_overwrite, staging, write_private
from neurobeat_service.processes import run_tasks
from neurobeat_service.research.batch.manifest import Entry
from neurobeat_service.research.output import Chart, Row, Study, Table, studies_html
from neurobeat_service.research.plot import draw
from neurobeat_service.settings import Settings
from neurobeat_streaming.core import heart
from neurobeat_streaming.core.chunks import HOUR_US
from neurobeat_streaming.readers import ReadError, Recording, open_recording
from neurobeat_streaming.readers.errors import counted

FORMAT = 1

Stamps = dict[str, list[int]]


def stamps_of(paths: Iterable[Path]) -> Stamps:
    return {os.fsencode(path.absolute()).hex(): _stamp(path) for path in paths}


def _stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


@dataclass(frozen=True)
class Kept:
    """One result, as JSON. It holds for as long as the files that were read for it keep their stamps."""

    path: Path

    @classmethod
    def under(cls, folder: Path, *inputs: object) -> Self:
        """`inputs` are all that decides the result, apart from what is in the files."""
        key = ascii((FORMAT, version("neurobeat"), inputs))
        return cls(folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json")

    def save(self, result: Any, stamps: Stamps) -> None:
        write_private(self.path, orjson.dumps({"format": FORMAT, "stamps": stamps, "result": result}))

    def load(self, *, if_current: bool = False) -> Any:
        """None if there is none, or if it is damaged."""
        try:
            kept = orjson.loads(self.path.read_bytes())
            paths = [Path(os.fsdecode(bytes.fromhex(name))) for name in kept["stamps"]]
            is_stale = kept["format"] != FORMAT or (if_current and stamps_of(paths) != kept["stamps"])
            return None if is_stale else kept["result"]
        except (OSError, ValueError, KeyError, TypeError):
            return None


def keep_only(folder: Path, wanted: Iterable[Kept]) -> None:
    """So that nothing stays of a person who was taken out of the manifest."""
    for path in set(folder.iterdir()) - {kept.path for kept in wanted}:
        path.unlink()


_ABOUT = ("format", "has_clock", "start_us", "duration_us", "simulated", "notes")

# Is told how many recordings are done and how many there are, and after the first call which one has just ended.
Progress = Callable[[int, int, "RecordingOutcome | None"], object]


class Job(Protocol):
    """Its `repr` holds its options, and its result must suit JSON."""

    def depends_on(self, entry: Entry) -> object:
        """What else of the entry decides the result. The less, the more can be changed with no new work."""

    def also_reads(self, entry: Entry) -> Sequence[Path]: ...

    def run(self, recording: Recording, entry: Entry, settings: Settings) -> dict[str, Any]: ...


@dataclass(frozen=True)
class RecordingOutcome:
    """`result` is the job's, with the facts of the recording. It is empty where there is a `reason`."""

    entry: Entry
    result: dict[str, Any]
    reason: str | None = None


def gather(
    entries: Sequence[Entry], job: Job, settings: Settings, folder: Path, progress: Progress
) -> list[RecordingOutcome]:
    """In the order of the entries. `folder` keeps the results, and is ours alone."""
    options = settings.read_options(), settings.engine, settings.repair_rule, sorted(settings.thresholds.items())
    kept = [Kept.under(folder, job, options, _names(entry.paths), job.depends_on(entry)) for entry in entries]
    earlier = {index: result for index, each in enumerate(kept) if (result := each.load(if_current=True))}
    outcomes = {index: RecordingOutcome(entries[index], result) for index, result in earlier.items()}
    left = [index for index in range(len(entries)) if index not in outcomes]
    progress(len(outcomes), len(entries), None)
    if left:  # Here, so that the kernels compile once.
        heart.warm_up()
        neurobeat_models.warm_up()
    with closing(run_tasks([partial(_run, job, entries[index], settings, kept[index]) for index in left])) as answers:
        for place, reason in answers:
            index = left[place]
            outcomes[index] = _outcome(entries[index], kept[index], reason)
            progress(len(outcomes), len(entries), outcomes[index])
    keep_only(folder, kept)
    return [outcomes[index] for index in range(len(entries))]


def facts_of(recording: Recording) -> dict[str, Any]:
    return {name: getattr(recording, name) for name in _ABOUT}


def _names(paths: Sequence[Path]) -> list[str]:
    return [os.path.realpath(path) for path in paths]


def _outcome(entry: Entry, kept: Kept, reason: str | None) -> RecordingOutcome:
    if reason is None and (result := kept.load()):
        return RecordingOutcome(entry, result)
    return RecordingOutcome(
        entry, {}, reason or "Its result was lost. Check that no other run writes to the same folder."
    )


def _run(job: Job, entry: Entry, settings: Settings, kept: Kept) -> str | None:
    if not entry.paths:
        return "The manifest names no file. Fill in the cell."
    try:
        # Taken before reading, so that a file which changes meanwhile is read again next time.
        stamps = stamps_of([*entry.paths, *job.also_reads(entry)])
        recording = open_recording(entry.paths, settings.read_options())
        stamps = stamps_of(recording.files) | stamps
        kept.save(facts_of(recording) | job.run(recording, entry, settings), stamps)
    except (ReadError, UserError) as error:
        return str(error)
    except Exception as error:  # A fault of ours in one recording must not cost the others.
        return f"It could not be analysed: {type(error).__name__}: {error}"
    return None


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
    refuse_overwrite(inputs, [out / name for name in [REPORT, *(f"{table}.csv" for table in tables)]])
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


def recordings_table(outcomes: Sequence[RecordingOutcome]) -> Table:
    columns = ["person", "group", "file", "format", "hours", "simulated", "reason", "notes"]
    return Table.of("recordings", "The recordings", columns, map(_recording_row, outcomes))


def describe_recordings(outcomes: Sequence[RecordingOutcome], notes: Sequence[str]) -> list[tuple[str, str]]:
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


def _recording_row(outcome: RecordingOutcome) -> Row:
    row: Row = {**vars(outcome.entry), **outcome.result, "reason": outcome.reason}
    if outcome.result:
        row |= {"hours": row["duration_us"] / HOUR_US, "notes": " ".join(row["notes"])}
    return row
