"""The files of the rolling export. A reader sees each as it was or as it is, and never half of a row.

Keeps one stay's files, a file to a local day, up with the store.

The rolling export: a folder that mirrors the store's trends as ICM+-style text.
"""

import logging
import os
import re
import secrets
import stat
import threading
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any, BinaryIO, Literal

from pydantic import BaseModel, Field, ValidationError
from sqlalchemy import ColumnElement, or_, select, true
from sqlalchemy.exc import DBAPIError

from neurobeat_service.data_folder import database_url
from neurobeat_service.errors import UserError
from neurobeat_service.export import tables
from neurobeat_service.settings import DecimalMark, Settings
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.store.series import Span
from neurobeat_service.store.tables import CURRENT, former_stays, stays
from neurobeat_service.times import now_us, to_datetime, to_us, zone_named
from neurobeat_streaming.core.chunks import DAY_US

# A write that stays within one page of the file is seen whole or not at all.
_PAGE = 4096
_KEPT_ROWS = 60


def set_mode(path: Path, mode: int) -> None:
    """Whatever the umask. A folder goes on handing down its group, and a share may have modes of its own."""
    with suppress(OSError):
        path.chmod(mode | path.stat().st_mode & stat.S_ISGID)


@contextmanager
def replacing(path: Path, mode: int) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, mode), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        set_mode(partial, mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass
class DayFile:
    """Remembers its last rows, so that new ones can be added without working out the whole day again."""

    path: Path
    heading: bytes
    mode: int
    size: int = 0
    times_us: list[int] = field(default_factory=list)
    lines: list[bytes] = field(default_factory=list)
    known_from_us: int | None = None

    def can_go_on(self, from_us: int) -> bool:
        if self.known_from_us is None or from_us < self.known_from_us:
            return False
        try:
            return self.path.stat().st_size == self.size
        except FileNotFoundError:
            return False

    def write_day(self, from_us: int, times_us: list[int], lines: list[bytes]) -> None:
        text, self.known_from_us = self.heading + b"".join(lines), None
        if not self.path.exists() or self.path.read_bytes() != text:
            with replacing(self.path, self.mode) as file:
                file.write(text)
        self._remember(len(text), from_us, times_us, lines)

    def write_end(self, from_us: int, times_us: list[int], lines: list[bytes]) -> None:
        """These are now all the rows from that time on."""
        kept = bisect_left(self.times_us, from_us)
        old, new = b"".join(self.lines[kept:]), b"".join(lines)
        known_from_us, self.known_from_us = self.known_from_us, None
        size = self.size - len(old) + len(new)
        if not new.startswith(old) or (new != old and self.size // _PAGE != (size - 1) // _PAGE):
            with replacing(self.path, self.mode) as file:
                file.write(self.path.read_bytes()[: self.size - len(old)] + new)
        elif new != old:
            self._append(new[len(old) :])
        self._remember(size, known_from_us, self.times_us[:kept] + times_us, self.lines[:kept] + lines)

    def _append(self, text: bytes) -> None:
        with self.path.open("r+b", buffering=0) as file:
            file.seek(self.size)
            if file.write(text) != len(text):
                file.truncate(self.size)
                raise OSError(0, "A write was cut short")
            os.fsync(file.fileno())

    def _remember(self, size: int, known_from_us: int | None, times_us: list[int], lines: list[bytes]) -> None:
        self.size, self.times_us, self.lines = size, times_us[-_KEPT_ROWS:], lines[-_KEPT_ROWS:]
        self.known_from_us = self.times_us[0] if len(times_us) > _KEPT_ROWS else known_from_us


# The latest time of each series: a channel as computed, a channel as supplied (with this mark), or the windows (the
# mark alone). Each is stored in time order, so all that is new lies after its head.
Heads = dict[str, int]
MARK = "*"

_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Target:
    path: Path
    zone: tzinfo
    decimal: DecimalMark
    file_mode: int

    def make_folder(self, folder: Path) -> None:
        """One that is there keeps its owner's choice of mode."""
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            set_mode(folder, self.file_mode | (self.file_mode & 0o440) >> 2)

    def day_of(self, time_us: int) -> date:
        return to_datetime(time_us).astimezone(self.zone).date()

    def midnight_us(self, day: date) -> int:
        return to_us(datetime.combine(day, datetime.min.time(), self.zone))


class Progress(BaseModel):
    """The files hold all up to `heads`, but for the days from the first of `behind` to the second."""

    bed: str
    simulated: bool
    heads: Heads = {}
    behind: tuple[date, date] | None = None


@dataclass
class StayFiles:
    database: Database
    target: Target
    stay_id: str
    progress: Progress
    seen: Heads = field(default_factory=dict)
    rest_passes: int = 0
    _days: dict[date, DayFile] = field(default_factory=dict)

    def follow(self, heads: Heads, start_us: int, *, is_live: bool) -> None:
        """Write what is new of a live stay's latest day. Other days wait for `catch_up`."""
        if is_live:
            # One pass late. By then a row mostly has all its channels, and need not be changed once written.
            heads, self.seen = self.seen, heads
        else:
            self._days.clear()
        known = self.progress.heads
        if not (changed_us := [known.get(name, start_us) for name in heads if heads[name] != known.get(name)]):
            return
        heads, from_us = known | heads, min(changed_us) + 1
        first, last = self.target.day_of(from_us), self.target.day_of(max(heads.values()))
        if is_live:
            if first < last and first in self._days:
                self._write(first, from_us, heads)
                first += _DAY
            self._write(last, from_us, heads)
            last -= _DAY
        if first <= last:
            waiting = self.progress.behind or (first, last)
            self.progress.behind = min(first, waiting[0]), max(last, waiting[1])
        self.progress.heads = heads

    def catch_up(self) -> None:
        """Write one of the days that wait, the newest first."""
        if self.progress.behind:
            first, last = self.progress.behind
            self._write(last, self.target.midnight_us(last), self.progress.heads)
            self.progress.behind = (first, last - _DAY) if first < last else None

    def _write(self, day: date, from_us: int, heads: Heads) -> None:
        target, midnight_us = self.target, self.target.midnight_us(day)
        names = tables.channel_order({name.rstrip(MARK) for name in heads} - {""}, *tables.HELD)
        heading, file, from_us = (
            tables.text_heading(names, target.decimal),
            self._days.get(day),
            max(from_us, midnight_us),
        )
        if file and file.heading == heading and file.can_go_on(from_us):
            write = file.write_end
        else:
            name = f"{day}_{self.stay_id}{'_simulated' * self.progress.simulated}.csv"
            file, from_us = DayFile(target.path / self.progress.bed / name, heading, target.file_mode), midnight_us
            write = file.write_day
        span = Span(from_us, min(target.midnight_us(day + _DAY) - 1, max(heads.values())))
        with self.database.reading() as connection:
            trends = tables.trends_with_windows(connection, self.stay_id, span, names)
        if len(trends.times_us):
            if not file.size:
                target.make_folder(file.path.parent)
            write(from_us, trends.times_us.tolist(), tables.text_lines(trends, target.zone, target.decimal))
            self._days = dict(sorted((self._days | {day: file}).items())[-2:])


log = logging.getLogger(__name__)

PASS_S = 5.0
STATE = ".neurobeat-export.json"
# In every so many passes, long past stays are looked at too, and the state is saved.
_FULL_EVERY = 12
_REST_PASSES = 2
_HEAD_BYTES = 48
_OURS = re.compile(r"\.?\d{4}-\d\d-\d\d_([0-9a-f]{16})(_simulated)?\.csv(\.partial)?")


class _State(BaseModel):
    """It lies in the folder, so a folder that was emptied or swapped says what it lacks. Losing it costs time alone."""

    version: Literal[1] = 1
    token: str = Field(default_factory=lambda: secrets.token_hex(8))
    manner: str
    stays: dict[str, Progress] = {}


class RollingExport:
    def __init__(self, database: Database, target: Target, stop: threading.Event) -> None:
        self._database, self._target, self._stop = database, target, stop
        self._manner = f"{target.zone} {target.decimal} {target.file_mode:o}"
        self._stays: dict[str, StayFiles] = {}
        self._removed: set[str] = set()
        self._saved: bytes | None = None
        self._passes = 0
        self._complaints: dict[str, float] = {}

    def tend(self, budget_s: float) -> None:
        """One pass: what is live, and then earlier days for about that long."""
        with self._riding_out():
            if self._state_bytes(_HEAD_BYTES) != self._saved:
                self._load()
            is_full, self._passes = self._passes % _FULL_EVERY == 0, self._passes + 1
            rows, heads, former = self._look(true() if is_full else or_(CURRENT, stays.c.ended_us > now_us() - DAY_US))
            if self._settle(rows, former) or is_full:
                self.save()
            for row in rows:
                if self._may_work(files := self._stays[row.id]):
                    with self._riding_out(files):
                        files.follow(heads[row.id], row.start_us, is_live=row.ended_us is None)
            deadline = time.monotonic() + budget_s
            for files in self._stays.values():
                files.rest_passes = max(files.rest_passes - 1, 0)
                while files.progress.behind and time.monotonic() < deadline and self._may_work(files):
                    with self._riding_out(files):
                        files.catch_up()

    def save(self) -> None:
        progress = {stay_id: files.progress for stay_id, files in self._stays.items()}
        text = _State(manner=self._manner, stays=progress).model_dump_json().encode()
        self._target.make_folder(self._target.path)
        with replacing(self._target.path / STATE, self._target.file_mode) as file:
            file.write(text)
        self._saved = text[:_HEAD_BYTES]

    def finish(self) -> None:
        with self._riding_out():
            if self._state_bytes(_HEAD_BYTES) == self._saved:
                self.save()

    def _state_bytes(self, count: int = -1) -> bytes:
        with suppress(FileNotFoundError), (self._target.path / STATE).open("rb") as file:
            return file.read(count)
        return b""

    def _load(self) -> None:
        text, known = self._state_bytes(), {}
        with suppress(ValidationError):
            state = _State.model_validate_json(text)
            known = state.stays if state.manner == self._manner else {}
        self._stays = {key: StayFiles(self._database, self._target, key, progress) for key, progress in known.items()}
        self._saved, self._removed, self._passes = text[:_HEAD_BYTES] or None, set(), 0

    def _look(self, which: ColumnElement[bool]) -> tuple[Sequence[Any], dict[str, Heads], set[str]]:
        heads: dict[str, Heads] = defaultdict(dict)
        with self._database.reading() as connection:
            rows = connection.execute(select(stays).where(which).order_by(stays.c.start_us.desc())).all()
            for mean in series.latest_means(connection, which):
                heads[mean.stay][mean.channel + MARK * mean.supplied] = mean.end_us
            for window in series.latest_windows(connection, which):
                heads[window.stay][MARK] = window.end_us
            return rows, heads, set(connection.scalars(select(former_stays.c.id)))

    def _settle(self, rows: Sequence[Any], former: set[str]) -> bool:
        """Take away the files of stays that were erased or joined. One that is new to its bed starts afresh."""
        known = {key: (files.progress.bed, files.progress.simulated) for key, files in self._stays.items()}
        fresh = {row.id: row for row in rows if known.get(row.id) != (row.bed, row.simulated)}
        if not (unwanted := (former - self._removed) | fresh.keys()):
            return False
        for path in self._target.path.glob("*/*.csv*"):
            if (ours := _OURS.fullmatch(path.name)) and ours[1] in unwanted:
                path.unlink(missing_ok=True)
        self._removed = former - fresh.keys()
        self._stays = {key: files for key, files in self._stays.items() if key not in unwanted}
        for key, row in fresh.items():
            progress = Progress(bed=row.bed, simulated=row.simulated)
            self._stays[key] = StayFiles(self._database, self._target, key, progress)
        return True

    def _may_work(self, files: StayFiles) -> bool:
        return not files.rest_passes and not self._stop.is_set()

    @contextmanager
    def _riding_out(self, files: StayFiles | None = None) -> Iterator[None]:
        try:
            yield
        except (OSError, DBAPIError) as error:
            if files:
                files.rest_passes = _REST_PASSES
            cause = str(error.strerror) if isinstance(error, OSError) else "The database is not available"
            if time.monotonic() >= self._complaints.get(cause, 0):
                self._complaints[cause] = time.monotonic() + 600
                log.warning("The export to %s is held up, and will catch up: %s.", self._target.path, cause)


def keep_exporting(settings: Settings, stop: threading.Event) -> None:
    if settings.export_dir is None:
        raise UserError("There is no folder to export to. Run `neurobeat serve --export-dir DIR`.")
    mode = 0o640 if settings.export_group_read else 0o600
    target = Target(settings.export_dir, zone_named(settings.timezone), settings.export_decimal, mode)
    os.nice(5)
    with closing(Database(database_url(settings))) as database:
        export = RollingExport(database, target, stop)
        while not stop.is_set():
            due = time.monotonic() + PASS_S
            export.tend(PASS_S / 2)
            stop.wait(due - time.monotonic())
        export.finish()
