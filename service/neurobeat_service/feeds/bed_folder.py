"""One bed's subfolder of the watched folder: poll it, read its files in order of signal time, and save bookmarks."""

import heapq
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from neurobeat_service.feeds.folder_listing import list_files, sanitize_text
from neurobeat_service.feeds.watched_file import TrackedFile, WatchedFileReader, log_failure
from neurobeat_service.pipeline.ingest import TRANSIENT_ERRORS, describe_transient_error
from neurobeat_service.store import watched_files
from neurobeat_service.store.database import Database
from neurobeat_service.store.watched_files import FileRecord
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import MINUTE_US, SECOND_US
from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.options import resolve_timezone
from neurobeat_streaming.readers.tail import read_new
from neurobeat_streaming.readers.timezones import fold_offset_us

POLL_INTERVAL_S = 1.0
END_RECORDING_AFTER_S = 20

# Wait this many times the CPU time of a listing, so that many thousands of old files do not take a whole core.
_LISTING_BACKOFF_FACTOR = 20
# After a crash, what was read since the last save is sent again, and is counted as duplicate.
_SAVE_INTERVAL_S = 5
_MAX_MISSING_FILES = 10_000
_MAX_LIVE_AGE_US = 15 * MINUTE_US
_QUARTER_HOUR_US = 15 * MINUTE_US
# The next hour's file may start this early, because of rounding or a trend's sample period.
_EARLY_START_US = 62 * SECOND_US
_NOT_SEEN_S = -math.inf  # The time of a file that is known only from the store.


class BedFolder:
    """Polls one bed's folder, and stores the new data in its files."""

    def __init__(self, path: Path, bed: str, reader: WatchedFileReader) -> None:
        self._path = path
        self._bed = bed
        self._reader = reader
        self._tracker: FileTracker | None = None
        # The span of the files that arrived complete since the last recording ended.
        self._backfill_span_us: tuple[int, int] | None = None
        self._listing_cpu_s = 0.0
        self.stop = threading.Event()
        self.problem: str | None = None  # What was wrong at the last poll.
        self.last_progress_s = time.monotonic()

    def run(self) -> None:
        """Poll until `stop` is set, and then save the bookmarks."""
        while not self.stop.is_set():
            self.poll(time.monotonic())
            self.stop.wait(max(POLL_INTERVAL_S, _LISTING_BACKOFF_FACTOR * self._listing_cpu_s))
        self._try_save(math.inf)  # An infinite time makes the save due.

    def poll(self, now_s: float) -> None:
        """List the folder once, and read what is ready. An error is not raised, but described in `problem`."""
        try:
            self._tracker = self._tracker or FileTracker(self._reader.database, sanitize_text(self._path.name))
            cpu_before_s = time.thread_time()
            listing = list_files(self._path, self._bed)
            self._tracker.update(listing.files, now_s)
            self._listing_cpu_s = time.thread_time() - cpu_before_s
            self._read_files(self._tracker.files, now_s)
            self._tracker.save(now_s)
            self.problem = listing.problem
        except TRANSIENT_ERRORS as error:
            self.problem = f"{describe_transient_error(error)} Its files wait."
            self._try_save(now_s)
        except OSError as error:
            self.problem = f"Its folder cannot be read: {error.strerror}. Its files wait."
        except Exception as error:
            if not self.stop.is_set():
                log_failure(error)
            self.problem = "neurobeat failed to follow its folder. Its log says where."
        self.last_progress_s = time.monotonic()

    def _read_files(self, files: list[TrackedFile], now_s: float) -> None:
        for file in files:
            if now_s >= file.retry_at_s:
                file.is_due = True
                file.retry_at_s = math.inf
            if file.is_due:
                self._reader.find_start(file, now_s)
        active = [file for file in files if file.is_due or file.is_unfinished]
        ready = _ready_files(active, now_s)
        readers = [
            (file, self._store_batches(file, files, now_s, is_settled))
            for file, is_settled in ready
            if is_settled or (file.is_due and file.record.start_us is not None)
        ]
        self._try_save(now_s)
        self._interleave(readers, now_s)

        # Events are marked only when no file waits, because that file may open their stay.
        if len(ready) == len(active):
            for file in files:
                if file.pending_events:
                    self._reader.store_events(file, file.pending_events)
        is_idle = all(file.record.state == "unreadable" for file in active)
        if (
            is_idle
            and self._backfill_span_us
            and all(now_s - file.changed_s >= END_RECORDING_AFTER_S for file in files)
        ):
            self._end_recording(*self._backfill_span_us)

    def _store_batches(
        self, file: TrackedFile, files: list[TrackedFile], now_s: float, is_settled: bool
    ) -> Iterator[bool]:
        """Store a file's new data, and yield True after each batch."""
        after_us = None if file.record.end_us else _preceding_end_us(file, files, self._reader.options)
        for _ in self._reader.store_batches(file, now_s, after_us, is_settled=is_settled):
            if file.has_grown:
                self._backfill_span_us = None  # A file that grows is a live feed.
            elif end_us := file.record.end_us:
                start_us = self._backfill_span_us[0] if self._backfill_span_us else file.record.start_us or end_us
                self._backfill_span_us = start_us, end_us
            yield True

    def _interleave(self, readers: list[tuple[TrackedFile, Iterator[bool]]], now_s: float) -> None:
        """Store one batch at a time, always from the file that is furthest behind in signal time."""
        options = self._reader.options
        started_s = time.monotonic()
        last_save_s = started_s
        queue = [(_read_order(file, options), index) for index, (file, _) in enumerate(readers)]
        heapq.heapify(queue)
        while queue and not self.stop.is_set():
            _, index = heapq.heappop(queue)
            file, batches = readers[index]
            if next(batches, False):
                heapq.heappush(queue, (_read_order(file, options), index))
            self.last_progress_s = time.monotonic()
            if self.last_progress_s - last_save_s >= POLL_INTERVAL_S:
                self._try_save(now_s + self.last_progress_s - started_s)
                last_save_s = time.monotonic()

    def _end_recording(self, start_us: int, end_us: int) -> None:
        """End the recording after old files that arrived complete, so that they do not count as a stalled feed."""
        producer = self._reader.producer
        producer.update(self._bed, lambda ledger: ledger.flush_ended_stays(start_us, end_us))
        ledger = producer.ledger(self._bed)
        has_newer_data = (ledger.newest_us or 0) > end_us + SECOND_US
        is_old = end_us + SECOND_US < now_us() - _MAX_LIVE_AGE_US
        if ledger.stay and is_old and not has_newer_data:
            end = self._reader.ingest.take(self._bed, [], simulated=ledger.stay.simulated, final=True)
            self._reader.run_on_loop(end)
        self._backfill_span_us = None

    def _try_save(self, now_s: float) -> None:
        """Save the bookmarks if possible. Reading goes on while the database is unavailable."""
        if self._tracker:
            with suppress(*TRANSIENT_ERRORS):
                self._tracker.save(now_s)


