"""Which of a bed's files is read next.

The files of one bed's folder, kept in step with the folder and with the store.

Follows the files of one bed, in the order of their signal time.

A thread for each bed's folder, so that neither a backfill nor a share that hangs holds up another bed.
"""

import heapq
import logging
import math
import os
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from neurobeat_service.feeds.common import BedNameError, bed_for
from neurobeat_service.feeds.watched_file import Entry, Reader, list_files, log_failure, storable, visible
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, cause_of
from neurobeat_service.store import watched_files
from neurobeat_service.store.database import Database
from neurobeat_service.store.watched_files import FileRecord
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.options import zone_of
from neurobeat_streaming.readers.tail import read_new
from neurobeat_streaming.readers.timezones import repeat_us

_QUARTER_US = 900 * SECOND_US
# The next hour's file may start this early, by rounding or by a trend's period.
_EARLY_US = 62 * SECOND_US


def ready(active: list[Entry], now_s: float) -> list[tuple[Entry, bool]]:
    """Those that need not wait, and whether each has settled."""
    last_start_us = max((entry.record.start_us or -math.inf for entry in active), default=-math.inf)
    judged = [(entry, entry.is_settled(last_start_us, now_s)) for entry in active]
    unsettled_us = [entry.position_us or -math.inf for entry, is_settled in judged if entry.is_open and not is_settled]
    from_us = min(unsettled_us, default=math.inf)
    return [(entry, is_settled) for entry, is_settled in judged if not entry.must_wait(from_us, now_s)]


