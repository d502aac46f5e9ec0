"""Thresholds as people give them, in the configuration or through the API."""

from dataclasses import fields
from typing import Any

from pydantic import ConfigDict, Field, create_model

from neurobeat_streaming.core.alerts.thresholds import Thresholds


def _model(name: str, doc: str, *, partial: bool) -> Any:
    definitions: dict[str, Any] = {}
    for field in fields(Thresholds):
        about = field.metadata
        rule = Field(
            None if partial else ..., ge=about["lowest"], le=about["highest"], description=about["description"]
        )
        kind: Any = field.type
        definitions[field.name] = (kind | None if partial else kind, rule)
    return create_model(name, __doc__=doc, __config__=ConfigDict(extra="forbid", strict=True), **definitions)


AllThresholds = _model("Thresholds", "The numbers that decide a bed's alerts.", partial=False)
SomeThresholds = _model("ThresholdChanges", "Those to change. Null puts one back to its default.", partial=True)