class FileTracker:
    """The state of the files in one bed's folder, kept in step with the folder and with the store."""

    def __init__(self, database: Database, folder: str) -> None:
        self._database = database
        self._last_save_s = -math.inf
        with database.reading() as connection:
            self._saved = {record.id: record for record in watched_files.in_folder(connection, folder)}
        self.files: list[TrackedFile] = []
        # Files that are not in the listing are remembered, so that they resume when an unavailable share returns.
        self._missing = [_restore_file(record) for record in self._saved.values()]

    def update(self, listed: dict[Path, FileRecord], now_s: float) -> None:
        """Update the files from a new listing of the folder."""
        matches, unmatched = _match_files(listed, [*self._missing, *self.files])
        self.files = []
        changed: set[Path] = set()
        for path, record in listed.items():
            file = matches.get(path) or TrackedFile(path, record, first_seen_s=now_s, changed_s=now_s)
            self.files.append(file)
            if file.first_seen_s == _NOT_SEEN_S:
                file.first_seen_s = now_s
                file.changed_s = now_s
            if file.refresh(path, record, now_s) or path not in matches:
                changed.add(path)
        self._missing = unmatched[-_MAX_MISSING_FILES:]
        self._mark_wfdb_records_changed(changed, now_s)

    def save(self, now_s: float) -> None:
        """Save the records: at once if a file is new, gone or in another state, and otherwise every few seconds."""
        records = {file.record.id: file.record for file in self.files}
        if not records:
            # A share that is not mounted looks like an empty folder, and its bookmarks must outlast a restart.
            records = {key: replace(record, **watched_files.AWAY_VALUES) for key, record in self._saved.items()}
        changed = [record for key, record in records.items() if record != self._saved.get(key)]
        removed = self._saved.keys() - records.keys()
        has_new_state = any(
            record.id not in self._saved or record.state != self._saved[record.id].state for record in changed
        )
        if removed or has_new_state or (changed and now_s - self._last_save_s >= _SAVE_INTERVAL_S):
            with self._database.writing() as connection:
                watched_files.save(connection, changed, removed)
            self._saved = records
            self._last_save_s = now_s

    def _mark_wfdb_records_changed(self, changed: set[Path], now_s: float) -> None:
        """Mark all files of a WFDB record as changed if one is, because each can be read only with the others."""
        stems = {path.with_suffix("") for path in changed}
        headers = {stem.with_name(f"{stem.name}.hea") for stem in stems} & {file.path for file in self.files}
        if not headers:
            return
        for file in self.files:
            if file.path.with_suffix(".hea") in headers:
                file.mark_changed(now_s)


