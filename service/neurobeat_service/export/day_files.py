"""The files of the rolling export: one ICM+ text file for each stay and local day.

Every write is atomic. A program that reads a file sees it before or after the write, and never sees half of a row.
"""

import os
import re
import stat
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import BinaryIO

from pydantic import BaseModel

from neurobeat_service.export import icm, queries, tables
from neurobeat_service.settings import DecimalMark
from neurobeat_service.store.database import Database
from neurobeat_service.store.points import Span
from neurobeat_service.times import to_datetime, to_us
from neurobeat_streaming.core.window_fit import ICM_EXPORT_MEASURES

# The latest time of each of a stay's series. A series is stored in time order, so its new rows follow its watermark.
# The key is a channel's name, followed by `SUPPLIED_SUFFIX` if the monitor supplied the values, or `WINDOWS_KEY`.
Watermarks = dict[str, int]
SUPPLIED_SUFFIX = "*"
WINDOWS_KEY = SUPPLIED_SUFFIX

# Matches the name of a day file, or of its temporary file. The first group is the stay's id.
DAY_FILE_NAME = re.compile(r"\.?\d{4}-\d\d-\d\d_([0-9a-f]{16})(_simulated)?\.csv(\.partial)?")

# A reader sees all or none of a write that stays within one page of the file.
_PAGE_BYTES = 4096
_CACHED_ROWS = 60
_CACHED_DAYS = 2
_ONE_DAY = timedelta(days=1)


@dataclass(frozen=True)
class ExportFolder:
    """The folder of the rolling export, and the options for the files in it."""

    path: Path
    zone: tzinfo
    decimal: DecimalMark
    file_mode: int

    def make_directory(self, path: Path) -> None:
        """Create a directory that whoever may read the files can enter. One that exists keeps its permissions."""
        read_bits = self.file_mode & (stat.S_IRUSR | stat.S_IRGRP)
        execute_bits = read_bits >> 2
        with suppress(FileExistsError):
            path.mkdir(parents=True)
            _set_mode(path, self.file_mode | execute_bits)

    def local_day(self, time_us: int) -> date:
        """Return the local date of a time."""
        return to_datetime(time_us).astimezone(self.zone).date()

    def midnight_us(self, day: date) -> int:
        """Return the time at which a local day starts."""
        return to_us(datetime.combine(day, time.min, self.zone))


class StayProgress(BaseModel):
    """How far a stay has been exported. The field names are stored in the export's state file."""

    bed: str
    simulated: bool
    # The files hold everything up to these watermarks, except for the days in `behind`.
    heads: Watermarks = {}
    # The first and last of the days that still have to be written.
    behind: tuple[date, date] | None = None


@dataclass
class DayFile:
    """One day's file. Its last rows are cached, so that new rows can be added without reading the whole day again."""

    path: Path
    header: bytes
    mode: int
    size: int = 0  # In bytes, after the last write.
    cached_times_us: list[int] = field(default_factory=list)
    cached_lines: list[bytes] = field(default_factory=list)
    # The cache holds every row from this time on. It is None during a write, and so also after a write that failed.
    cached_from_us: int | None = None

    def can_write_tail(self, from_us: int) -> bool:
        """Return whether the cache reaches back to this time, and the file still has the size that it was left with."""
        if self.cached_from_us is None or from_us < self.cached_from_us:
            return False
        try:
            return self.path.stat().st_size == self.size
        except FileNotFoundError:
            return False

    def write_day(self, from_us: int, times_us: list[int], lines: list[bytes]) -> None:
        """Write the whole file, unless it already has this content. `from_us` is the start of the day."""
        content = self.header + b"".join(lines)
        self.cached_from_us = None
        if not self.path.exists() or self.path.read_bytes() != content:
            with atomic_write(self.path, self.mode) as file:
                file.write(content)
        self._update_cache(len(content), from_us, times_us, lines)

    def write_tail(self, from_us: int, times_us: list[int], lines: list[bytes]) -> None:
        """Replace the rows from `from_us` on. Append if that is atomic, and otherwise replace the file."""
        kept = bisect_left(self.cached_times_us, from_us)
        old_tail = b"".join(self.cached_lines[kept:])
        new_tail = b"".join(lines)
        tail_offset = self.size - len(old_tail)
        new_size = tail_offset + len(new_tail)
        cached_from_us = self.cached_from_us
        self.cached_from_us = None
        if new_tail != old_tail:
            fits_in_page = self.size // _PAGE_BYTES == (new_size - 1) // _PAGE_BYTES
            if new_tail.startswith(old_tail) and fits_in_page:
                self._append(new_tail[len(old_tail) :])
            else:
                with atomic_write(self.path, self.mode) as file:
                    file.write(self.path.read_bytes()[:tail_offset] + new_tail)
        self._update_cache(
            new_size, cached_from_us, self.cached_times_us[:kept] + times_us, self.cached_lines[:kept] + lines
        )

    def _append(self, content: bytes) -> None:
        with self.path.open("r+b", buffering=0) as file:
            file.seek(self.size)
            if file.write(content) != len(content):
                file.truncate(self.size)
                raise OSError(0, "A write was incomplete")
            os.fsync(file.fileno())

    def _update_cache(self, size: int, from_us: int | None, times_us: list[int], lines: list[bytes]) -> None:
        self.size = size
        self.cached_times_us = times_us[-_CACHED_ROWS:]
        self.cached_lines = lines[-_CACHED_ROWS:]
        self.cached_from_us = self.cached_times_us[0] if len(times_us) > _CACHED_ROWS else from_us


