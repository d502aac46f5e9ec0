"""File readers: open a recording in any supported format, and read it in batches of bounded size."""

from neurobeat_streaming.readers.detect import open_recording
from neurobeat_streaming.readers.errors import ReadError
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.recording import Recording

__all__ = ["ReadError", "ReadOptions", "Recording", "open_recording"]
