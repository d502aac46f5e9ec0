"""Takes every recording through a job, on every core, and goes on from where an earlier run stopped."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import neurobeat_models
from neurobeat_service.cohort.keeping import Kept, keep_only, stamps_of
from neurobeat_service.cohort.manifest import Entry
from neurobeat_service.cohort.processes import run_tasks
from neurobeat_service.errors import RefusalError
from neurobeat_service.settings import Settings
from neurobeat_streaming.core import heart
from neurobeat_streaming.readers import ReadError, Recording, open_recording

_ABOUT = ("format", "has_clock", "start_us", "duration_us", "simulated", "notes")

# Is told how many recordings are done and how many there are, and after the first call which one has just ended.
Progress = Callable[[int, int, "Outcome | None"], object]


class Job(Protocol):
    """Its `repr` holds its options, and its result must suit JSON."""

    def depends_on(self, entry: Entry) -> object:
        """What else of the entry decides the result. The less, the more can be changed with no new work."""

    def also_reads(self, entry: Entry) -> Sequence[Path]: ...

    def run(self, recording: Recording, entry: Entry, settings: Settings) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Outcome:
    """`result` is the job's, with the facts of the recording. It is empty where there is a `reason`."""

    entry: Entry
    result: dict[str, Any]
    reason: str | None = None


def gather(entries: Sequence[Entry], job: Job, settings: Settings, folder: Path, progress: Progress) -> list[Outcome]:
    """In the order of the entries. `folder` keeps the results, and is ours alone."""
    options = settings.read_options(), settings.engine, settings.repair_rule, sorted(settings.thresholds.items())
    kept = [Kept.under(folder, job, options, _names(entry.paths), job.depends_on(entry)) for entry in entries]
    earlier = {index: result for index, each in enumerate(kept) if (result := each.load(if_current=True))}
    outcomes = {index: Outcome(entries[index], result) for index, result in earlier.items()}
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


def _outcome(entry: Entry, kept: Kept, reason: str | None) -> Outcome:
    if reason is None and (result := kept.load()):
        return Outcome(entry, result)
    return Outcome(entry, {}, reason or "Its result was lost. Check that no other run writes to the same folder.")


def _run(job: Job, entry: Entry, settings: Settings, kept: Kept) -> str | None:
    if not entry.paths:
        return "The manifest names no file. Fill in the cell."
    try:
        # Taken before reading, so that a file which changes meanwhile is read again next time.
        stamps = stamps_of([*entry.paths, *job.also_reads(entry)])
        recording = open_recording(entry.paths, settings.read_options())
        stamps = stamps_of(recording.files) | stamps
        kept.save(facts_of(recording) | job.run(recording, entry, settings), stamps)
    except (ReadError, RefusalError) as error:
        return str(error)
    except Exception as error:  # A fault of ours in one recording must not cost the others.
        return f"It could not be analysed: {type(error).__name__}: {error}"
    return None
