"""Connections, transactions and migrations for SQLite and PostgreSQL, and copying a store between them."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson
from sqlalchemy import URL, Connection, MetaData, Table, create_engine, event, func, make_url, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError

from neurobeat_service.errors import UserError

# How long SQLite waits for a lock.
BUSY_TIMEOUT_S = 30
# How long truncating SQLite's write-ahead log (WAL) waits for readers.
WAL_TRUNCATE_TIMEOUT_S = 0.3
MAX_WAL_BYTES = 64 * 2**20

_WAL_CHECK_INTERVAL_S = 10
_WAL_TRUNCATE_ATTEMPTS = 5
# For RETURNING and MATERIALIZED.
_MIN_SQLITE_VERSION = (3, 35)

_DRIVERS = {"sqlite": "sqlite", "postgres": "postgresql+psycopg", "postgresql": "postgresql+psycopg"}
# The key of a PostgreSQL advisory lock. It spells "nb".
_MIGRATION_LOCK = 0x6E62
# By default, the client waits 15 min or more for a server that has vanished from the network.
_POSTGRES_TIMEOUTS = {"connect_timeout": 5, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}
# The idle timeout frees the locks of a frozen recorder. It exceeds Redis's timeout, for which a writer may wait.
# The queue drops a result once it is stored, so a commit must reach the disk whatever the server's default is.
_POSTGRES_WRITE_SETTINGS = """
SELECT set_config('idle_in_transaction_session_timeout', '12s', true),
    set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)
"""
# A row of `blocks` that holds beats has about 60 kB.
_COPY_BATCH_ROWS = 500


class Database:
    """A connection pool for the store, which gives durable transactions in both SQLite and PostgreSQL."""

    def __init__(self, url: str | URL) -> None:
        url = _with_driver(url)
        self.is_sqlite = url.drivername == "sqlite"
        options = {"timeout": BUSY_TIMEOUT_S} if self.is_sqlite else {"client_encoding": "utf8", **_POSTGRES_TIMEOUTS}
        try:
            self._engine = create_engine(
                url,
                pool_pre_ping=not self.is_sqlite,
                # Parameters are patient data, and errors reach the log.
                hide_parameters=True,
                connect_args=options,
                # A transaction that has waited for a lock must see what the lock's holder wrote.
                isolation_level=None if self.is_sqlite else "READ COMMITTED",
                max_overflow=20,
                json_serializer=_serialize_json,
                json_deserializer=orjson.loads,
            )
        except ImportError:
            raise UserError("PostgreSQL needs its driver. Install neurobeat with the extra `postgres`.") from None
        # SQLite allows one writer. It waits for its own lock by polling, which starves threads.
        self._write_lock = threading.Lock()
        self._next_wal_check_at = 0.0
        if self.is_sqlite:
            _check_sqlite_version()
            event.listen(self._engine, "connect", _configure_sqlite)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Borrow a connection for queries."""
        with self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Run a write transaction. It commits to disk at the end of the block, or rolls back after an error."""
        if not self.is_sqlite:
            with self._engine.begin() as connection:
                connection.exec_driver_sql(_POSTGRES_WRITE_SETTINGS)
                yield connection
            return
        with self._write_lock, self._engine.begin() as connection:
            if time.monotonic() >= self._next_wal_check_at:
                self._next_wal_check_at = time.monotonic() + _WAL_CHECK_INTERVAL_S
                _limit_wal_size(connection)
            # A read transaction that starts to write fails at once if the file is busy. An immediate one waits.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def migrate(self, revision: str = "head") -> None:
        """Upgrade the schema to an Alembic revision. Several processes may do this at the same time."""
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

    def truncate_wal(self) -> None:
        """Try to empty SQLite's write-ahead log, which still holds deleted rows after an erasure.

        This does nothing in PostgreSQL, which clears deleted rows as it vacuums.
        """
        if not self.is_sqlite:
            return
        for _ in range(_WAL_TRUNCATE_ATTEMPTS):
            with self._write_lock, self._engine.connect() as connection:
                if _try_truncate_wal(connection):
                    return
            time.sleep(WAL_TRUNCATE_TIMEOUT_S)

    def size_bytes(self) -> int:
        """Return the size of the database."""
        if self.is_sqlite:
            query = "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()"
        else:
            query = "SELECT pg_database_size(current_database())"
        with self.reading() as connection:
            return int(connection.scalar(text(query)))

    def close(self) -> None:
        """Close the pool's connections."""
        self._engine.dispose()


