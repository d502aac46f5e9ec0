"""Labelled PhysioNet records, and how detected beats are scored against them."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb

DEFAULT_DATA = Path(os.environ.get("NEUROBEAT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
TOLERANCE_S = 0.15


@dataclass(frozen=True)
class Record:
    """An ECG record with its reference annotations."""

    name: str
    ecg: np.ndarray  # samples x leads
    rate_hz: float
    beats_s: np.ndarray
    symbols: np.ndarray
    flutter_s: list[tuple[float, float]]


def read_labels(path: Path, extension: str) -> tuple[np.ndarray, np.ndarray, list[tuple[float, float]]]:
    """Read the times of the beats, their symbols, and the spans of ventricular flutter."""
    labels = wfdb.rdann(str(path), extension)
    times_s, symbols = labels.sample / labels.fs, np.array(labels.symbol)
    ends_s = [*times_s[symbols == "]"], np.inf]
    flutter_s = [(start, min(end for end in ends_s if end > start)) for start in times_s[symbols == "["]]
    is_beat = np.isin(symbols, BEAT_SYMBOLS)
    return times_s[is_beat], symbols[is_beat], flutter_s


def read_record(path: Path) -> Record:
    signals = wfdb.rdrecord(str(path))
    return Record(path.name, signals.p_signal, float(signals.fs), *read_labels(path, "atr"))


def read_set(folder: Path) -> list[Record]:
    """Read every annotated record in a folder."""
    return [read_record(path.with_suffix("")) for path in sorted(folder.glob("*.atr"))]


def outside_flutter(record: Record, times_s: np.ndarray) -> np.ndarray:
    """Return which times lie outside the record's periods of ventricular flutter."""
    keep = np.ones(len(times_s), bool)
    for start_s, end_s in record.flutter_s:
        keep &= (times_s < start_s) | (times_s > end_s)
    return keep


def nearest(sorted_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Return, for each time, the index of the nearest value in `sorted_s`."""
    return np.searchsorted((sorted_s[1:] + sorted_s[:-1]) / 2, times_s)


def count_matches(record: Record, found_s: np.ndarray) -> np.ndarray:
    """Count the true positives, false negatives and false positives. A label matches at most one detection."""
    true_s = record.beats_s[outside_flutter(record, record.beats_s)]
    found_s = found_s[outside_flutter(record, found_s)]
    labels = nearest(true_s, found_s)
    hits = len(np.unique(labels[np.abs(true_s[labels] - found_s) <= TOLERANCE_S]))
    return np.array([hits, len(true_s) - hits, len(found_s) - hits])


def f1_percent(counts: np.ndarray) -> float:
    """Compute the F1 score from the result of `count_matches`."""
    hits, missed, false = counts
    return float(200 * hits / (2 * hits + missed + false))
