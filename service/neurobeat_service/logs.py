"""The log: JSON lines for a collector, or text for a terminal. Neither quotes an error, which may hold patient data."""

import json
import logging
import sys
import traceback
from pathlib import Path

from neurobeat_service.times import to_iso


def set_up_logs(part: str, log_format: str | None) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(part, log_format == "json" if log_format else not sys.stderr.isatty()))
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("neurobeat_service").setLevel(logging.INFO)
    logging.getLogger("neurobeat_streaming").setLevel(logging.INFO)
    logging.captureWarnings(True)


class _Formatter(logging.Formatter):
    def __init__(self, part: str, is_json: bool) -> None:
        super().__init__()
        self._part, self._is_json = part, is_json

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": to_iso(round(record.created * 1000) * 1000),
            "level": record.levelname.lower(),
            "part": self._part,
            "process": record.process,
            "logger": record.name,
            "message": record.getMessage().strip(),
        }
        if record.exc_info and (error := record.exc_info[1]):
            frames = traceback.extract_tb(error.__traceback__)
            line["error"] = type(error).__name__
            line["stack"] = [f"{'/'.join(Path(item.filename).parts[-2:])}:{item.lineno} {item.name}" for item in frames]
        if self._is_json:
            return json.dumps(line)
        cause = f" {line['error']} in {line['stack']}" if "error" in line else ""
        return f"{line['time']} {record.levelname} {self._part}: {line['message']}{cause}"
