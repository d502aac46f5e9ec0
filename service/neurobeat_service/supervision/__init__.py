"""Starts the roles as processes and keeps them running."""
