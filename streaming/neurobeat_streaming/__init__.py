"""Signals in; beats, windows, trends and alerts out."""

from neurobeat_streaming.core.heart import detect_beats

__all__ = ["detect_beats"]