def insert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """Build an INSERT in the connection's dialect, so that it can have an ON CONFLICT clause."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def copy_store(source: Database, target: Database) -> None:
    """Copy a consistent snapshot of a store into an empty one, which gets the source's version of the schema."""
    from alembic.migration import MigrationContext  # Slow to import, and few processes need it.

    with source.reading() as reader:
        if source.is_sqlite and target.is_sqlite:
            with target.reading() as writer:
                _driver_connection(reader).backup(_driver_connection(writer))
            return
        if source.is_sqlite:
            reader.exec_driver_sql("BEGIN")
        else:
            reader.execution_options(isolation_level="REPEATABLE READ")
        target.migrate(str(MigrationContext.configure(reader).get_current_revision()))
        with target.writing() as writer:
            source_tables = _reflect_tables(reader)
            for name, table in _reflect_tables(writer).items():
                _copy_rows(reader, source_tables[name], writer, table)


def is_empty(database: Database) -> bool:
    """Return whether no table has a row."""
    with database.reading() as connection:
        tables = _reflect_tables(connection).values()
        return not any(connection.execute(select(table).limit(1)).first() for table in tables)


def _with_driver(url: str | URL) -> URL:
    """Parse a database URL, and set the driver that neurobeat uses for its kind of database."""
    try:
        url = make_url(url)
        return url.set(drivername=_DRIVERS[url.get_backend_name()])
    except (ArgumentError, KeyError, ValueError):
        raise UserError("The database URL must be postgresql://USER:PASSWORD@HOST/NAME or sqlite:///PATH.") from None


def _serialize_json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _check_sqlite_version() -> None:
    if sqlite3.sqlite_version_info < _MIN_SQLITE_VERSION:
        raise UserError(f"This Python has SQLite {sqlite3.sqlite_version}. Use one with SQLite 3.35 or later.")


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA journal_mode = WAL")
    # The queue drops a result once it is stored, so a commit must reach the disk. macOS needs both settings for that.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA fullfsync = ON")
    connection.execute("PRAGMA secure_delete = ON")
    # The WAL grows while a long read lasts, and would otherwise keep that size.
    connection.execute(f"PRAGMA journal_size_limit = {MAX_WAL_BYTES}")


def _limit_wal_size(connection: Connection) -> None:
    """Truncate the WAL if it is too large. SQLite restarts it only when nobody reads, which may be never."""
    wal = Path(f"{connection.engine.url.database}-wal")
    if wal.exists() and wal.stat().st_size > MAX_WAL_BYTES:
        _try_truncate_wal(connection)


def _try_truncate_wal(connection: Connection) -> bool:
    """Truncate the WAL, or return False if a reader prevents it. Writers are blocked, so the timeout is short."""
    connection.exec_driver_sql(f"PRAGMA busy_timeout = {WAL_TRUNCATE_TIMEOUT_S * 1000:.0f}")
    try:
        was_busy = connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar()
        return not was_busy
    finally:
        connection.exec_driver_sql(f"PRAGMA busy_timeout = {BUSY_TIMEOUT_S * 1000}")


def _copy_rows(reader: Connection, source: Table, writer: Connection, target: Table) -> None:
    query = select(source).execution_options(yield_per=_COPY_BATCH_ROWS)
    for rows in reader.execute(query).mappings().partitions():
        writer.execute(target.insert(), [dict(row) for row in rows])
    serial_column = target.autoincrement_column
    if writer.dialect.name == "postgresql" and serial_column is not None:
        # Rows that are inserted with their own numbers do not advance the sequence.
        sequence = func.pg_get_serial_sequence(target.name, serial_column.name)
        writer.execute(select(func.setval(sequence, func.max(serial_column))))


def _reflect_tables(connection: Connection) -> dict[str, Table]:
    """Read the definitions of the tables that a database really has, apart from Alembic's own."""
    metadata = MetaData()
    metadata.reflect(connection)
    return {name: table for name, table in metadata.tables.items() if name != "alembic_version"}


def _driver_connection(connection: Connection) -> Any:
    return connection.connection.driver_connection
