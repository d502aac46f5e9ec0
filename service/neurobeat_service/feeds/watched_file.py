"""One file in the watched folder: when it is ready to be read, and the reading of its new data.

A file has settled when its writer seems to have finished. Times that end in `_s` are on the monotonic clock, and
those that end in `_us` are signal time.
"""

import asyncio
import logging
import math
import os
import traceback
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from neurobeat_service.feeds.file_events import mark_events, unmarked_message
from neurobeat_service.feeds.folder_listing import sanitize_text
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest
from neurobeat_service.store.database import Database
from neurobeat_service.store.watched_files import FileRecord
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.tail import TailProgress, is_companion, peek_start_us, read_new
from neurobeat_streaming.transport.producer import SampleProducer

log = logging.getLogger(__name__)

_T = TypeVar("_T")

# A new file waits this long, because files that are copied in together arrive in any order.
NEW_FILE_DELAY_S = 2
# A file settles when it has not changed for this long. The longer time is for a writer that may only be pausing.
SETTLE_S = 5
LONG_SETTLE_S = 60

_MIN_RETRY_DELAY_S = 60
_MAX_RETRY_DELAY_S = 3600
_MAX_OS_ERRORS = 30
_MAX_NOTES = 20
_TAIL_BYTES = 256
_MARKED_BY = "watched folder"
_ARTEFACTS_REASON = "Artefact marks are not applied here. Upload them with their recording in one zip, or use analyze."


@dataclass
class TrackedFile:
    """The state of one watched file: its stored record, and the timers that are kept only in memory."""

    path: Path
    record: FileRecord
    first_seen_s: float
    changed_s: float
    is_due: bool = True  # Whether it may hold something new.
    has_grown: bool = False  # Whether it has changed since reading began.
    retry_at_s: float = math.inf
    failure_count: int = 0
    os_error_count: int = 0
    pending_events: TailProgress | None = field(default=None, repr=False)  # Events that wait for their stay.

    @property
    def position_us(self) -> int | None:
        """The signal time of its next data, if that is known."""
        return self.record.end_us or self.record.start_us

    @property
    def is_unfinished(self) -> bool:
        """Whether more signal data may come from it."""
        return self.record.state in ("waiting", "reading") and self.pending_events is None

    def update_record(self, **changes: Any) -> None:
        """Change fields of the record. The change is saved later."""
        self.record = replace(self.record, **changes)

    def refresh(self, path: Path, listed: FileRecord, now_s: float) -> bool:
        """Update the state from a new listing, and return whether the file has changed."""
        before = self.record
        self.path = path
        self.update_record(
            id=listed.id,
            name=listed.name,
            bed=listed.bed,
            inode=listed.inode,
            size=listed.size,
            modified_us=listed.modified_us,
        )
        if (listed.size, listed.modified_us) == (before.size, before.modified_us):
            # On a share with coarse times, a new inode may be another file. Reading from the bookmark detects that.
            if listed.inode != before.inode:
                self.is_due = True
            return False
        self.has_grown = before.bookmark is not None
        self.mark_changed(now_s)
        return True

    def set_start(self, start_us: int, now_s: float) -> None:
        """Record when the file's data starts. If that has moved, treat it as a new file."""
        if self.record.start_us is not None and abs(start_us - self.record.start_us) > SECOND_US:
            # Another file has the old name or inode. The bookmark stays, because reading from it detects that too.
            self.update_record(state="waiting", end_us=None, accepted=0, duplicate=0, late=0, events=0, notes=[])
            self.first_seen_s = now_s
            self.has_grown = False
        self.update_record(start_us=start_us)

    def mark_changed(self, now_s: float) -> None:
        """Make the file due, and restart the time that it needs to settle."""
        self.is_due = True
        self.changed_s = now_s
        self.pending_events = None
        if self.record.state == "read":
            self.update_record(state="reading")

    def mark_unreadable(self, reason: str, now_s: float) -> None:
        """Record a failure. The file is retried when it changes, and with backoff, as the cause may lie outside it."""
        self.update_record(state="unreadable", reason=reason)
        self.retry_at_s = now_s + min(_MIN_RETRY_DELAY_S * 2 ** min(self.failure_count, 10), _MAX_RETRY_DELAY_S)
        self.is_due = False
        self.failure_count += 1

    def handle_os_error(self, reason: str, error: OSError, now_s: float) -> None:
        """Raise the error, so that later files wait, or mark the file as unreadable if it does not seem transient."""
        self.os_error_count += 1
        if self.os_error_count <= _MAX_OS_ERRORS and not isinstance(error, PermissionError):
            raise error
        self.mark_unreadable(reason, now_s)
        # Retry at every poll, so that a file that its writer had locked is read before the next file.
        self.retry_at_s = now_s

    def is_settled(self, latest_start_us: float, now_s: float) -> bool:
        """Return whether to treat the file as complete, so that its last line is read and its errors are reported.

        `latest_start_us` is the latest start among the bed's active files. A later file shows that this one has ended.
        """
        unchanged_s = now_s - self.changed_s
        if self.record.bookmark is None and self.record.start_us is None:
            return unchanged_s >= SETTLE_S or now_s - self.first_seen_s >= LONG_SETTLE_S
        if unchanged_s < SETTLE_S:
            return False
        if unchanged_s >= LONG_SETTLE_S:
            return True
        has_successor = self.position_us is not None and self.position_us < latest_start_us
        return has_successor or not (self.has_grown or self._ends_mid_line())

    def must_wait(self, earliest_unsettled_us: float, now_s: float) -> bool:
        """Return whether reading must not begin, because an earlier file may still come and would then be late."""
        if self.record.end_us is not None or self.record.start_us is None:
            return False
        return now_s - self.first_seen_s < NEW_FILE_DELAY_S or earliest_unsettled_us < self.record.start_us

    def _ends_mid_line(self) -> bool:
        """Return whether the file is text, other than XML or a WFDB header, whose last line has no line break."""
        with suppress(OSError), self.path.open("rb") as file:
            file.seek(-min(self.record.size, _TAIL_BYTES), os.SEEK_END)
            tail = file.read().replace(b"\0", b"")
            return tail.isascii() and not tail.endswith((b"\n", b"\r", b">")) and self.path.suffix != ".hea"
        return False


