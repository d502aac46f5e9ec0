"""The rolling export: a folder that mirrors the store's trends as ICM+-style text."""

import logging
import os
import re
import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError
from sqlalchemy import ColumnElement, or_, select, true
from sqlalchemy.exc import DBAPIError

from neurobeat_service.data_folder import database_url
from neurobeat_service.errors import RefusalError
from neurobeat_service.exporting.day_files import replacing
from neurobeat_service.exporting.stay_files import MARK, Heads, Progress, StayFiles, Target
from neurobeat_service.settings import Settings
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.store.tables import CURRENT, former_stays, stays
from neurobeat_service.times import now_us, zone_named
from neurobeat_streaming.core.chunks import DAY_US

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
        raise RefusalError("There is no folder to export to. Run `neurobeat serve --export-dir DIR`.")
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