def turn_of(entry: Entry, options: ReadOptions) -> tuple[float, int, str]:
    """The furthest behind comes first, so that files with different channels of one span stay in step.

    Files that start in an hour that the clock shows twice come at its very end, one by one as they were written.
    """
    position_us, zone = entry.position_us, zone_of(options)
    if position_us and entry.record.end_us is None and (fold_us := repeat_us(position_us, zone)):
        quarters_us = count((position_us // _QUARTER_US + 1) * _QUARTER_US, _QUARTER_US)
        position_us = next(time_us for time_us in quarters_us if not repeat_us(time_us, zone)) + fold_us - _EARLY_US
    return position_us or math.inf, entry.record.modified_us, entry.record.name


def end_before(entry: Entry, entries: list[Entry], options: ReadOptions) -> int | None:
    """For a file that starts in such an hour: how far other files have brought its channels."""
    start_us = entry.record.start_us
    if start_us is None or not (fold_us := repeat_us(start_us, zone_of(options))):
        return None
    own, ends_us = _channels(entry.path, options), []
    for other in entries:
        end_us = other.record.end_us or start_us
        if other is not entry and 0 < end_us - start_us < 2 * fold_us and own & _channels(other.path, options):
            ends_us.append(end_us)
    return max(ends_us, default=None)


def _channels(path: Path, options: ReadOptions) -> set[str]:
    with suppress(ReadError):
        for progress in read_new(path, options, None, is_settled=True):
            return {chunk.channel for chunk in progress.chunks}
    return set()


# What was taken since the last save is sent again after a crash, and found to be there already.
_SAVE_EVERY_S = 5
_MOST_MISSING = 10_000


class Register:
    def __init__(self, database: Database, folder: str) -> None:
        self._database, self._saved_s = database, -math.inf
        with database.reading() as connection:
            self._saved = {record.id: record for record in watched_files.in_folder(connection, folder)}
        self.entries: list[Entry] = []
        # Also those of a share that is away, so that they go on from their bookmarks when it returns.
        self._missing = [_resumed(record) for record in self._saved.values()]

    def update(self, found: dict[Path, FileRecord], now_s: float) -> None:
        known = {id(entry): entry for entry in [*self._missing, *self.entries]}
        matches = _matched(found, known)
        self.entries, changed = [], set[Path]()
        for path, record in found.items():
            self.entries.append(entry := matches.get(path) or Entry(path, record, now_s, now_s))
            if entry.seen_s == -math.inf:
                entry.seen_s = entry.changed_s = now_s
            if entry.see(path, record, now_s) or path not in matches:
                changed.add(path)
        self._missing = list(known.values())[-_MOST_MISSING:]
        self._wake_records(changed, now_s)

    def save(self, now_s: float) -> None:
        """At once for a change of state, and otherwise every few seconds."""
        records = {entry.record.id: entry.record for entry in self.entries}
        # A share that is not mounted looks like an empty folder, and its bookmarks must outlast a restart.
        records = records or {key: replace(record, **watched_files.AWAY) for key, record in self._saved.items()}
        new = [record for key, record in records.items() if record != self._saved.get(key)]
        gone = self._saved.keys() - records.keys()
        is_news = any(record.id not in self._saved or record.state != self._saved[record.id].state for record in new)
        if gone or is_news or (new and now_s - self._saved_s >= _SAVE_EVERY_S):
            with self._database.writing() as connection:
                watched_files.save(connection, new, gone)
            self._saved, self._saved_s = records, now_s

    def _wake_records(self, changed: set[Path], now_s: float) -> None:
        """A WFDB record is several files, and each makes sense only once the others are there."""
        stems = {path.with_suffix("") for path in changed}
        headers = {stem.with_name(f"{stem.name}.hea") for stem in stems} & {entry.path for entry in self.entries}
        for entry in self.entries if headers else ():
            if entry.path.with_suffix(".hea") in headers:
                entry.wake(now_s)


def _resumed(record: FileRecord) -> Entry:
    # An unreadable file is tried again, since the flags may have changed.
    record = replace(record, state="waiting") if record.state == "away" else record
    return Entry(Path(), record, -math.inf, -math.inf, is_due=record.state != "read")


def _matched(found: dict[Path, FileRecord], known: dict[int, Entry]) -> dict[Path, Entry]:
    """Takes the matches out of `known`. The inode follows a renamed file, but some shares make it up."""
    matches: dict[Path, Entry] = {}
    for key in (lambda record: (record.id, record.inode), lambda record: record.inode, lambda record: record.id):
        by_key = {key(entry.record): entry for entry in known.values()}
        for path, record in found.items():
            if path not in matches and (entry := by_key.pop(key(record), None)):
                matches[path] = known.pop(id(entry))
    return matches


POLL_S = 1.0
ENDS_AFTER_S = 20

_STILL_LIVE_US = 900 * SECOND_US


class BedFolder:
    """`problem` says what was wrong at its last look, and `heard_s` when it last got anywhere."""

    def __init__(self, path: Path, bed: str, reader: Reader) -> None:
        self._path, self._bed, self._reader = path, bed, reader
        self._register: Register | None = None
        # Of the files that came whole since the last recording ended.
        self._span_us: tuple[int, int] | None = None
        self._listing_s = 0.0
        self.stop = threading.Event()
        self.problem: str | None = None
        self.heard_s = time.monotonic()

    def follow(self) -> None:
        while not self.stop.is_set():
            self.look(time.monotonic())
            # A folder of many thousand old files must not take a whole core.
            self.stop.wait(max(POLL_S, 20 * self._listing_s))
        self._save(math.inf)

    def look(self, now_s: float) -> None:
        try:
            self._register = self._register or Register(self._reader.database, storable(self._path.name))
            began_s = time.thread_time()
            listing = list_files(self._path, self._bed)
            self._register.update(listing.files, now_s)
            self._listing_s = time.thread_time() - began_s
            self._read(self._register.entries, now_s)
            self._register.save(now_s)
            self.problem = listing.problem
        except TRANSIENT_ERRORS as error:
            self.problem = f"{cause_of(error)} Its files wait."
            self._save(now_s)
        except OSError as error:
            self.problem = f"Its folder cannot be read: {error.strerror}. Its files wait."
        except Exception as error:
            if not self.stop.is_set():
                log_failure(error)
            self.problem = "neurobeat failed to follow its folder. Its log says where."
        self.heard_s = time.monotonic()

    def _read(self, entries: list[Entry], now_s: float) -> None:
        for entry in entries:
            if now_s >= entry.retry_s:
                entry.is_due, entry.retry_s = True, math.inf
            if entry.is_due:
                self._reader.find_start(entry, now_s)
        active = [entry for entry in entries if entry.is_due or entry.is_open]
        readable = ready(active, now_s)
        due = [
            (entry, whole) for entry, whole in readable if whole or (entry.is_due and entry.record.start_us is not None)
        ]
        self._save(now_s)
        self._merge([(entry, self._steps(entry, entries, now_s, whole)) for entry, whole in due], now_s)
        if len(readable) == len(active):
            for entry in entries:
                if entry.events:
                    self._reader.mark(entry, entry.events)
        is_idle = all(entry.record.state == "unreadable" for entry in active)
        if is_idle and self._span_us and all(now_s - entry.changed_s >= ENDS_AFTER_S for entry in entries):
            self._end_recording(*self._span_us)

    def _steps(self, entry: Entry, entries: list[Entry], now_s: float, is_settled: bool) -> Iterator[bool]:
        after_us = None if entry.record.end_us else end_before(entry, entries, self._reader.options)
        for _ in self._reader.steps(entry, now_s, after_us, is_settled=is_settled):
            if entry.has_grown:
                self._span_us = None
            elif end_us := entry.record.end_us:
                self._span_us = self._span_us[0] if self._span_us else entry.record.start_us or end_us, end_us
            yield True

    def _merge(self, files: list[tuple[Entry, Iterator[bool]]], now_s: float) -> None:
        turn = partial(turn_of, options=self._reader.options)
        began_s = saved_s = time.monotonic()
        heapq.heapify(queue := [(turn(entry), index) for index, (entry, _) in enumerate(files)])
        while queue and not self.stop.is_set():
            entry, steps = files[index := heapq.heappop(queue)[1]]
            if next(steps, False):
                heapq.heappush(queue, (turn(entry), index))
            self.heard_s = time.monotonic()
            if self.heard_s - saved_s >= POLL_S:
                self._save(now_s + self.heard_s - began_s)
                saved_s = time.monotonic()

    def _end_recording(self, start_us: int, reached_us: int) -> None:
        """Old files that were put here whole are no feed that could stall."""
        self._reader.intake.update(self._bed, lambda ledger: ledger.finish_past(start_us, reached_us))
        ledger = self._reader.intake.ledger(self._bed)
        if ledger.stay and (ledger.newest_us or 0) <= reached_us + SECOND_US < now_us() - _STILL_LIVE_US:
            self._reader.wait_for(self._reader.courier.take(self._bed, [], simulated=ledger.stay.simulated, final=True))
        self._span_us = None

    def _save(self, now_s: float) -> None:
        """Data goes on while the database is away."""
        if self._register:
            with suppress(*TRANSIENT_ERRORS):
                self._register.save(now_s)


log = logging.getLogger(__name__)

MOST_FOLDERS = 1000

_SILENT_S = 120
_GRACE_S = 2


class Watcher:
    def __init__(self, root: Path, bed_names: Mapping[str, str], reader: Reader) -> None:
        self._root, self._bed_names, self._reader = root, bed_names, reader
        self._folders: dict[str, tuple[BedFolder, threading.Thread]] = {}
        self._problems: list[str] = []
        self._kept: set[str] | None = None
        self._stop, self._heard_s = threading.Event(), time.monotonic()

    @property
    def problems(self) -> list[str]:
        found = ["The watched folder does not answer."] if _is_silent(self._heard_s) else [*self._problems]
        for name, (folder, _) in [*self._folders.items()]:
            if problem := "Its folder does not answer." if _is_silent(folder.heard_s) else folder.problem:
                found.append(f"{storable(name)}: {problem}")
        return found

    def start(self) -> None:
        # Daemons, since a call into a share that hangs cannot be interrupted.
        threading.Thread(target=self._follow, daemon=True).start()

    def stop(self) -> None:
        self._stop.set()
        running, deadline_s = [*self._folders.values()], time.monotonic() + _GRACE_S
        for folder, _ in running:
            folder.stop.set()
        for _, thread in running:
            thread.join(max(deadline_s - time.monotonic(), 0))

    def _follow(self) -> None:
        while not self._stop.is_set():
            try:
                problems = self._look()
            except OSError as error:
                problems = [f"The watched folder cannot be listed: {error.strerror}. Check --watch and the share."]
                if problems != self._problems:
                    log.warning(problems[0])
            self._problems, self._heard_s = problems, time.monotonic()
            self._stop.wait(POLL_S)

    def _look(self) -> list[str]:
        entries, problems, beds = visible(self._root), [], {}
        names = sorted(entry.name for entry in entries if _may_be_folder(entry))
        for name in names[:MOST_FOLDERS]:
            try:
                if bed := bed_for(name, self._bed_names):
                    beds[name] = bed
            except BedNameError as error:
                problems.append(f"The folder {error}")
        if len(names) > MOST_FOLDERS:
            problems.append(f"Only the first {MOST_FOLDERS:,} folders are followed.")
        if len(names) < len(entries):
            problems.append("Files that lie in the watched folder itself are not read. Put each in its bed's folder.")
        if not names:
            return [*problems, "The watched folder holds no bed's folder. Make one, or check the share."]
        self._follow_only(beds)
        return problems

    def _follow_only(self, beds: dict[str, str]) -> None:
        for name in self._folders.keys() - beds.keys():
            folder, thread = self._folders[name]
            folder.stop.set()
            if not thread.is_alive():
                del self._folders[name]
        for name, bed in beds.items():
            if name not in self._folders or not self._folders[name][1].is_alive():
                folder = BedFolder(self._root / name, bed, self._reader)
                (thread := threading.Thread(target=folder.follow, daemon=True)).start()
                self._folders[name] = folder, thread
        if (kept := {storable(name) for name in self._folders}) != self._kept:
            with suppress(*TRANSIENT_ERRORS):
                with self._reader.database.writing() as connection:
                    watched_files.hide_all_but(connection, kept)
                self._kept = kept


def _may_be_folder(entry: os.DirEntry[str]) -> bool:
    """A link to a share that is down is that bed's problem alone."""
    try:
        return not entry.is_file()
    except OSError:
        return True


def _is_silent(heard_s: float) -> bool:
    return time.monotonic() - heard_s > _SILENT_S
