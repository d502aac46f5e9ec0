"""Copies a whole store as it is at one moment, between SQLite and PostgreSQL in any direction."""

from typing import Any

from alembic.migration import MigrationContext
from sqlalchemy import Connection, MetaData, Table, func, select

from neurobeat_service.store.database import Database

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
