"""A thread for each bed's folder, so that neither a backfill nor a share that hangs holds up another bed."""

import logging
import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from neurobeat_service.feeds.beds import BedNameError, bed_for
from neurobeat_service.feeds.delivering import PASSING
from neurobeat_service.feeds.watching.bed_folder import POLL_S, BedFolder
from neurobeat_service.feeds.watching.listing import storable, visible
from neurobeat_service.feeds.watching.reading import Reader
from neurobeat_service.store import feeds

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
            with suppress(*PASSING):
                with self._reader.database.writing() as connection:
                    feeds.hide_all_but(connection, kept)
                self._kept = kept


def _may_be_folder(entry: os.DirEntry[str]) -> bool:
    """A link to a share that is down is that bed's problem alone."""
    try:
        return not entry.is_file()
    except OSError:
        return True


def _is_silent(heard_s: float) -> bool:
    return time.monotonic() - heard_s > _SILENT_S
