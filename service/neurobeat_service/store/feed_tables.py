"""The tables of the feeds."""

from sqlalchemy import BigInteger, Column, Integer, Table, Text

from neurobeat_service.store.tables import metadata

# A row for each file that is in the watched folder now. `name` is its path within `folder`.
watched_files = Table(
    "watched_files",
    metadata,
    Column("id", Text, primary_key=True),
    Column("folder", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("bed", Text, nullable=False),
    Column("inode", Text, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("modified_us", BigInteger, nullable=False),
    Column("state", Text, nullable=False),
    Column("reason", Text),
    Column("bookmark", Text),
    Column("start_us", BigInteger),
    Column("end_us", BigInteger),
    Column("accepted", BigInteger, nullable=False),
    Column("duplicate", BigInteger, nullable=False),
    Column("late", BigInteger, nullable=False),
    Column("events", Integer, nullable=False),
)
