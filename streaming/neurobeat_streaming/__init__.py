"""Signals in, beats, windows, trends and alerts out."""
