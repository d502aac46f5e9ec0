"""One zip file with the store and the queue.

The queue is read first. Whatever leaves it meanwhile is in the store by then, and storing it again changes nothing.
"""

import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from sqlite3 import Error as SqliteError
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import redis
from sqlalchemy import URL
from sqlalchemy.exc import DBAPIError

from neurobeat_service.errors import UserError
from neurobeat_service.store.database import Database, copy_store, is_empty
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.codec import dump, load
from neurobeat_streaming.transport.admin import holds_beds, put_back, take_snapshot
from neurobeat_streaming.transport.client import ALL_PARTITIONS, Partition

FORMAT_VERSION = 1
_MANIFEST, _STORE = "neurobeat-backup.json", "store.sqlite"
_LARGEST_MANIFEST, _LARGEST_SNAPSHOT = 2**16, 2**31


def back_up(path: Path, database: Database, client: redis.Redis) -> None:
    """The file appears whole or not at all."""
    manifest = {"format": FORMAT_VERSION, "time": to_iso(now_us()), "version": version("neurobeat")}
    with _refusing(f"No backup was written to {path}"), _scratch(path.parent) as scratch:
        with ZipFile(partial := scratch / "backup", "w", ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest))
            for partition in ALL_PARTITIONS:
                archive.writestr(_member(partition), dump(take_snapshot(client, partition)))
            with closing(_sqlite(scratch / _STORE)) as copy:
                copy_store(database, copy)
                # Closing would do it too, but would keep quiet about a full disk and leave half a file.
                copy.drop_old_pages()
            archive.write(scratch / _STORE, _STORE)
        _sync(partial)
        partial.replace(path)
        # Or a power cut could undo the renaming. Not every file system can do this for a folder.
        with suppress(OSError):
            _sync(path.parent)


def read_manifest(path: Path) -> dict[str, object]:
    with _refusing(f"{path} cannot be restored"), ZipFile(path) as archive:
        manifest = dict(json.loads(_read(archive, _MANIFEST, _LARGEST_MANIFEST)))
    if manifest.get("format") != FORMAT_VERSION:
        raise UserError(f"{path} was written by a newer neurobeat. Upgrade to restore it.")
    return manifest


def restore(path: Path, database: Database, client: redis.Redis, folder: Path) -> None:
    """Into an empty store and queue. All of the backup is checked before either is written."""
    with _refusing(f"{path} was not restored"), ZipFile(path) as archive, _scratch(folder) as scratch:
        if holds_beds(client) or not is_empty(database):
            raise UserError("There is data here already. Restore into a new data folder, database and Redis.")
        snapshots = {item: load(_read(archive, _member(item), _LARGEST_SNAPSHOT)) for item in ALL_PARTITIONS}
        if archive.getinfo(_STORE).file_size > shutil.disk_usage(folder).free / 2:
            raise UserError(
                f"{folder} needs room for the store twice: 2 x {archive.getinfo(_STORE).file_size:,} bytes."
            )
        with closing(_sqlite(Path(archive.extract(_STORE, scratch)))) as copy:
            copy.migrate()
            copy_store(copy, database)
        for partition, snapshot in snapshots.items():
            put_back(client, partition, snapshot)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _member(partition: Partition) -> str:
    return f"queue/{partition.number}"


def _read(archive: ZipFile, name: str, most_bytes: int) -> bytes:
    if archive.getinfo(name).file_size > most_bytes:
        raise BadZipFile
    return archive.read(name)


def _sqlite(path: Path) -> Database:
    return Database(URL.create("sqlite", database=str(path)))


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=parent) as name:
        yield Path(name)


@contextmanager
def _refusing(outcome: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"{outcome}: {error.strerror or error}.") from None
    except (BadZipFile, KeyError, zlib.error, EOFError, NotImplementedError, json.JSONDecodeError):
        raise UserError(f"{outcome}: it is damaged, or not a neurobeat backup.") from None
    except redis.RedisError as error:
        raise UserError(f"{outcome}. Redis cannot be used: {error}") from None
    except (DBAPIError, SqliteError) as error:
        raise UserError(f"{outcome}. The database cannot be used: {getattr(error, 'orig', error)}") from None
