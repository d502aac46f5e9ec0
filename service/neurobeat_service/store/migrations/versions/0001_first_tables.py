"""The initial schema. A released migration never changes, so it does not import `tables`."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, LargeBinary, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    """Create all the tables and their indexes."""
    op.create_table(
        "stays",
        Column("id", Text, primary_key=True),
        Column("bed", Text, nullable=False),
        Column("revision", BigInteger, nullable=False),
        Column("label", Text),
        Column("start_us", BigInteger, nullable=False),
        Column("latest_us", BigInteger),
        Column("ended_us", BigInteger),
        Column("admitted", Boolean, nullable=False),
        Column("follows", Text),
        Column("simulated", Boolean, nullable=False),
        Column("thresholds", JSON, nullable=False),
        Column("hrv_state", Text),
        Column("hrv_message", Text),
        Index("stays_by_bed", "bed"),
    )
    op.create_table(
        "former_stays",
        Column("id", Text, primary_key=True),
        Column("stay", Text),
        Column("earlier_dose", Double, nullable=False),
    )
    op.create_table(
        "points",
        Column("stay", Text, primary_key=True),
        Column("series", Text, primary_key=True),
        Column("time_us", BigInteger, primary_key=True),
        Column("value", Double),
        Column("flag", Integer, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "blocks",
        Column("stay", Text, primary_key=True),
        Column("series", Text, primary_key=True),
        Column("start_us", BigInteger, primary_key=True),
        Column("points", LargeBinary, nullable=False),
    )
    op.create_table(
        "channels",
        Column("stay", Text, primary_key=True),
        Column("channel", Text, primary_key=True),
        Column("end_us", BigInteger, nullable=False),
        Column("value", Double, nullable=False),
        Column("supplied", Boolean, nullable=False),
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
        Column("valid", Boolean, nullable=False),
        Column("d", Double),
        Column("d_se", Double),
        Column("u", Double),
        Column("v", Double),
        Column("u_plus_v", Double),
        Column("lfn", Double),
        Column("hfn", Double),
        Column("measures", JSON, nullable=False),
        Index("windows_charted", "stay", "end_us", "reason", "valid", "d", "d_se", "u", "v", "u_plus_v", "lfn", "hfn"),
    )
    op.create_table(
        "hrv_states",
        Column("id", Text, primary_key=True),
        Column("stay", Text, nullable=False),
        Column("state", LargeBinary, nullable=False),
    )
    op.create_table(
        "alerts",
        Column("id", Text, primary_key=True),
        Column("stay", Text, nullable=False),
        Column("kind", Text, nullable=False),
        Column("priority", Text, nullable=False),
        Column("onset_us", BigInteger, nullable=False),
        Column("raised_us", BigInteger, nullable=False),
        Column("message", Text, nullable=False),
        Column("channel", Text),
        Column("value", Double),
        Column("threshold", Double),
        Column("duration_s", Integer, nullable=False),
        Column("values", JSON, nullable=False),
        Column("escalated_us", BigInteger),
        Column("confirmed_us", BigInteger),
        Column("ended_us", BigInteger),
        Column("revision", Integer, nullable=False),
        Column("learnt_us", BigInteger, nullable=False),
        Column("standing", Text, nullable=False),
        Column("news", Text),
        Column("acknowledged_us", BigInteger),
        Column("acknowledged_by", Text),
        Index("alerts_by_stay", "stay", "ended_us"),
        Index("alerts_by_time", "raised_us", "id"),
        Index("alerts_by_standing", "standing"),
        Index("alerts_by_news", "news"),
    )
    op.create_table(
        "shelves",
        Column("stay", Text, primary_key=True),
        Column("kind", Text, primary_key=True),
        Column("until_us", BigInteger, nullable=False),
    )
    op.create_table(
        "events",
        Column("id", Text, primary_key=True),
        Column("stay", Text, nullable=False),
        Column("time_us", BigInteger, nullable=False),
        Column("kind", Text, nullable=False),
        Column("note", Text, nullable=False),
        Column("marked_by", Text, nullable=False),
        Index("events_by_stay", "stay", "time_us"),
    )
    op.create_table(
        "changes",
        Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("time_us", BigInteger, nullable=False),
        Column("made_by", Text, nullable=False),
        Column("bed", Text),
        Column("stay", Text),
        Column("action", Text, nullable=False),
        Column("details", JSON, nullable=False),
        Index("changes_by_bed", "bed"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "notices",
        Column("number", Integer, primary_key=True),
        Column("id", Text, nullable=False),
        Column("stay", Text, nullable=False),
        Column("priority", Text, nullable=False),
        Column("body", Text, nullable=False),
        Column("target", Text),
        Column("attempts", Integer, nullable=False),
        Column("due_us", BigInteger, nullable=False),
        Index("notices_by_target", "target", "due_us"),
        sqlite_autoincrement=True,
    )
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
    op.create_table(
        "watched_files",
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
        Column("notes", JSON, nullable=False),
    )
