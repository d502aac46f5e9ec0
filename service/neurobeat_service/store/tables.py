"""The tables as they are today. Each row has a natural key, so that a second delivery stores nothing new."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, MetaData, Table, Text

metadata = MetaData()

stays = Table(
    "stays",
    metadata,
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

beats = Table(
    "beats",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("time_us", BigInteger, primary_key=True),
    Column("rr_ms", Double),
    Column("status", Text, nullable=False),
    sqlite_with_rowid=False,
)

means = Table(
    "means",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("channel", Text, primary_key=True),
    Column("end_us", BigInteger, primary_key=True),
    Column("value", Double, nullable=False),
    Column("supplied", Boolean, nullable=False),
    sqlite_with_rowid=False,
)

# Which channels a stay has, so that the ward is listed without a scan of the means.
channels = Table(
    "channels",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("channel", Text, primary_key=True),
    sqlite_with_rowid=False,
)

windows = Table(
    "windows",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("end_us", BigInteger, primary_key=True),
    Column("start_us", BigInteger, nullable=False),
    Column("beats", Integer, nullable=False),
    Column("repaired", Integer, nullable=False),
    Column("reason", Text),
    Column("measures", JSON, nullable=False),
)

alerts = Table(
    "alerts",
    metadata,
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
