"""Offline research: the commands `analyze`, `cohort` and `evaluate`, the studies, the report and the window detail."""
