"""Small input signals, and helpers that put results in a form that can be compared."""

import csv

import numpy as np

from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.window_fit import MEASURES


def levels(channel, *stretches, rate_hz=1.0, start_s=0):
    """Make a piecewise constant signal. Each stretch is a pair of a value and its duration in seconds."""
    values = np.concatenate([np.full(round(seconds * rate_hz), value, float) for value, seconds in stretches])
    return Samples(channel, round(start_s * SECOND_US), rate_hz, values)


def ago_s(seconds):
    """Return the start of the epoch that was current `seconds` ago, in seconds since 1970."""
    return (now_us() // SECOND_US - seconds) // 10 * 10


def chunk_json(chunk, **changes):
    """Return a chunk as the JSON object that the API accepts, with `changes` applied."""
    values = [None if np.isnan(value) else value for value in chunk.values.tolist()]
    return {
        "channel": chunk.channel,
        "start": to_iso(chunk.start_us),
        "rate": chunk.rate_hz,
        "values": values,
    } | changes


def read_table(path):
    """Read a CSV file as a list of dicts."""
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def as_cells(rows, names=("elapsed_s", "beats", "repaired", "reason", *MEASURES)):
    """Convert JSON or CSV rows to lists of text cells, so that the two can be compared exactly."""
    return [["" if row.get(name) is None else str(row[name]) for name in names] for row in rows]
