"""The rolling export: a folder of ICM+ text files that mirrors the trends in the database.

Each pass writes the new rows of the current stays first, and then catches up on earlier days.
"""

import logging
import os
import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Literal

from pydantic import BaseModel, Field, ValidationError
from sqlalchemy import ColumnElement, or_, select, true
from sqlalchemy.exc import DBAPIError

from neurobeat_service.data_folder import database_url
from neurobeat_service.errors import UserError
from neurobeat_service.export.day_files import (
    DAY_FILE_NAME,
    SUPPLIED_SUFFIX,
    WINDOWS_KEY,
    ExportFolder,
    StayExporter,
    StayProgress,
    Watermarks,
    atomic_write,
)
from neurobeat_service.settings import Settings
from neurobeat_service.store import series
from neurobeat_service.store.database import Database
from neurobeat_service.store.rows import StayRow
from neurobeat_service.store.tables import CURRENT, former_stays, stays
from neurobeat_service.times import now_us, parse_timezone
from neurobeat_streaming.core.chunks import DAY_US

log = logging.getLogger(__name__)

_PASS_INTERVAL_S = 5.0
# One pass in this many is a full pass. It also covers the stays that ended over a day ago, and saves the state.
_FULL_PASS_EVERY = 12
_BACKOFF_PASSES = 2
_WARNING_INTERVAL_S = 600
_NICENESS = 5
_STATE_FILE = ".neurobeat-export.json"
# This many bytes at the start of the state file include its random token.
_STATE_PREFIX_BYTES = 48


class _ExportState(BaseModel):
    """The content of the state file.

    The file is in the export folder, so that a folder that was emptied or swapped shows what it lacks. If the file is
    lost, everything is exported again, which costs only time.
    """

    version: Literal[1] = 1
    # It is new at each save, so that the start of the file shows whether the file has been replaced.
    token: str = Field(default_factory=lambda: secrets.token_hex(8))
    # The time zone, decimal mark and file mode. If they change, everything is exported again.
    manner: str
    stays: dict[str, StayProgress] = {}


def run_rolling_export(settings: Settings, stop: threading.Event) -> None:
    """Run the rolling export, at low CPU priority, until `stop` is set."""
    if settings.export_dir is None:
        raise UserError("There is no folder to export to. Run `neurobeat serve --export-dir DIR`.")
    file_mode = 0o640 if settings.export_group_read else 0o600
    folder = ExportFolder(settings.export_dir, parse_timezone(settings.timezone), settings.export_decimal, file_mode)
    os.nice(_NICENESS)
    with closing(Database(database_url(settings))) as database:
        export = RollingExport(database, folder, stop)
        while not stop.is_set():
            next_pass_s = time.monotonic() + _PASS_INTERVAL_S
            export.run_pass(_PASS_INTERVAL_S / 2)
            stop.wait(next_pass_s - time.monotonic())
        export.finish()


