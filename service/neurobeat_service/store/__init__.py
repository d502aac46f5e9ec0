"""What is kept: stays, beats, means, windows and alerts, in SQLite or PostgreSQL."""
