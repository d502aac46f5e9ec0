"""A recording in, tables and a report out, with no server."""
