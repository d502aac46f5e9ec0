"""The rolling export."""

from pathlib import Path

from pydantic import BaseModel


class ExportSettings(BaseModel):
    export_dir: Path | None = None
