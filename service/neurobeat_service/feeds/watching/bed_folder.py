"""Follows the files of one bed, in the order of their signal time."""

import heapq
import math
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from neurobeat_service.feeds.delivering import PASSING, cause_of
from neurobeat_service.feeds.watching import ordering
from neurobeat_service.feeds.watching.entries import Entry
from neurobeat_service.feeds.watching.listing import list_files, storable
from neurobeat_service.feeds.watching.reading import Reader, log_failure
from neurobeat_service.feeds.watching.register import Register
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US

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
        except PASSING as error:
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
        readable = ordering.ready(active, now_s)
        due = [
            (entry, whole) for entry, whole in readable if whole or (entry.is_due and entry.record.start_us is not None)
        ]
        self._save(now_s)
        self._merge([(entry, self._steps(entry, entries, now_s, whole)) for entry, whole in due], now_s)
        if len(ready) == len(active):
            for entry in entries:
                if entry.events:
                    self._reader.mark(entry, entry.events)
        is_idle = all(entry.record.state == "unreadable" for entry in active)
        if is_idle and self._span_us and all(now_s - entry.changed_s >= ENDS_AFTER_S for entry in entries):
            self._end_recording(*self._span_us)

    def _steps(self, entry: Entry, entries: list[Entry], now_s: float, is_settled: bool) -> Iterator[bool]:
        after_us = None if entry.record.end_us else ordering.end_before(entry, entries, self._reader.options)
        for _ in self._reader.steps(entry, now_s, after_us, is_settled=is_settled):
            if entry.has_grown:
                self._span_us = None
            elif end_us := entry.record.end_us:
                self._span_us = self._span_us[0] if self._span_us else entry.record.start_us or end_us, end_us
            yield True

    def _merge(self, files: list[tuple[Entry, Iterator[bool]]], now_s: float) -> None:
        turn = partial(ordering.turn_of, options=self._reader.options)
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
            with suppress(*PASSING):
                self._register.save(now_s)
