"""The tables for tokens."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Index, Integer, Text

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "tokens",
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
    op.create_table(
        "sessions",
        Column("number", Integer, primary_key=True),
        Column("id", Text, nullable=False),
        Column("token", Text, nullable=False),
        Column("proof", Text, nullable=False),
        Index("sessions_by_token", "token"),
        sqlite_autoincrement=True,
    )
