"""Migrations, column sizes, durable commits and the write-ahead log."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select, text

from neurobeat_service.errors import UserError
from neurobeat_service.store import audit, tables
from neurobeat_service.store import database as database_module
from neurobeat_service.store.database import Database
from neurobeat_service.store.points import Span
from tests.support.processes import until
from tests.support.stores import STAY, new_store


def test_migrations_build_the_tables_that_the_code_uses(connection):
    assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_a_database_from_a_newer_version_is_refused(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path}/store.sqlite")) as database:
        database.migrate()
        with database.writing() as connection:
            connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
        with pytest.raises(UserError, match="newer neurobeat"):
            database.migrate()


def test_any_cursor_fits_the_audit_trails_numbers(connection):
    audit.record(connection, "someone", "admit", "1", STAY.id)
    assert len(audit.newest_entries(connection, 10**18 - 1, 10, Span(), of_beds_only=False)) == 1


def test_a_commit_waits_for_the_disk_whatever_the_servers_default(url):
    if url.startswith("sqlite"):
        query, expected = "PRAGMA synchronous", 2
    else:
        url += "?options=-csynchronous_commit%3Doff"
        query, expected = "SHOW synchronous_commit", "on"
    with closing(Database(url)) as database, database.writing() as connection:
        assert connection.scalar(text(query)) == expected


def test_sqlites_wal_is_truncated_though_someone_is_always_reading(tmp_path, monkeypatch):
    def read():
        """Each read begins before the last one ends."""
        readers = [sqlite3.connect(tmp_path / "store.sqlite") for _ in range(2)]
        while not stop.wait(0.01):
            readers[0].executescript("BEGIN; SELECT * FROM changes LIMIT 1")
            reading.set()
            readers.reverse()
            readers[0].rollback()
        for reader in readers:
            reader.close()

    def wal_shrinks():
        wal = tmp_path / "store.sqlite-wal"
        before = wal.stat().st_size
        with database.writing() as connection:
            audit.record(connection, "someone", "admit", "1", STAY.id)
        return wal.stat().st_size < before

    stop, reading = threading.Event(), threading.Event()
    monkeypatch.setattr(database_module, "_WAL_CHECK_INTERVAL_S", 0)
    with closing(new_store(tmp_path)) as database, ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(database_module, "MAX_WAL_BYTES", 2**18)
        pool.submit(read)
        try:
            assert reading.wait(30)
            until(wal_shrinks, 30)
        finally:
            stop.set()


def test_an_erasure_does_not_keep_writers_waiting_for_a_long_read(tmp_path, monkeypatch):
    monkeypatch.setattr(database_module, "BUSY_TIMEOUT_S", 3600)
    monkeypatch.setattr(database_module, "WAL_TRUNCATE_TIMEOUT_S", 0.01)
    with closing(new_store(tmp_path)) as database, database.reading() as reader:
        reader.exec_driver_sql("BEGIN")
        reader.execute(select(tables.stays)).all()
        erasure = threading.Thread(target=database.truncate_wal, daemon=True)
        erasure.start()
        erasure.join(30)
        assert not erasure.is_alive()
