"""Tokens and the sessions opened with them. Neither table holds anything that would let its reader in."""

from sqlalchemy import JSON, BigInteger, Column, Index, Integer, Table, Text

from neurobeat_service.store.tables import metadata

# Rows are never deleted, since the audit trail names them.
tokens = Table(
    "tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("sha256", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("beds", JSON, nullable=False),
    Column("created_us", BigInteger, nullable=False),
    Column("created_by", Text, nullable=False),
    Column("expires_us", BigInteger),
    Column("revoked_us", BigInteger),
)

sessions = Table(
    "sessions",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("id", Text, nullable=False),
    Column("token", Text, nullable=False),
    Column("proof", Text, nullable=False),
    Index("sessions_by_token", "token"),
    sqlite_autoincrement=True,
)
