"""The files of one bed's folder, kept in step with the folder and with the store."""

import math
from dataclasses import replace
from pathlib import Path

from neurobeat_service.feeds.watching.entries import Entry
from neurobeat_service.store import feeds
from neurobeat_service.store.database import Database
from neurobeat_service.store.feeds import FileRecord

# What was taken since the last save is sent again after a crash, and found to be there already.
_SAVE_EVERY_S = 5
_MOST_MISSING = 10_000


class Register:
    def __init__(self, database: Database, folder: str) -> None:
        self._database, self._saved_s = database, -math.inf
        with database.reading() as connection:
            self._saved = {record.id: record for record in feeds.in_folder(connection, folder)}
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
        records = records or {key: replace(record, **feeds.AWAY) for key, record in self._saved.items()}
        new = [record for key, record in records.items() if record != self._saved.get(key)]
        gone = self._saved.keys() - records.keys()
        is_news = any(record.id not in self._saved or record.state != self._saved[record.id].state for record in new)
        if gone or is_news or (new and now_s - self._saved_s >= _SAVE_EVERY_S):
            with self._database.writing() as connection:
                feeds.save(connection, new, gone)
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
