"""The tables for feeds."""

from alembic import op
from sqlalchemy import BigInteger, Column, Integer, Text

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "watched_files",
        Column("id", Text, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("folder", "name", "bed", "inode", "state")),
        *(
            Column(name, BigInteger, nullable=False)
            for name in ("size", "modified_us", "accepted", "duplicate", "late")
        ),
        *(Column(name, Text) for name in ("reason", "bookmark")),
        *(Column(name, BigInteger) for name in ("start_us", "end_us")),
        Column("events", Integer, nullable=False),
    )
