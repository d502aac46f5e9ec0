"""The batch runner: runs a job on every recording in parallel, with a cache of results.

Each result is cached as soon as it is ready, so that an interrupted run can resume.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol, Self

import orjson

import neurobeat_models
from neurobeat_service.errors import UserError
from neurobeat_service.files import write_private
from neurobeat_service.processes import run_tasks
from neurobeat_service.research.batch.manifest import ManifestEntry
from neurobeat_service.research.charts import Chart
from neurobeat_service.research.output import Table
from neurobeat_service.settings import Settings
from neurobeat_streaming.core import heart
from neurobeat_streaming.readers import ReadError, Recording, open_recording

JobResult = dict[str, Any]  # It must be valid JSON.

# Gets the number of recordings that are done, the total, and the outcome that has just come (None in the first call).
BatchProgress = Callable[[int, int, "RecordingOutcome | None"], object]

# The size and modification time of each file, by its path in hexadecimal. A missing file has an empty list.
_FileStamps = dict[str, list[int]]

_CACHE_FORMAT = 1
_METADATA_FIELDS = ("format", "has_clock", "start_us", "duration_us", "simulated", "notes")


class BatchJob(Protocol):
    """The work to do on each recording. Its `repr` must show its options, because it is part of the cache key."""

    def cache_key(self, entry: ManifestEntry) -> object:
        """Return the other parts of the entry that affect the result. The rest can change without a new run."""

    def extra_inputs(self, entry: ManifestEntry) -> Sequence[Path]:
        """List the files that the job reads apart from the recording."""

    def run(self, recording: Recording, entry: ManifestEntry, settings: Settings) -> JobResult:
        """Process one recording."""


@dataclass(frozen=True)
class RecordingOutcome:
    """The result of a job on one recording, or the reason why there is none."""

    entry: ManifestEntry
    result: JobResult  # With the recording's metadata. It is empty if the job failed.
    reason: str | None = None


@dataclass(frozen=True)
class ReportSection:
    """One section of a batch report, with the CSV tables that belong to it."""

    title: str
    notes: list[str]
    tables: list[Table]  # The full tables, which are written as CSV.
    summary_tables: Sequence[Table] = ()  # The shorter tables that the report shows.
    charts: Sequence[Chart] = ()
    findings: Sequence[str] = ()  # Sentences for the summary.


@dataclass(frozen=True)
class BatchResults:
    """The output of a batch command."""

    title: str
    summary: list[tuple[str, str]]  # Labels and texts, for the top of the report and for the terminal.
    sections: list[ReportSection]
    has_usable_recordings: bool  # Whether any recording could be used.

    @property
    def tables(self) -> list[Table]:
        """The CSV tables of all sections."""
        return [table for section in self.sections for table in section.tables]


def run_batch(
    entries: Sequence[ManifestEntry], job: BatchJob, settings: Settings, cache_folder: Path, progress: BatchProgress
) -> list[RecordingOutcome]:
    """Run a job on each entry that has no current cached result. Returns the outcomes in the order of the entries.

    Any other file in `cache_folder` is deleted.
    """
    options = (settings.read_options(), settings.engine, settings.repair_rule, sorted(settings.thresholds.items()))
    caches = []
    outcomes = {}
    for index, entry in enumerate(entries):
        files = [os.path.realpath(path) for path in entry.paths]
        cache = _CachedResult.for_inputs(cache_folder, job, options, files, job.cache_key(entry))
        caches.append(cache)
        if result := cache.load(check_files=True):
            outcomes[index] = RecordingOutcome(entry, result)
    pending = [index for index in range(len(entries)) if index not in outcomes]
    progress(len(outcomes), len(entries), None)
    if pending:
        # The kernels compile once here, and not in each child process.
        heart.warm_up()
        neurobeat_models.warm_up()
    tasks = [partial(_run_job, job, entries[index], settings, caches[index]) for index in pending]
    with closing(run_tasks(tasks)) as finished_tasks:
        for task_index, reason in finished_tasks:
            index = pending[task_index]
            outcomes[index] = _load_outcome(entries[index], caches[index], reason)
            progress(len(outcomes), len(entries), outcomes[index])
    # No data may remain of a person who was taken out of the manifest.
    for path in set(cache_folder.iterdir()) - {cache.path for cache in caches}:
        path.unlink()
    return [outcomes[index] for index in range(len(entries))]


def recording_metadata(recording: Recording) -> JobResult:
    """Return the facts about a recording that every result includes."""
    return {name: getattr(recording, name) for name in _METADATA_FIELDS}


@dataclass(frozen=True)
class _CachedResult:
    """One recording's result as a JSON file. It is current while the files that were read for it are unchanged."""

    path: Path

    @classmethod
    def for_inputs(cls, folder: Path, *inputs: object) -> Self:
        """Name the file by a hash of everything that affects the result, apart from the contents of the files."""
        key = ascii((_CACHE_FORMAT, version("neurobeat"), inputs))
        return cls(folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json")

    def save(self, result: JobResult, stamps: _FileStamps) -> None:
        write_private(self.path, orjson.dumps({"format": _CACHE_FORMAT, "stamps": stamps, "result": result}))

    def load(self, *, check_files: bool = False) -> JobResult | None:
        """Return the result, or None if it is missing, damaged or, with `check_files`, out of date."""
        try:
            document = orjson.loads(self.path.read_bytes())
            paths = [Path(os.fsdecode(bytes.fromhex(name))) for name in document["stamps"]]
            if document["format"] != _CACHE_FORMAT or (check_files and _file_stamps(paths) != document["stamps"]):
                return None
            result: JobResult = document["result"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return result


def _run_job(job: BatchJob, entry: ManifestEntry, settings: Settings, cache: _CachedResult) -> str | None:
    """Run a job and cache its result. Returns the reason if it fails."""
    if not entry.paths:
        return "The manifest names no file. Fill in the cell."
    try:
        # The stamps are taken before reading, so that a file which changes meanwhile is read again next time.
        stamps = _file_stamps([*entry.paths, *job.extra_inputs(entry)])
        recording = open_recording(entry.paths, settings.read_options())
        stamps = _file_stamps(recording.files) | stamps
        cache.save(recording_metadata(recording) | job.run(recording, entry, settings), stamps)
    except (ReadError, UserError) as error:
        return str(error)
    except Exception as error:  # A bug that one recording triggers must not stop the others.
        return f"It could not be analysed: {type(error).__name__}: {error}"
    return None


def _load_outcome(entry: ManifestEntry, cache: _CachedResult, reason: str | None) -> RecordingOutcome:
    if reason is None and (result := cache.load()):
        return RecordingOutcome(entry, result)
    reason = reason or "Its result was lost. Check that no other run writes to the same folder."
    return RecordingOutcome(entry, {}, reason)


def _file_stamps(paths: Iterable[Path]) -> _FileStamps:
    return {os.fsencode(path.absolute()).hex(): _file_stamp(path) for path in paths}


def _file_stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]
