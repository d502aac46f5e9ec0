"""SQLite's settings, and the care of its write-ahead log.

Connections, transactions and migrations, alike for SQLite and PostgreSQL.

Copies a whole store as it is at one moment, between SQLite and PostgreSQL in any direction.
"""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson
from alembic.migration import MigrationContext
from sqlalchemy import URL, Connection, MetaData, Table, create_engine, event, func, make_url, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError

from neurobeat_service.errors import UserError

WAIT_S = 30
SHORT_WAIT_S = 0.3
LOG_BYTES = 64 * 2**20


def check_version() -> None:
    # For RETURNING and MATERIALIZED.
    if sqlite3.sqlite_version_info < (3, 35):
        raise UserError(f"This Python has SQLite {sqlite3.sqlite_version}. Use one with SQLite 3.35 or later.")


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
        options = {"timeout": WAIT_S} if self.is_sqlite else {"client_encoding": "utf8", **_POSTGRES_WAITS}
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
            raise UserError("PostgreSQL needs its driver. Install neurobeat with the extra `postgres`.") from None
        # SQLite has one writer, and its own wait is a poll that starves threads.
        self._writer, self._look_at = threading.Lock(), 0.0
        if self.is_sqlite:
            check_version()
            event.listen(self._engine, "connect", configure)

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
                limit_log(connection)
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
            raise UserError(f"The database was written by a newer neurobeat. Upgrade to open it. {error}") from None
        except DBAPIError as error:
            raise UserError(f"The database cannot be opened: {error.orig}") from None

    def drop_old_pages(self) -> None:
        """After an erasure: SQLite's log still holds the rows. PostgreSQL clears its own as it vacuums."""
        for _ in range(_TRIES_TO_EMPTY_LOG if self.is_sqlite else 0):
            with self._writer, self._engine.connect() as connection:
                if empty_log(connection):
                    return
            time.sleep(SHORT_WAIT_S)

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
        raise UserError("The database URL must be postgresql://USER:PASSWORD@HOST/NAME or sqlite:///PATH.") from None


# A block of beats has some 60 kB.
_ROWS_AT_ONCE = 500


def copy_store(source: Database, target: Database) -> None:
    """The target is empty. It gets the source's version of the tables, whatever that is."""
    with source.reading() as reading:
        if source.is_sqlite and target.is_sqlite:
            with target.reading() as writing:
                _driver(reading).backup(_driver(writing))
            return
        if source.is_sqlite:
            reading.exec_driver_sql("BEGIN")
        else:
            reading.execution_options(isolation_level="REPEATABLE READ")
        target.migrate(str(MigrationContext.configure(reading).get_current_revision()))
        with target.writing() as writing:
            sources = _tables(reading)
            for name, table in _tables(writing).items():
                _copy_rows(reading, sources[name], writing, table)


def is_empty(database: Database) -> bool:
    with database.reading() as connection:
        return not any(connection.execute(select(table).limit(1)).first() for table in _tables(connection).values())


def _copy_rows(reading: Connection, source: Table, writing: Connection, target: Table) -> None:
    for rows in reading.execute(select(source).execution_options(yield_per=_ROWS_AT_ONCE)).mappings().partitions():
        writing.execute(target.insert(), [dict(row) for row in rows])
    if writing.dialect.name == "postgresql" and (counted := target.autoincrement_column) is not None:
        # Rows that bring their own numbers do not move the sequence on.
        writing.execute(select(func.setval(func.pg_get_serial_sequence(target.name, counted.name), func.max(counted))))


def _tables(connection: Connection) -> dict[str, Table]:
    (found := MetaData()).reflect(connection)
    return {name: table for name, table in found.tables.items() if name != "alembic_version"}


def _driver(connection: Connection) -> Any:
    return connection.connection.driver_connection
