"""One watched file, and when it is time to read it. Times ending in _s are by our own monotonic clock."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from neurobeat_service.store.feeds import FileRecord
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.following import Progress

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
    events: Progress | None = field(default=None, repr=False)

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
