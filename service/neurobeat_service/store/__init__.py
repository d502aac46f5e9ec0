"""The SQL store, in SQLite or PostgreSQL: stays, beats, means, windows, alerts, events, tokens and the audit trail."""
