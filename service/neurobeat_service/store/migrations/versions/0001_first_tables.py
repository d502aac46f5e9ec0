"""Stays, beats, means, windows and alerts."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "stays",
        Column("id", Text, primary_key=True),
        Column("bed", Text, nullable=False),
        Column("current", Boolean, nullable=False),
        Column("start_us", BigInteger, nullable=False),
        Column("latest_us", BigInteger, nullable=False),
        Column("provisional", Boolean, nullable=False),
        Column("simulated", Boolean, nullable=False),
        Column("hrv_state", Text, nullable=False),
        Column("hrv_message", Text, nullable=False),
        Index("stays_by_bed", "bed"),
    )
    op.create_table(
        "beats",
        Column("stay", Text, primary_key=True),
        Column("time_us", BigInteger, primary_key=True),
        Column("rr_ms", Double),
        Column("status", Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "means",
        Column("stay", Text, primary_key=True),
        Column("channel", Text, primary_key=True),
        Column("end_us", BigInteger, primary_key=True),
        Column("value", Double, nullable=False),
        Column("supplied", Boolean, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "channels",
        Column("stay", Text, primary_key=True),
        Column("channel", Text, primary_key=True),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "windows",
        Column("stay", Text, primary_key=True),
        Column("end_us", BigInteger, primary_key=True),
        Column("start_us", BigInteger, nullable=False),
        Column("beats", Integer, nullable=False),
        Column("repaired", Integer, nullable=False),
        Column("reason", Text),
        Column("measures", JSON, nullable=False),
    )
    op.create_table(
        "alerts",
        Column("id", Text, primary_key=True),
        Column("stay", Text, nullable=False),
        Column("kind", Text, nullable=False),
        Column("priority", Text, nullable=False),
        Column("onset_us", BigInteger, nullable=False),
        Column("raised_us", BigInteger, nullable=False),
        Column("channel", Text, nullable=False),
        Column("value", Double, nullable=False),
        Column("threshold", Double, nullable=False),
        Column("duration_s", Integer, nullable=False),
        Column("message", Text, nullable=False),
        Column("escalated_us", BigInteger),
        Column("confirmed_us", BigInteger),
        Column("ended_us", BigInteger),
        Column("revision", Integer, nullable=False),
        Column("acknowledged_us", BigInteger),
        Column("acknowledged_by", Text),
        Index("alerts_by_stay", "stay", "ended_us"),
        Index("alerts_by_time", "raised_us", "id"),
    )
