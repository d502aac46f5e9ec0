"""Stays as files."""
