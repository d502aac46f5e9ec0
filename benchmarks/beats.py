"""Scores and times the beat detector beside sleepecg and NeuroKit2, on the first channel of each record.

python -m benchmarks.beats [DATA]            # accuracy and speed
python -m benchmarks.beats --live            # the cost of a live bed
python -m benchmarks.beats --timing          # timing errors in simulated ECG, and what they do to d
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import neurokit2
import numpy as np
import sleepecg

from benchmarks.beats_records import DEFAULT_DATA, Record, count_matches, f1_percent, nearest, read_set
from neurobeat_models import fit
from neurobeat_streaming.core import codec
from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.heart import Heart, detect_beats, warm_up
from neurobeat_streaming.simulation import SCENARIOS, Simulator

Detector = Callable[[np.ndarray, float], np.ndarray]
REPEATS = 3


def with_sleepecg(ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    return sleepecg.detect_heartbeats(ecg, rate_hz) / rate_hz


def with_neurokit(ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        cleaned = neurokit2.ecg_clean(ecg, sampling_rate=rate_hz)
        return neurokit2.ecg_findpeaks(cleaned, sampling_rate=rate_hz)["ECG_R_Peaks"] / rate_hz


DETECTORS: dict[str, Detector] = {"neurobeat": detect_beats, "sleepecg": with_sleepecg, "NeuroKit2": with_neurokit}


def measure(detector: Detector, record: Record) -> np.ndarray:
    """Return the true positives, false negatives, false positives, and the lowest CPU time of a few runs."""
    ecg, seconds = np.ascontiguousarray(record.ecg[:, 0]), []
    for _ in range(REPEATS):
        start = time.process_time()
        found_s = detector(ecg, record.rate_hz)
        seconds.append(time.process_time() - start)
    return np.append(count_matches(record, found_s), min(seconds))


def compare_detectors(data: Path) -> None:
    print("set    detector   sensitivity  predictivity      F1  million samples/s  worst record")
    for name in ("mitdb", "qtdb", "nstdb"):
        records = read_set(data / name)
        if not records:
            raise SystemExit(f"{data / name} has no labelled records. See docs/reference/beats.md for their source.")
        # Record by record, so that a busy moment slows all the detectors alike.
        results = np.array([[measure(detector, record) for detector in DETECTORS.values()] for record in records])
        for label, rows in zip(DETECTORS, results.swapaxes(0, 1), strict=True):
            hits, missed, false, seconds = rows.sum(axis=0)
            worst_f1, worst = min((f1_percent(row[:3]), record.name) for row, record in zip(rows, records, strict=True))
            print(
                f"{name:7}{label:10}{100 * hits / (hits + missed):12.2f}{100 * hits / (hits + false):14.2f}"
                f"{f1_percent(rows.sum(axis=0)[:3]):8.2f}{sum(len(r.ecg) for r in records) / seconds / 1e6:19.1f}"
                f"  {worst} ({worst_f1:.1f})"
            )


def time_live_bed() -> None:
    print("leads  push of 1 s (microseconds)  saved state (kB)")
    ecg = Simulator(SCENARIOS["stable"]).advance(3600)[0]
    for count in (1, 2, 3):
        leads = [Samples(f"ecg_{number}", 0, ecg.rate_hz, ecg.values) for number in range(count)]
        pushes = [[lead.cut(first, first + 250) for lead in leads] for first in range(0, len(ecg), 250)]
        heart, start = Heart(), time.process_time()
        for chunks in pushes:
            heart.push(chunks)
        each_us = (time.process_time() - start) / len(pushes) * 1e6
        print(f"{count:5}{each_us:28.0f}{len(codec.dump(heart)) / 1000:18.0f}")


def measure_timing() -> None:
    print("noise (uV)  error (SD, ms)  d of the true beats  d of the windows  withheld (%)")
    for noise_uv in (10, 50, 100, 200):
        scenario, rows = SCENARIOS["stable"].adjusted(d=0.8, sdnn_ms=5, noise_uv=noise_uv), []
        for seed in range(20):
            simulator = Simulator(scenario, seed=seed)
            output, true_s = Heart().push(simulator.advance(1800)), simulator.beat_times_s(1800)
            found_s, window = output.beats.times_us / 1e6, output.windows[-1]
            first, last = nearest(true_s, np.array([window.start_us, window.end_us]) / 1e6)
            error_ms = 1000 * np.std(found_s - true_s[nearest(true_s, found_s)])
            true_d = fit(1000 * np.diff(true_s[first : last + 1])).d
            rows.append([error_ms, true_d, fit(window.rr_ms).d, 100 * bool(window.withheld)])
        print("{:10}{:16.3f}{:21.3f}{:18.3f}{:14.0f}".format(noise_uv, *np.mean(rows, axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, default=DEFAULT_DATA, help="holds mitdb, qtdb and nstdb")
    parser.add_argument("--live", action="store_true")
    parser.add_argument("--timing", action="store_true")
    arguments = parser.parse_args()
    warm_up()
    if arguments.live:
        time_live_bed()
    elif arguments.timing:
        measure_timing()
    else:
        compare_detectors(arguments.data)


if __name__ == "__main__":
    main()