@dataclass(frozen=True)
class WatchedFileReader:
    """Reads the new data in watched files and stores it. Its methods block, and are called from the beds' threads."""

    ingest: RetryingIngest
    loop: asyncio.AbstractEventLoop
    producer: SampleProducer
    database: Database
    options: ReadOptions

    def run_on_loop(self, coroutine: Coroutine[Any, Any, _T]) -> _T:
        """Run a coroutine on the process's event loop, and wait for its result."""
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    def find_start(self, file: TrackedFile, now_s: float) -> None:
        """Record when the file's data starts, if that can be read yet."""
        try:
            start_us = peek_start_us(file.path, self.options)
            if start_us is not None:
                file.set_start(start_us, now_s)
        except Exception as error:
            log_failure(error)

    def store_batches(
        self, file: TrackedFile, now_s: float, after_us: int | None, *, is_settled: bool
    ) -> Iterator[None]:
        """Store the file's new data, and yield after each batch.

        `after_us` decides the start of a file in an hour that a clock change repeats. An OSError or one of
        `TRANSIENT_ERRORS` is raised to the caller, and the file is then still due.
        """
        try:
            if is_companion(file.path):
                _skip_companion(file, now_s)
                return
            bookmark = file.record.bookmark
            for progress in read_new(file.path, self.options, bookmark, is_settled=is_settled, after_us=after_us):
                self._store_batch(file, progress)
                yield
        except TRANSIENT_ERRORS:
            raise
        except (ReadError, StayConflictError) as error:
            reason = sanitize_text(str(error).replace(f"{file.path.parent}/", ""))
            if os_error := _underlying_os_error(error, file.path):
                file.handle_os_error(reason, os_error, now_s)
            else:
                file.mark_unreadable(reason, now_s)
        except Exception as error:
            log_failure(error)
            file.mark_unreadable("neurobeat failed to read it. Its log says where.", now_s)
        else:
            file.is_due = not is_settled and file.record.state == "unreadable"
            if is_settled and file.pending_events is None:
                _finish(file, now_s)

    def store_events(self, file: TrackedFile, events: TailProgress) -> None:
        """Mark the file's pending events. If some have no stay and the bed is empty, they all stay pending."""
        ledger = self.producer.ledger(file.record.bed)
        marked_count = mark_events(self.database, ledger, events.marks, _MARKED_BY) if ledger.occupancies else 0
        unmarked_count = len(events.marks) - marked_count
        if unmarked_count > 0 and ledger.stay is None:
            file.update_record(state="waiting", reason="Its events wait for the bed to have a stay.")
            return
        file.pending_events = None
        file.update_record(
            state="reading",
            reason=unmarked_message(unmarked_count) if unmarked_count > 0 else None,
            bookmark=events.bookmark,
            events=file.record.events + marked_count,
        )

    def _store_batch(self, file: TrackedFile, progress: TailProgress) -> None:
        record = file.record
        if progress.chunks:
            counts = self.run_on_loop(self.ingest.take_batch(record.bed, progress.chunks, simulated=progress.simulated))
            file.update_record(
                accepted=record.accepted + counts.accepted,
                duplicate=record.duplicate + counts.duplicate,
                late=record.late + counts.late,
                end_us=max(chunk.reached_us for chunk in progress.chunks),
                notes=[sanitize_text(note) for note in progress.notes[:_MAX_NOTES]],
            )
        if progress.marks:
            # The bookmark moves past the events only once they are marked.
            file.pending_events = progress
        else:
            file.update_record(state="reading", reason=None, bookmark=progress.bookmark)
        file.failure_count = 0
        file.os_error_count = 0


def log_failure(error: Exception) -> None:
    """Log an error's type and traceback. Its message is left out, as it may hold a file's name, and so a patient's."""
    where = "".join(traceback.format_tb(error.__traceback__))
    log.error("Unexpected %s in the watched folder:\n%s", type(error).__name__, where)


def _underlying_os_error(error: Exception, path: Path) -> OSError | None:
    """Return the OSError behind a failed read, if any. A share that has gone away can look like a damaged file."""
    try:
        path.stat()
    except OSError as stat_error:
        return stat_error
    return error.__cause__ if isinstance(error.__cause__, OSError) else None


def _skip_companion(file: TrackedFile, now_s: float) -> None:
    """Skip a file that is not read by itself, such as a WFDB signal file. ICM+ artefacts are reported as unreadable."""
    file.is_due = False
    file.update_record(state="read", reason=None, start_us=None)
    if file.path.suffix.casefold() in (".artf", ".xml"):
        file.mark_unreadable(_ARTEFACTS_REASON, now_s)


def _finish(file: TrackedFile, now_s: float) -> None:
    """Record that a settled file has been read to its end."""
    if file.record.bookmark is None:
        file.mark_unreadable("It has no rows, or too few to show its sample rate.", now_s)
    else:
        file.update_record(state="read", reason=file.record.reason if file.record.state == "reading" else None)
