"""The dashboard's catalogue: the tables of channels, measures, alert kinds and thresholds, as a JavaScript module.

It is served as `static/base/catalogue.js` and bundled into reports. `static/base/labels.js` documents its fields.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import cache

from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS, AlertKind
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.channels import CHANNELS
from neurobeat_streaming.core.window_fit import MEASURE_DISPLAYS, STANDARD_ERRORS

CATALOGUE_PATH = "base/catalogue.js"


@cache
def catalogue_script() -> str:
    """The source text of the module."""
    tables: dict[str, Mapping[str, object]] = {
        "CHANNELS": {name: asdict(channel.display) for name, channel in CHANNELS.items()},
        "MEASURES": {
            name: asdict(display) | {"standard_error": STANDARD_ERRORS.get(name)}
            for name, display in MEASURE_DISPLAYS.items()
            if display.chart or display.tile
        },
        "ALERT_KINDS": {
            name: {
                "label": kind.label,
                "priority": kind.priority,
                "series": kind.series,
                "direction": _alert_direction(kind),
            }
            for name, kind in ALERT_KINDS.items()
        },
        "THRESHOLDS": {field.name: asdict(field.metadata["form"]) for field in fields(Thresholds)},
    }
    return "".join(f"export const {name} = {json.dumps(table)};\n" for name, table in tables.items())


def _alert_direction(kind: AlertKind) -> str | None:
    """The side of the threshold on which a channel's current value is at fault, if that value is what is tested."""
    if kind.level is None or kind.level.averaged_over:
        return None
    return "below" if kind.level.comparison == "below" else "above"
