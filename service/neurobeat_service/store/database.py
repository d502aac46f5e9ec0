"""Connections, transactions and migrations, alike for SQLite and PostgreSQL."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import orjson
from sqlalchemy import URL, Connection, Table, create_engine, event, make_url, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError

from neurobeat_service.errors import RefusalError
from neurobeat_service.store import sqlite_file

_DRIVERS = {"sqlite": "sqlite", "postgres": "postgresql+psycopg", "postgresql": "postgresql+psycopg"}
_MIGRATION_LOCK = 0x6E62
# By default a server that vanishes from the network is waited for a quarter of an hour or more.
_POSTGRES_WAITS = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}
# The timeout frees the locks of a frozen recorder, and outlasts a wait for Redis, which a writer may have to sit out.
# The queue forgets a result once it is stored, so a commit must reach the disk whatever the server's default.
_POSTGRES_WRITING = """
SELECT set_config('idle_in_transaction_session_timeout', '12s', true),
    set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)
"""
_LOOK_AT_LOG_S = 10
_TRIES_TO_EMPTY_LOG = 5


class Database:
    def __init__(self, url: str | URL) -> None:
        url = _with_driver(url)
        self.is_sqlite = url.drivername == "sqlite"
        options = {"timeout": sqlite_file.WAIT_S} if self.is_sqlite else {"client_encoding": "utf8", **_POSTGRES_WAITS}
        try:
            # Parameters are hidden since they are patient data, and errors reach the log.
            self._engine = create_engine(
                url,
                pool_pre_ping=not self.is_sqlite,
                hide_parameters=True,
                connect_args=options,
                # Who has waited for a lock must see what its holder wrote.
                isolation_level=None if self.is_sqlite else "READ COMMITTED",
                max_overflow=20,
                json_serializer=_json_text,
                json_deserializer=orjson.loads,
            )
        except ImportError:
            raise RefusalError("PostgreSQL needs its driver. Install neurobeat with the extra `postgres`.") from None
        # SQLite has one writer, and its own wait is a poll that starves threads.
        self._writer, self._look_at = threading.Lock(), 0.0
        if self.is_sqlite:
            sqlite_file.check_version()
            event.listen(self._engine, "connect", sqlite_file.configure)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        if not self.is_sqlite:
            with self._engine.begin() as connection:
                connection.exec_driver_sql(_POSTGRES_WRITING)
                yield connection
            return
        with self._writer, self._engine.begin() as connection:
            if time.monotonic() >= self._look_at:
                self._look_at = time.monotonic() + _LOOK_AT_LOG_S
                sqlite_file.limit_log(connection)
            # A reader that turns writer fails at once when the file is busy. This way it waits.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def migrate(self, revision: str = "head") -> None:
        from alembic import command, config, util

        alembic = config.Config()
        alembic.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
        try:
            with self.writing() as connection:
                if not self.is_sqlite:
                    connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _MIGRATION_LOCK})
                alembic.attributes["connection"] = connection
                command.upgrade(alembic, revision)
        except util.CommandError as error:
            raise RefusalError(f"The database was written by a newer neurobeat. Upgrade to open it. {error}") from None
        except DBAPIError as error:
            raise RefusalError(f"The database cannot be opened: {error.orig}") from None

    def drop_old_pages(self) -> None:
        """After an erasure: SQLite's log still holds the rows. PostgreSQL clears its own as it vacuums."""
        for _ in range(_TRIES_TO_EMPTY_LOG if self.is_sqlite else 0):
            with self._writer, self._engine.connect() as connection:
                if sqlite_file.empty_log(connection):
                    return
            time.sleep(sqlite_file.SHORT_WAIT_S)

    def size_bytes(self) -> int:
        in_sqlite = "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()"
        with self.reading() as connection:
            return int(
                connection.scalar(text(in_sqlite if self.is_sqlite else "SELECT pg_database_size(current_database())"))
            )

    def close(self) -> None:
        self._engine.dispose()


def insert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An insert that can say what to do on a conflict."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def _json_text(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _with_driver(url: str | URL) -> URL:
    try:
        url = make_url(url)
        return url.set(drivername=_DRIVERS[url.get_backend_name()])
    except (ArgumentError, KeyError, ValueError):
        raise RefusalError("The database URL must be postgresql://USER:PASSWORD@HOST/NAME or sqlite:///PATH.") from None
