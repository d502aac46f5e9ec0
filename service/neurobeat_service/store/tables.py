"""The current database schema. A change here needs a migration, and the same change in `rows`.

Results have natural keys, so that storing one again adds nothing. A column named `stay` holds a stay's id, and a column
whose name ends in `_us` holds microseconds since 1970.
"""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, LargeBinary, MetaData, Table, Text

metadata = MetaData()

stays = Table(
    "stays",
    metadata,
    Column("id", Text, primary_key=True),
    Column("bed", Text, nullable=False),
    Column("revision", BigInteger, nullable=False),
    Column("label", Text),
    Column("start_us", BigInteger, nullable=False),
    Column("latest_us", BigInteger),
    Column("ended_us", BigInteger),
    Column("admitted", Boolean, nullable=False),
    # For a provisional stay, the id of the stay before the silence.
    Column("follows", Text),
    Column("simulated", Boolean, nullable=False),
    Column("thresholds", JSON, nullable=False),
    Column("hrv_state", Text),
    Column("hrv_message", Text),
    Index("stays_by_bed", "bed"),
)
# The filter for stays that have not ended.
CURRENT = stays.c.ended_us.is_(None)

# The ids of joined and erased stays, which queued results may still carry.
former_stays = Table(
    "former_stays",
    metadata,
    Column("id", Text, primary_key=True),
    # The stay that it was joined to. NULL marks the tombstone of an erased stay.
    Column("stay", Text),
    # The ICP dose from before the join.
    Column("earlier_dose", Double, nullable=False),
)

# About the last hour of each series. A series is a stay's beats, or the means of one of its channels.
points = Table(
    "points",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("series", Text, primary_key=True),
    Column("time_us", BigInteger, primary_key=True),
    Column("value", Double),
    Column("flag", Integer, nullable=False),
    sqlite_with_rowid=False,
)

# The older points of each series, packed into one row for each hour.
blocks = Table(
    "blocks",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("series", Text, primary_key=True),
    Column("start_us", BigInteger, primary_key=True),
    Column("points", LargeBinary, nullable=False),
)

# Each channel's latest mean, so that listing the ward needs no search.
channels = Table(
    "channels",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("channel", Text, primary_key=True),
    Column("end_us", BigInteger, nullable=False),
    Column("value", Double, nullable=False),
    Column("supplied", Boolean, nullable=False),
    sqlite_with_rowid=False,
)

# The charted measures are in `measures` and also have their own columns, so that an index covers a whole stay's chart.
windows = Table(
    "windows",
    metadata,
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

# The state of the HRV alert rules, by the ledger's stay id. It is committed with the windows that the rules have seen.
hrv_states = Table(
    "hrv_states",
    metadata,
    Column("id", Text, primary_key=True),
    Column("stay", Text, nullable=False),
    Column("state", LargeBinary, nullable=False),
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
    # When the alert was first stored, by the wall clock.
    Column("learnt_us", BigInteger, nullable=False),
    # Whether the alert notifies people: "shown", "held" or "history". See the module `alerts`.
    Column("standing", Text, nullable=False),
    # The transactional outbox: a change that is not yet published.
    Column("news", Text),
    Column("acknowledged_us", BigInteger),
    Column("acknowledged_by", Text),
    Index("alerts_by_stay", "stay", "ended_us"),
    Index("alerts_by_time", "raised_us", "id"),
    Index("alerts_by_standing", "standing"),
    Index("alerts_by_news", "news"),
)

# The kinds of alert that are silenced for a stay.
shelves = Table(
    "shelves",
    metadata,
    Column("stay", Text, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("until_us", BigInteger, nullable=False),
)

events = Table(
    "events",
    metadata,
    Column("id", Text, primary_key=True),
    Column("stay", Text, nullable=False),
    Column("time_us", BigInteger, nullable=False),
    Column("kind", Text, nullable=False),
    Column("note", Text, nullable=False),
    Column("marked_by", Text, nullable=False),
    Index("events_by_stay", "stay", "time_us"),
)

# The audit trail.
changes = Table(
    "changes",
    metadata,
    # SQLite autoincrements only a column that is declared INTEGER, which has 64 bits there.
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

# The webhook outbox.
notices = Table(
    "notices",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("id", Text, nullable=False),
    Column("stay", Text, nullable=False),
    Column("priority", Text, nullable=False),
    Column("body", Text, nullable=False),
    # A hash of the webhook's URL. NULL until the message is fanned out.
    Column("target", Text),
    Column("attempts", Integer, nullable=False),
    Column("due_us", BigInteger, nullable=False),
    Index("notices_by_target", "target", "due_us"),
    sqlite_autoincrement=True,
)

# This table and `sessions` hold only hashes, so reading them gives no access.
# Tokens are never deleted, since the audit trail refers to them.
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

# The files in the watched folder. `FileRecord` explains the columns.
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
    Column("notes", JSON, nullable=False),
)
