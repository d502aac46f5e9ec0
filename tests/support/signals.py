"""Small inputs, and results in a form that can be compared."""

import csv

import numpy as np

from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.window_fit import MEASURES


def levels(channel, *stretches, rate_hz=1.0, start_s=0):
    """A channel that holds each (value, seconds) in turn."""
    values = np.concatenate([np.full(round(seconds * rate_hz), value, float) for value, seconds in stretches])
    return Samples(channel, round(start_s * SECOND_US), rate_hz, values)


def ago_s(seconds):
    """A time on the 10 s grid, at least that long ago."""
    return (now_us() // SECOND_US - seconds) // 10 * 10


def posted(chunk, **changes):
    values = [None if np.isnan(value) else value for value in chunk.values.tolist()]
    return {
        "channel": chunk.channel,
        "start": to_iso(chunk.start_us),
        "rate": chunk.rate_hz,
        "values": values,
    } | changes


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def as_cells(rows, names=("elapsed_s", "beats", "repaired", "reason", *MEASURES)):
    """Rows of JSON or of CSV as the text that a table would hold, to the last digit."""
    return [["" if row.get(name) is None else str(row[name]) for name in names] for row in rows]
