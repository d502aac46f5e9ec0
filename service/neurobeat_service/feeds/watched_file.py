"""One watched file, and when it is time to read it. Times ending in _s are by our own monotonic clock.

Which files a folder holds. By polling, since a network share sends no notice of a change.

Takes what is new in one watched file.
"""

import asyncio
import errno
import hashlib
import heapq
import logging
import math
import os
import re
import stat
import traceback
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from neurobeat_service.feeds.common import mark_events, unmarked_message
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, RetryingIngest
from neurobeat_service.store.database import Database
from neurobeat_service.store.watched_files import FileRecord
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.tail import TailProgress, is_companion, read_new, start_of_file
from neurobeat_streaming.transport.producer import SampleProducer

# Files that are copied in together arrive in any order.
GATHERING_S = 2
QUIET_S = 5
# For a file whose writer may only be pausing.
LONG_QUIET_S = 60
_LONGEST_RETRY_S = 3600
_MOST_STUMBLES = 30


@dataclass
class Entry:
    """`is_due` says that it may hold something new, and `events` are those that wait for their stay."""

    path: Path
    record: FileRecord
    seen_s: float
    changed_s: float
    is_due: bool = True
    has_grown: bool = False
    retry_s: float = math.inf
    failures: int = 0
    stumbles: int = 0
    events: TailProgress | None = field(default=None, repr=False)

    @property
    def position_us(self) -> int | None:
        """Where in signal time its next data lies."""
        return self.record.end_us or self.record.start_us

    @property
    def is_open(self) -> bool:
        return self.record.state in ("waiting", "reading") and self.events is None

    def note(self, **changes: Any) -> None:
        self.record = replace(self.record, **changes)

    def see(self, path: Path, found: FileRecord, now_s: float) -> bool:
        """Bring the entry up to date with a listing, and return whether the file has changed."""
        before, self.path = self.record, path
        looks = {name: getattr(found, name) for name in ("id", "name", "bed", "inode", "size", "modified_us")}
        self.note(**looks)
        if (found.size, found.modified_us) == (before.size, before.modified_us):
            # Perhaps another file, on a share with coarse times. The bookmark finds that out.
            self.is_due |= found.inode != before.inode
            return False
        self.has_grown = before.bookmark is not None
        self.wake(now_s)
        return True

    def starts_at(self, start_us: int, now_s: float) -> None:
        if self.record.start_us is not None and abs(start_us - self.record.start_us) > SECOND_US:
            # Another file, under the old name or inode. The bookmark finds that out for itself.
            self.note(state="waiting", end_us=None, accepted=0, duplicate=0, late=0, events=0, notes=[])
            self.seen_s, self.has_grown = now_s, False
        self.note(start_us=start_us)

    def wake(self, now_s: float) -> None:
        self.is_due, self.changed_s, self.events = True, now_s, None
        if self.record.state == "read":
            self.note(state="reading")

    def fail(self, reason: str, now_s: float) -> None:
        """It is tried again when it changes, and now and then, since the cause may lie outside it."""
        self.note(state="unreadable", reason=reason)
        self.retry_s = now_s + min(LONG_QUIET_S * 2 ** min(self.failures, 10), _LONGEST_RETRY_S)
        self.is_due, self.failures = False, self.failures + 1

    def stumble(self, reason: str, error: OSError, now_s: float) -> None:
        """The system would not give it. That may pass, so for a while the error is raised, and later files wait."""
        self.stumbles += 1
        if self.stumbles <= _MOST_STUMBLES and not isinstance(error, PermissionError):
            raise error
        self.fail(reason, now_s)
        # At every look, so that a file that its writer had locked is read before the next one.
        self.retry_s = now_s

    def is_settled(self, last_start_us: float, now_s: float) -> bool:
        """Whether to take it as whole, so that its last line counts and its faults are real. A later file says so."""
        quiet_s = now_s - self.changed_s
        if self.record.bookmark is None and self.record.start_us is None:
            return quiet_s >= QUIET_S or now_s - self.seen_s >= LONG_QUIET_S
        if not QUIET_S <= quiet_s < LONG_QUIET_S:
            return quiet_s >= LONG_QUIET_S
        is_followed = self.position_us is not None and self.position_us < last_start_us
        return is_followed or not (self.has_grown or self._ends_within_a_line())

    def must_wait(self, unsettled_from_us: float, now_s: float) -> bool:
        """A file is not begun while an earlier one may still be coming, whose data would then be late."""
        if self.record.end_us is not None or self.record.start_us is None:
            return False
        return now_s - self.seen_s < GATHERING_S or unsettled_from_us < self.record.start_us

    def _ends_within_a_line(self) -> bool:
        with suppress(OSError), self.path.open("rb") as file:
            file.seek(-min(self.record.size, 256), os.SEEK_END)
            tail = file.read().replace(b"\0", b"")
            return tail.isascii() and not tail.endswith((b"\n", b"\r", b">")) and self.path.suffix != ".hea"
        return False


