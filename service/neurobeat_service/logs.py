"""Logging: JSON lines for a log collector, or text for a terminal.

The log gives an exception's type and stack, but never its message, which may hold patient data.
"""

import json
import logging
import sys
import traceback
from pathlib import Path

from neurobeat_service.times import to_iso


def set_up_logs(process_name: str, log_format: str | None) -> None:
    """Send this process's log to stderr. With no format, use text on a terminal and JSON elsewhere."""
    is_json = log_format == "json" if log_format else not sys.stderr.isatty()
    handler = logging.StreamHandler()
    handler.setFormatter(_LogFormatter(process_name, is_json))
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("neurobeat_service").setLevel(logging.INFO)
    logging.getLogger("neurobeat_streaming").setLevel(logging.INFO)
    logging.captureWarnings(True)


class _LogFormatter(logging.Formatter):
    """Formats a record as one line of JSON or text."""

    def __init__(self, process_name: str, is_json: bool) -> None:
        super().__init__()
        self._process_name = process_name
        self._is_json = is_json

    def format(self, record: logging.LogRecord) -> str:
        created_ms = round(record.created * 1000)
        entry: dict[str, object] = {
            "time": to_iso(created_ms * 1000),
            "level": record.levelname.lower(),
            "part": self._process_name,
            "process": record.process,
            "logger": record.name,
            "message": record.getMessage().strip(),
        }
        error = record.exc_info[1] if record.exc_info else None
        if error:
            entry["error"] = type(error).__name__
            entry["stack"] = [_format_frame(frame) for frame in traceback.extract_tb(error.__traceback__)]
        if self._is_json:
            return json.dumps(entry)
        cause = f" {entry['error']} in {entry['stack']}" if error else ""
        return f"{entry['time']} {record.levelname} {self._process_name}: {entry['message']}{cause}"


def _format_frame(frame: traceback.FrameSummary) -> str:
    """Format a stack frame as `folder/file.py:line function`."""
    short_path = "/".join(Path(frame.filename).parts[-2:])
    return f"{short_path}:{frame.lineno} {frame.name}"
