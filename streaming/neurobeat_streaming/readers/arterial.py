"""Monitors call an arterial line ABP or ART, and a new line often gets the other label."""

from collections.abc import Sequence

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.options import ReadOptions, label_key

JOINED_NOTE = "ABP and ART were taken as one signal, where only one of them has values."


def arterial_pair(labels: Sequence[tuple[str, str | None]], options: ReadOptions) -> tuple[int, int] | None:
    """The places of ABP and ART, if both are there in one unit and --channel names neither."""
    places = {label_key(label): place for place, (label, _) in enumerate(labels) if options.name_for(label) is None}
    if not {"abp", "art"} <= places.keys():
        return None
    pair = places["abp"], places["art"]
    return pair if len({options.unit_for(labels[place][0]) or labels[place][1] for place in pair}) == 1 else None


def with_one_line(values: Floats, abp: int, art: int) -> Floats:
    """ART's values move to ABP's column where that has none."""
    values, lacks = values.copy(), np.isnan(values[:, abp])
    values[lacks, abp], values[lacks, art] = values[lacks, art], np.nan
    return values
