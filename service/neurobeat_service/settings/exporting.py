"""The rolling export."""

from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, field_validator, model_validator

from neurobeat_service.errors import RefusalError

ExportFormat = Literal["csv", "icm-text", "icm-hdf5", "parquet"]
TableName = Literal["trends", "windows", "beats", "alerts", "events"]
DecimalMark = Literal["point", "comma"]


class ExportSettings(BaseModel):
    export_dir: Path | None = None
    export_decimal: DecimalMark = "point"
    export_group_read: bool = False

    @field_validator("export_dir")
    @classmethod
    def _absolute_export_dir(cls, path: Path | None) -> Path | None:
        return path and path.expanduser().resolve()

    @model_validator(mode="after")
    def _apart_from_the_watched_folder(self) -> Self:
        if self.export_dir and (watch := getattr(self, "watch", None)):
            watched = watch.expanduser().resolve()
            if self.export_dir.is_relative_to(watched) or watched.is_relative_to(self.export_dir):
                raise RefusalError(
                    f"--export-dir {self.export_dir} overlaps --watch {watched}, so results would be read back as "
                    "a feed. Set two separate folders."
                )
        return self
