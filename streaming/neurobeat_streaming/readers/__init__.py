"""Reads recordings from files, in pieces, whatever their format."""

from neurobeat_streaming.readers.detect import open_recording
from neurobeat_streaming.readers.errors import ReadError
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.recording import Recording

__all__ = ["ReadError", "ReadOptions", "Recording", "open_recording"]