DEEPEST = 4

_OPENED = 8
# Hidden files, copies under way, editors' and spreadsheets' own files, and what Windows and a NAS leave about.
_IGNORED = re.compile(
    r"[.~$@#].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|swp|lock|lck))"
    r"|thumbs\.db|desktop\.ini|lost\+found|system volume information",
    re.IGNORECASE | re.DOTALL,
)
_PASSED_OVER = f"Something in its folder is not read: a link, a folder that is closed to us, or one {DEEPEST} deep."


@dataclass
class Listing:
    """`files` has a record of each as if it were new."""

    files: dict[Path, FileRecord] = field(default_factory=dict)
    problem: str | None = None


def visible(folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return [entry for entry in entries if not _IGNORED.fullmatch(entry.name)]


def list_files(folder: Path, bed: str) -> Listing:
    """Raises OSError if the share fails, since a later file must not be taken while an earlier one is out of sight."""
    listing, found = Listing(), dict[str, os.stat_result]()
    if not _walk(folder, DEEPEST, found):
        listing.problem = _PASSED_OVER
    # A share may list an old size for a file that its writer holds open. Opening it asks the server.
    for name in heapq.nlargest(_OPENED, found, key=lambda name: found[name].st_mtime_ns):
        with suppress(OSError), Path(name).open("rb", buffering=0) as file:
            found[name] = os.fstat(file.fileno())
    for name, status in found.items():
        within = name.removeprefix(str(folder))[1:]
        key = hashlib.sha256(os.fsencode(f"{folder.name}/{within}")).hexdigest()[:16]
        looks = str(status.st_ino), status.st_size, status.st_mtime_ns // 1000
        listing.files[Path(name)] = FileRecord(key, storable(folder.name), storable(within), bed, *looks)
    return listing


def storable(text: str) -> str:
    """A name that is not UTF-8 comes with surrogates, which no database takes."""
    return text.encode(errors="replace").decode().replace("\0", "?")


def _walk(folder: Path, depth: int, found: dict[str, os.stat_result]) -> bool:
    """Adds to `found`, and returns whether nothing was passed over."""
    is_whole = True
    for entry in visible(folder):
        try:
            if stat.S_ISREG((status := entry.stat()).st_mode):
                found[entry.path] = status
            elif stat.S_ISDIR(status.st_mode):
                is_whole &= depth > 1 and not entry.is_symlink() and _walk(Path(entry.path), depth - 1, found)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.ELOOP):
                raise
            # Otherwise it went while we looked.
            is_whole &= error.errno == errno.ENOENT and not entry.is_symlink()
    return is_whole


log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")

_MOST_NOTES = 20
_MARKED_BY = "watched folder"
_ARTEFACTS = "Artefact marks are not applied here. Upload them with their recording in one zip, or use analyze."


@dataclass(frozen=True)
class Reader:
    """Its methods block, and are called from the beds' threads."""

    courier: RetryingIngest
    loop: asyncio.AbstractEventLoop
    intake: SampleProducer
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
        except TRANSIENT_ERRORS:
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

    def mark(self, entry: Entry, events: TailProgress) -> None:
        ledger = self.intake.ledger(entry.record.bed)
        marked = mark_events(self.database, ledger, events.marks, _MARKED_BY) if ledger.occupancies else 0
        if marked < len(events.marks) and ledger.stay is None:
            return entry.note(state="waiting", reason="Its events wait for the bed to have a stay.")
        reason = unmarked_message(len(events.marks) - marked) if marked < len(events.marks) else None
        entry.events = None
        return entry.note(state="reading", reason=reason, bookmark=events.bookmark, events=entry.record.events + marked)

    def _take(self, entry: Entry, progress: TailProgress) -> None:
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