@dataclass
class StayExporter:
    """Keeps one stay's day files up to date with the database."""

    database: Database
    folder: ExportFolder
    stay_id: str
    progress: StayProgress
    backoff_passes: int = 0  # The number of passes to skip after an error.
    _previous_watermarks: Watermarks = field(default_factory=dict)
    _files: dict[date, DayFile] = field(default_factory=dict)

    def update(self, watermarks: Watermarks, start_us: int, *, is_current: bool) -> None:
        """Write the new rows of a current stay's latest day. Leave any other days that changed for `catch_up`."""
        if is_current:
            # Write one pass late. By then a row usually has all its channels, and does not change after it is written.
            watermarks, self._previous_watermarks = self._previous_watermarks, watermarks
        else:
            self._files.clear()
        exported = self.progress.heads
        changed = [key for key in watermarks if watermarks[key] != exported.get(key)]
        if not changed:
            return
        from_us = min(exported.get(key, start_us) for key in changed) + 1
        watermarks = exported | watermarks
        first_day = self.folder.local_day(from_us)
        last_day = self.folder.local_day(max(watermarks.values()))
        if is_current:
            # After midnight, finish the earlier day while its rows are still cached.
            if first_day < last_day and first_day in self._files:
                self._write(first_day, from_us, watermarks)
                first_day += _ONE_DAY
            self._write(last_day, from_us, watermarks)
            last_day -= _ONE_DAY
        if first_day <= last_day:
            first_pending, last_pending = self.progress.behind or (first_day, last_day)
            self.progress.behind = (min(first_day, first_pending), max(last_day, last_pending))
        self.progress.heads = watermarks

    def catch_up(self) -> None:
        """Write the newest of the days that still have to be written."""
        if self.progress.behind:
            first_day, last_day = self.progress.behind
            self._write(last_day, self.folder.midnight_us(last_day), self.progress.heads)
            self.progress.behind = (first_day, last_day - _ONE_DAY) if first_day < last_day else None

    def _write(self, day: date, from_us: int, watermarks: Watermarks) -> None:
        """Write a day's rows from `from_us` up to the watermarks, or the whole day if its cache cannot be used."""
        folder = self.folder
        channels = {key.rstrip(SUPPLIED_SUFFIX) for key in watermarks} - {""}
        columns = tables.channel_order(channels, *ICM_EXPORT_MEASURES)
        header = icm.header_line(columns, folder.decimal)
        midnight_us = folder.midnight_us(day)
        from_us = max(from_us, midnight_us)
        file = self._files.get(day)
        if file and file.header == header and file.can_write_tail(from_us):
            write = file.write_tail
        else:
            file = DayFile(self._path(day), header, folder.file_mode)
            from_us = midnight_us
            write = file.write_day

        end_us = min(folder.midnight_us(day + _ONE_DAY) - 1, max(watermarks.values()))
        with self.database.reading() as connection:
            trends = queries.trends_with_measures(connection, self.stay_id, Span(from_us, end_us), columns)
        if len(trends.times_us) == 0:
            return
        if file.size == 0:
            folder.make_directory(file.path.parent)
        write(from_us, trends.times_us.tolist(), icm.data_lines(trends, folder.zone, folder.decimal))
        self._files[day] = file
        self._files = dict(sorted(self._files.items())[-_CACHED_DAYS:])

    def _path(self, day: date) -> Path:
        simulated = "_simulated" if self.progress.simulated else ""
        return self.folder.path / self.progress.bed / f"{day}_{self.stay_id}{simulated}.csv"


@contextmanager
def atomic_write(path: Path, mode: int) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces `path` if the block succeeds."""
    partial = path.with_name(f".{path.name}.partial")
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
    try:
        with os.fdopen(os.open(partial, flags, mode), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _set_mode(partial, mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _set_mode(path: Path, mode: int) -> None:
    """Set permissions regardless of the umask. Errors are ignored, because a network share may impose its own."""
    with suppress(OSError):
        # The setgid bit is kept, so that new files in a directory still inherit its group.
        setgid = path.stat().st_mode & stat.S_ISGID
        path.chmod(mode | setgid)
