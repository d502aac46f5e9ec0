"""Keeping data and letting it go: backups, erasure and retention."""
