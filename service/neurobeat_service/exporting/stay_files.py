"""Keeps one stay's files, a file to a local day, up with the store."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta, tzinfo
from pathlib import Path

from pydantic import BaseModel

from neurobeat_service.exporting import icm
from neurobeat_service.exporting.day_files import DayFile, set_mode
from neurobeat_service.settings.exporting import DecimalMark
from neurobeat_service.store.database import Database
from neurobeat_service.store.series import Span
from neurobeat_service.times import to_datetime, to_us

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
        return to_us(datetime.combine(day, time(), self.zone))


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
        names = icm.channel_order({name.rstrip(MARK) for name in heads} - {""}, *icm.HELD)
        heading, file, from_us = icm.text_heading(names, target.decimal), self._days.get(day), max(from_us, midnight_us)
        if file and file.heading == heading and file.can_go_on(from_us):
            write = file.write_end
        else:
            name = f"{day}_{self.stay_id}{'_simulated' * self.progress.simulated}.csv"
            file, from_us = DayFile(target.path / self.progress.bed / name, heading, target.file_mode), midnight_us
            write = file.write_day
        span = Span(from_us, min(target.midnight_us(day + _DAY) - 1, max(heads.values())))
        with self.database.reading() as connection:
            trends = icm.trends_with_windows(connection, self.stay_id, span, names)
        if len(trends.times_us):
            if not file.size:
                target.make_folder(file.path.parent)
            write(from_us, trends.times_us.tolist(), icm.text_lines(trends, target.zone, target.decimal))
            self._days = dict(sorted((self._days | {day: file}).items())[-2:])
