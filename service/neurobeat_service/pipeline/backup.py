"""Backup and restore of the store and the Redis queues, as one zip file.

The queues are read first. Whatever leaves them meanwhile is in the store by the time that it is copied, and storing a
result twice changes nothing.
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
from neurobeat_streaming.transport.admin import Snapshot, has_ledgers, restore_snapshot, take_snapshot
from neurobeat_streaming.transport.client import ALL_PARTITIONS, Partition

FORMAT_VERSION = 1

_MANIFEST_MEMBER = "neurobeat-backup.json"
_STORE_MEMBER = "store.sqlite"
_MAX_MANIFEST_BYTES = 2**16
_MAX_SNAPSHOT_BYTES = 2**31


def back_up(path: Path, database: Database, client: redis.Redis) -> None:
    """Write a backup. The file appears atomically, either whole or not at all."""
    manifest = {"format": FORMAT_VERSION, "time": to_iso(now_us()), "version": version("neurobeat")}
    with _as_user_errors(f"No backup was written to {path}"), _temporary_folder(path.parent) as scratch:
        partial = scratch / "backup"
        store_path = scratch / _STORE_MEMBER
        with ZipFile(partial, "w", ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_MANIFEST_MEMBER, json.dumps(manifest))
            for partition in ALL_PARTITIONS:
                archive.writestr(_snapshot_member(partition), dump(take_snapshot(client, partition)))
            with closing(_open_sqlite(store_path)) as copy:
                copy_store(database, copy)
                # Closing does this too, but on a full disk it reports nothing and leaves half a file.
                copy.truncate_wal()
            archive.write(store_path, _STORE_MEMBER)
        _fsync(partial)
        partial.replace(path)
        # Without this, a power cut could undo the rename. Not every file system can sync a folder.
        with suppress(OSError):
            _fsync(path.parent)


def read_manifest(path: Path) -> dict[str, object]:
    """Read a backup's manifest. Raises `UserError` if the file is not a backup that this version can restore."""
    with _as_user_errors(f"{path} cannot be restored"), ZipFile(path) as archive:
        manifest = dict(json.loads(_read_member(archive, _MANIFEST_MEMBER, _MAX_MANIFEST_BYTES)))
    if manifest.get("format") != FORMAT_VERSION:
        raise UserError(f"{path} was written by a newer neurobeat. Upgrade to restore it.")
    return manifest


def restore(path: Path, database: Database, client: redis.Redis, folder: Path) -> None:
    """Restore a backup into an empty store and an empty Redis, using `folder` for temporary files.

    The whole backup is checked before either of them is written.
    """
    with _as_user_errors(f"{path} was not restored"), ZipFile(path) as archive, _temporary_folder(folder) as scratch:
        if has_ledgers(client) or not is_empty(database):
            raise UserError("There is data here already. Restore into a new data folder, database and Redis.")
        snapshots: dict[Partition, Snapshot] = {
            partition: load(_read_member(archive, _snapshot_member(partition), _MAX_SNAPSHOT_BYTES))
            for partition in ALL_PARTITIONS
        }
        store_bytes = archive.getinfo(_STORE_MEMBER).file_size
        if store_bytes > shutil.disk_usage(folder).free / 2:
            raise UserError(f"{folder} needs free space for two copies of the store: 2 x {store_bytes:,} bytes.")
        store_path = Path(archive.extract(_STORE_MEMBER, scratch))
        with closing(_open_sqlite(store_path)) as copy:
            copy.migrate()
            copy_store(copy, database)
        for partition, snapshot in snapshots.items():
            restore_snapshot(client, partition, snapshot)


def _fsync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _snapshot_member(partition: Partition) -> str:
    return f"queue/{partition.number}"


def _read_member(archive: ZipFile, name: str, max_bytes: int) -> bytes:
    if archive.getinfo(name).file_size > max_bytes:
        raise BadZipFile
    return archive.read(name)


def _open_sqlite(path: Path) -> Database:
    return Database(URL.create("sqlite", database=str(path)))


@contextmanager
def _temporary_folder(parent: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=parent) as name:
        yield Path(name)


@contextmanager
def _as_user_errors(outcome: str) -> Iterator[None]:
    """Turn errors of files, Redis and the database into a `UserError` whose message starts with `outcome`."""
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
