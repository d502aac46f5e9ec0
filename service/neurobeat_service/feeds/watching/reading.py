"""Takes what is new in one watched file."""

import asyncio
import logging
import traceback
from collections.abc import Coroutine, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from neurobeat_service.feeds.delivering import PASSING, Courier
from neurobeat_service.feeds.marking import mark_events, unmarked_message
from neurobeat_service.feeds.watching.entries import Entry
from neurobeat_service.feeds.watching.listing import storable
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.following import Progress, is_companion, read_new, start_of_file
from neurobeat_streaming.transport.intake import Intake

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")

_MOST_NOTES = 20
_MARKED_BY = "watched folder"
_ARTEFACTS = "Artefact marks are not applied here. Upload them with their recording in one zip, or use analyze."


@dataclass(frozen=True)
class Reader:
    """Its methods block, and are called from the beds' threads."""

    courier: Courier
    loop: asyncio.AbstractEventLoop
    intake: Intake
    database: Database
    options: ReadOptions

    def wait_for(self, work: Coroutine[Any, Any, Outcome]) -> Outcome:
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def find_start(self, entry: Entry, now_s: float) -> None:
        try:
            if (start_us := start_of_file(entry.path, self.options)) is not None:
                entry.starts_at(start_us, now_s)
        except Exception as error:
            log_failure(error)

    def steps(self, entry: Entry, now_s: float, after_us: int | None, *, is_settled: bool) -> Iterator[None]:
        """Yields after each batch. Raises OSError or one of PASSING, after which the file is still due."""
        try:
            if is_companion(entry.path):
                return _pass_over(entry, now_s)
            for progress in read_new(
                entry.path, self.options, entry.record.bookmark, is_settled=is_settled, after_us=after_us
            ):
                self._take(entry, progress)
                yield
        except PASSING:
            raise
        except (ReadError, StayConflictError) as error:
            reason = storable(str(error).replace(f"{entry.path.parent}/", ""))
            cause = _system_error(error, entry.path)
            return entry.stumble(reason, cause, now_s) if cause else entry.fail(reason, now_s)
        except Exception as error:
            log_failure(error)
            return entry.fail("neurobeat failed to read it. Its log says where.", now_s)
        entry.is_due = not is_settled and entry.record.state == "unreadable"
        if is_settled and entry.events is None:
            _close(entry, now_s)
        return None

    def mark(self, entry: Entry, events: Progress) -> None:
        ledger = self.intake.ledger(entry.record.bed)
        marked = mark_events(self.database, ledger, events.marks, _MARKED_BY) if ledger.occupancies else 0
        if marked < len(events.marks) and ledger.stay is None:
            return entry.note(state="waiting", reason="Its events wait for the bed to have a stay.")
        reason = unmarked_message(len(events.marks) - marked) if marked < len(events.marks) else None
        entry.events = None
        return entry.note(state="reading", reason=reason, bookmark=events.bookmark, events=entry.record.events + marked)

    def _take(self, entry: Entry, progress: Progress) -> None:
        record = entry.record
        if progress.chunks:
            tally = self.wait_for(self.courier.take_batch(record.bed, progress.chunks, simulated=progress.simulated))
            counts = {name: getattr(record, name) + count for name, count in vars(tally).items()}
            notes = [storable(note) for note in progress.notes[:_MOST_NOTES]]
            entry.note(**counts, end_us=max(chunk.reached_us for chunk in progress.chunks), notes=notes)
        if progress.marks:
            entry.events = progress
        else:
            entry.note(state="reading", reason=None, bookmark=progress.bookmark)
        entry.failures = entry.stumbles = 0


def _system_error(error: Exception, path: Path) -> OSError | None:
    """A share that went away can also look like a damaged file."""
    try:
        path.stat()
    except OSError as gone:
        return gone
    return error.__cause__ if isinstance(error.__cause__, OSError) else None


def _pass_over(entry: Entry, now_s: float) -> None:
    entry.is_due = False
    entry.note(state="read", reason=None, start_us=None)
    if entry.path.suffix.casefold() in (".artf", ".xml"):
        entry.fail(_ARTEFACTS, now_s)


def _close(entry: Entry, now_s: float) -> None:
    if entry.record.bookmark is None:
        entry.fail("It has too few rows to show its rate, or none.", now_s)
    else:
        entry.note(state="read", reason=entry.record.reason if entry.record.state == "reading" else None)


def log_failure(error: Exception) -> None:
    """Without the error's own text, which may hold a file's name, and so a patient's."""
    where = "".join(traceback.format_tb(error.__traceback__))
    log.error("The watched folder met a %s:\n%s", type(error).__name__, where)
