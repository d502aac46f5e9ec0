"""Scores RR correction and rhythm classification against labelled beats.

python -m benchmarks.beats_intervals [DATA]
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.beats_records import DEFAULT_DATA, read_labels
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes
from neurobeat_streaming.core.heart import STATUSES, Heart, RrWindow, rr_correction
from neurobeat_streaming.core.heart.types import REPAIR_RULES

SINUS_SYMBOLS = list("NLRB")
ECTOPIC_SYMBOLS = list("AaJSVrFejnE")
WINDOW_BEATS = 1024


def run_heart(times_s: np.ndarray) -> tuple[np.ndarray, list[RrWindow]]:
    """Return which intervals the pattern rule flagged, and the windows."""
    heart, times_us = Heart(), np.round(times_s * SECOND_US).astype(np.int64)
    outputs = [heart.push([BeatTimes(times_us)]), heart.finish()]
    normal_us = np.concatenate([out.beats.times_us[out.beats.status == STATUSES.index("normal")] for out in outputs])
    return ~np.isin(times_us[1:], normal_us), [window for output in outputs for window in output.windows]


def flagged_by_rule(times_s: np.ndarray) -> dict[str, np.ndarray]:
    rr_ms = np.diff(times_s) * 1000
    windows = np.array_split(rr_ms, max(len(rr_ms) // WINDOW_BEATS, 1))
    return {
        "pattern": run_heart(times_s)[0],
        "mad": np.concatenate([rr_correction.outside_mad(window) for window in windows]),
        "median_sd": np.concatenate([rr_correction.outside_median_sd(window) for window in windows]),
    }


def score_rules(paths: list[Path]) -> dict[str, tuple[float, float]]:
    """Return, for each rule, the % of ectopic beats with either interval flagged, and of normal intervals flagged."""
    counts = {rule: np.zeros((2, 2)) for rule in REPAIR_RULES}
    for path in paths:
        times_s, symbols, _ = read_labels(path.with_suffix(""), path.suffix[1:])
        sinus, ectopic = np.isin(symbols, SINUS_SYMBOLS), np.isin(symbols[1:-1], ECTOPIC_SYMBOLS)
        normal = sinus[1:] & sinus[:-1] & (np.diff(times_s) <= 3)
        for rule, flagged in flagged_by_rule(times_s).items():
            found = (flagged[:-1] | flagged[1:])[ectopic]
            counts[rule] += [[found.sum(), len(found)], [flagged[normal].sum(), normal.sum()]]
    return {rule: tuple(100 * count[:, 0] / count[:, 1]) for rule, count in counts.items()}


def withheld_shares(recordings_s: list[np.ndarray]) -> dict[str | None, float]:
    """Return the % of windows by the reason why they were withheld. None stands for the fitted ones."""
    reasons = Counter(window.withheld for times_s in recordings_s for window in run_heart(times_s)[1])
    return {reason: 100 * count / reasons.total() for reason, count in reasons.most_common()}


def holter_beats_s(data: Path, prefix: str) -> list[np.ndarray]:
    return [read_labels(path.with_suffix(""), "ecg")[0] for path in sorted(data.glob(f"holter/{prefix}*.ecg"))]


def fibrillation_beats_s(data: Path) -> np.ndarray:
    return np.cumsum(np.loadtxt(data / "rr-files" / "atrial-fibrillation-a1rr.txt", usecols=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=DEFAULT_DATA)
    data = parser.parse_args().data
    print("Ectopic beats found / normal intervals flagged, in %")
    for pattern in ("mitdb/*.atr", "holter/nsr*.ecg", "holter/chf*.ecg"):
        scores = score_rules(sorted(data.glob(pattern)))
        print(
            f"{pattern:16}", *(f"{rule} {found:5.1f} / {flagged:5.2f}  " for rule, (found, flagged) in scores.items())
        )
    print("\nWindows by the reason why they were withheld, in %")
    groups = {prefix: holter_beats_s(data, prefix) for prefix in ("nsr", "chf")}
    for name, recordings_s in {**groups, "fibrillation": [fibrillation_beats_s(data)]}.items():
        shares = withheld_shares(recordings_s)
        print(f"{name:16}", *(f"{reason or 'fitted'} {share:.2f}  " for reason, share in shares.items()))


if __name__ == "__main__":
    main()