class RollingExport:
    """Exports every stay to a folder. After a disk or database error, it logs a warning and tries again later."""

    def __init__(self, database: Database, folder: ExportFolder, stop: threading.Event) -> None:
        self._database = database
        self._folder = folder
        self._stop = stop
        self._file_options = f"{folder.zone} {folder.decimal} {folder.file_mode:o}"
        self._exporters: dict[str, StayExporter] = {}  # By stay id.
        self._removed_ids: set[str] = set()  # The erased or joined stays whose files have been deleted.
        self._state_prefix: bytes | None = None  # The start of the state file, as it was last read or written.
        self._pass_count = 0
        self._next_warning_s: dict[str, float] = {}  # By cause.

    def run_pass(self, budget_s: float) -> None:
        """Write the new rows of the current stays, and then earlier days for about `budget_s` seconds."""
        with self._tolerate_errors():
            if not self._is_state_file_ours():
                self._load_state()
            is_full_pass = self._pass_count % _FULL_PASS_EVERY == 0
            self._pass_count += 1
            which_stays = true() if is_full_pass else or_(CURRENT, stays.c.ended_us > now_us() - DAY_US)
            stay_rows, watermarks, former_ids = self._read_stays(which_stays)
            stays_changed = self._reconcile_stays(stay_rows, former_ids)
            if stays_changed or is_full_pass:
                self._save_state()
            for stay in stay_rows:
                exporter = self._exporters[stay.id]
                if self._may_run(exporter):
                    with self._tolerate_errors(exporter):
                        exporter.update(watermarks[stay.id], stay.start_us, is_current=stay.ended_us is None)
            self._catch_up(budget_s)

    def finish(self) -> None:
        """Save the state at shutdown, unless the folder has been emptied or swapped since the last pass."""
        with self._tolerate_errors():
            if self._is_state_file_ours():
                self._save_state()

    def _catch_up(self, budget_s: float) -> None:
        deadline_s = time.monotonic() + budget_s
        for exporter in self._exporters.values():
            exporter.backoff_passes = max(exporter.backoff_passes - 1, 0)
            while exporter.progress.behind and time.monotonic() < deadline_s and self._may_run(exporter):
                with self._tolerate_errors(exporter):
                    exporter.catch_up()

    def _read_stays(
        self, which_stays: ColumnElement[bool]
    ) -> tuple[Sequence[StayRow], dict[str, Watermarks], set[str]]:
        """Read the stays, newest first, their watermarks by id, and the ids of all erased or joined stays."""
        watermarks: dict[str, Watermarks] = defaultdict(dict)
        with self._database.reading() as connection:
            stay_rows = connection.execute(select(stays).where(which_stays).order_by(stays.c.start_us.desc())).all()
            for mean in series.latest_means(connection, which_stays):
                key = mean.channel + SUPPLIED_SUFFIX if mean.supplied else mean.channel
                watermarks[mean.stay][key] = mean.end_us
            for window in series.latest_windows(connection, which_stays):
                watermarks[window.stay][WINDOWS_KEY] = window.end_us
            former_ids = set(connection.scalars(select(former_stays.c.id)))
        return stay_rows, watermarks, former_ids

    def _reconcile_stays(self, stay_rows: Sequence[StayRow], former_ids: set[str]) -> bool:
        """Delete the files of erased or joined stays, and export new or moved stays from their start.

        Return whether there were any such stays.
        """
        new_stays = {stay.id: stay for stay in stay_rows if not self._has_matching_exporter(stay)}
        obsolete_ids = (former_ids - self._removed_ids) | new_stays.keys()
        if not obsolete_ids:
            return False
        for path in self._folder.path.glob("*/*.csv*"):
            match = DAY_FILE_NAME.fullmatch(path.name)
            if match and match[1] in obsolete_ids:
                path.unlink(missing_ok=True)
        self._removed_ids = former_ids - new_stays.keys()
        for stay_id in obsolete_ids:
            self._exporters.pop(stay_id, None)
        for stay in new_stays.values():
            self._add_exporter(stay.id, StayProgress(bed=stay.bed, simulated=stay.simulated))
        return True

    def _has_matching_exporter(self, stay: StayRow) -> bool:
        """Return whether a stay is being exported to the right paths, which show its bed and if it is simulated."""
        exporter = self._exporters.get(stay.id)
        if exporter is None:
            return False
        return exporter.progress.bed == stay.bed and exporter.progress.simulated == stay.simulated

    def _add_exporter(self, stay_id: str, progress: StayProgress) -> None:
        self._exporters[stay_id] = StayExporter(self._database, self._folder, stay_id, progress)

    def _may_run(self, exporter: StayExporter) -> bool:
        return exporter.backoff_passes == 0 and not self._stop.is_set()

    def _is_state_file_ours(self) -> bool:
        """Return whether the folder still has the state file that this object last read or wrote."""
        return self._read_state_file(_STATE_PREFIX_BYTES) == self._state_prefix

    def _read_state_file(self, max_bytes: int = -1) -> bytes:
        with suppress(FileNotFoundError), (self._folder.path / _STATE_FILE).open("rb") as file:
            return file.read(max_bytes)
        return b""

    def _load_state(self) -> None:
        """Continue from the state file. Start from nothing if it is missing, invalid or for other file options."""
        content = self._read_state_file()
        self._exporters = {}
        with suppress(ValidationError):
            state = _ExportState.model_validate_json(content)
            if state.manner == self._file_options:
                for stay_id, progress in state.stays.items():
                    self._add_exporter(stay_id, progress)
        self._state_prefix = content[:_STATE_PREFIX_BYTES] or None
        self._removed_ids = set()
        self._pass_count = 0

    def _save_state(self) -> None:
        progress = {stay_id: exporter.progress for stay_id, exporter in self._exporters.items()}
        content = _ExportState(manner=self._file_options, stays=progress).model_dump_json().encode()
        self._folder.make_directory(self._folder.path)
        with atomic_write(self._folder.path / _STATE_FILE, self._folder.file_mode) as file:
            file.write(content)
        self._state_prefix = content[:_STATE_PREFIX_BYTES]

    @contextmanager
    def _tolerate_errors(self, exporter: StayExporter | None = None) -> Iterator[None]:
        """Catch a disk or database error, make the exporter back off, and log a rate-limited warning."""
        try:
            yield
        except (OSError, DBAPIError) as error:
            if exporter:
                exporter.backoff_passes = _BACKOFF_PASSES
            cause = str(error.strerror) if isinstance(error, OSError) else "The database is not available"
            if time.monotonic() >= self._next_warning_s.get(cause, 0):
                self._next_warning_s[cause] = time.monotonic() + _WARNING_INTERVAL_S
                log.warning("The export to %s is delayed, and will catch up later: %s.", self._folder.path, cause)
