"""The service's part of the live pipeline: ingest, the recorder, notifications, the watchdog, retention and backups."""
