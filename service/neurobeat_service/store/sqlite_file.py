"""SQLite's settings, and the care of its write-ahead log."""

import sqlite3
from pathlib import Path

from sqlalchemy import Connection

from neurobeat_service.errors import RefusalError

WAIT_S = 30
SHORT_WAIT_S = 0.3
LOG_BYTES = 64 * 2**20


def check_version() -> None:
    # For RETURNING and MATERIALIZED.
    if sqlite3.sqlite_version_info < (3, 35):
        raise RefusalError(f"This Python has SQLite {sqlite3.sqlite_version}. Use one with SQLite 3.35 or later.")


def configure(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA journal_mode = WAL")
    # The queue forgets a result once it is stored, so the store must have it on disk. macOS needs both for that.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA fullfsync = ON")
    connection.execute("PRAGMA secure_delete = ON")
    # The log grows while a long read lasts, and would otherwise keep that size.
    connection.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")


def limit_log(connection: Connection) -> None:
    """By itself SQLite starts its log again only when nobody reads, which on a busy ward may be never."""
    log = Path(f"{connection.engine.url.database}-wal")
    if log.exists() and log.stat().st_size > LOG_BYTES:
        empty_log(connection)


def empty_log(connection: Connection) -> bool:
    """False if a reader is in the way. No one can write meanwhile, so a long read is not waited for."""
    connection.exec_driver_sql(f"PRAGMA busy_timeout = {SHORT_WAIT_S * 1000:.0f}")
    try:
        return not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar()
    finally:
        connection.exec_driver_sql(f"PRAGMA busy_timeout = {WAIT_S * 1000}")