def _restore_file(record: FileRecord) -> TrackedFile:
    """Make a file's state from its stored record. An unreadable file is due again, as the flags may have changed."""
    if record.state == "away":
        record = replace(record, state="waiting")
    return TrackedFile(Path(), record, _NOT_SEEN_S, _NOT_SEEN_S, is_due=record.state != "read")


def _match_files(
    listed: dict[Path, FileRecord], known: list[TrackedFile]
) -> tuple[dict[Path, TrackedFile], list[TrackedFile]]:
    """Match listed files to known ones, and return the matches and the known files that were not matched."""
    # A record's id stands for its path. The inode follows a renamed file, but some shares make inodes up.
    keys: tuple[Callable[[FileRecord], Hashable], ...] = (
        lambda record: (record.id, record.inode),
        lambda record: record.inode,
        lambda record: record.id,
    )
    matches: dict[Path, TrackedFile] = {}
    unmatched = {id(file): file for file in known}
    for key in keys:
        by_key = {key(file.record): file for file in unmatched.values()}
        for path, record in listed.items():
            if path not in matches and (file := by_key.pop(key(record), None)):
                matches[path] = unmatched.pop(id(file))
    return matches, list(unmatched.values())


def _ready_files(active: list[TrackedFile], now_s: float) -> list[tuple[TrackedFile, bool]]:
    """Return the files that need not wait for an earlier file, each with whether it has settled."""
    latest_start_us = max((file.record.start_us or -math.inf for file in active), default=-math.inf)
    files = [(file, file.is_settled(latest_start_us, now_s)) for file in active]
    unsettled = [file for file, is_settled in files if file.is_unfinished and not is_settled]
    earliest_unsettled_us = min((file.position_us or -math.inf for file in unsettled), default=math.inf)
    return [(file, is_settled) for file, is_settled in files if not file.must_wait(earliest_unsettled_us, now_s)]


def _read_order(file: TrackedFile, options: ReadOptions) -> tuple[float, int, str]:
    """Return a sort key that puts the file furthest behind first, so that the channels of one span stay in step.

    Files that start in an hour that a clock change repeats come at its very end, in the order they were written.
    """
    position_us = file.position_us
    zone = resolve_timezone(options)
    if position_us and file.record.end_us is None and (fold_us := fold_offset_us(position_us, zone)):
        # Clocks change on a quarter of an hour.
        quarters_us = count((position_us // _QUARTER_HOUR_US + 1) * _QUARTER_HOUR_US, _QUARTER_HOUR_US)
        clock_change_us = next(time_us for time_us in quarters_us if not fold_offset_us(time_us, zone))
        position_us = clock_change_us + fold_us - _EARLY_START_US
    return position_us or math.inf, file.record.modified_us, file.record.name


def _preceding_end_us(file: TrackedFile, files: list[TrackedFile], options: ReadOptions) -> int | None:
    """For a file that starts in a repeated hour, return how far other files with any of its channels have been read."""
    start_us = file.record.start_us
    fold_us = fold_offset_us(start_us, resolve_timezone(options))
    if start_us is None or not fold_us:
        return None
    channels = _first_batch_channels(file.path, options)
    ends_us = []
    for other in files:
        end_us = other.record.end_us or start_us
        ends_in_repeated_hour = 0 < end_us - start_us < 2 * fold_us
        if other is not file and ends_in_repeated_hour and channels & _first_batch_channels(other.path, options):
            ends_us.append(end_us)
    return max(ends_us, default=None)


def _first_batch_channels(path: Path, options: ReadOptions) -> set[str]:
    with suppress(ReadError):
        for progress in read_new(path, options, None, is_settled=True):
            return {chunk.channel for chunk in progress.chunks}
    return set()
