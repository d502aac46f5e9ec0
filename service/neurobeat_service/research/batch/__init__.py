"""Batch processing of many recordings, shared by `cohort` and `evaluate`."""
