"""Compares the heart rate from the ECG with the arterial pulse, in intensive care records that have both.

python -m benchmarks.beats_pulse [DATA]
"""

import argparse
from pathlib import Path

import numpy as np
import wfdb
from scipy import signal

from benchmarks.beats_records import DEFAULT_DATA
from neurobeat_streaming.core.channels import channel_name, is_ecg
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.heart import Heart

SPAN_S = 10
TRANSIT_S = 0.25


def record_channels(record: wfdb.Record) -> list[Samples]:
    columns = zip(record.sig_name, record.samps_per_frame, record.e_p_signal, strict=True)
    return [Samples(channel_name(name), 0, float(record.fs * frames), values) for name, frames, values in columns]


def ecg_leads(record: wfdb.Record) -> list[Samples]:
    return [samples for samples in record_channels(record) if is_ecg(samples.channel)]


def pulse_bpm(abp_mmhg: np.ndarray, rate_hz: float) -> float:
    """Return the rate of the arterial upstrokes, or NaN unless they are clean and regular."""
    if not (abp_mmhg.min() > 20 and abp_mmhg.max() < 250 and np.ptp(abp_mmhg) > 10):
        return np.nan
    slope = np.gradient(signal.sosfiltfilt(signal.butter(2, 8, fs=rate_hz, output="sos"), abp_mmhg))
    upstrokes, found = signal.find_peaks(slope, height=0.35 * slope.max(), distance=0.25 * rate_hz)
    intervals_s = np.diff(upstrokes) / rate_hz
    if len(intervals_s) < 4 or intervals_s.sum() < SPAN_S - 2.5 * intervals_s.mean():
        return np.nan
    is_even = intervals_s.max() < 1.4 * intervals_s.min() and found["peak_heights"].min() > 0.5 * slope.max()
    return 60 / intervals_s.mean() if is_even else np.nan


def rates_bpm(record: wfdb.Record, abp: Samples) -> np.ndarray:
    """Return a row for each 10 s, with the rates from the ECG and from the pulse. A poor signal gives NaN."""
    heart = Heart()
    beats = [heart.push(ecg_leads(record)).beats, heart.finish().beats]
    times_s = np.concatenate([each.times_us for each in beats]) / SECOND_US + TRANSIT_S
    rr_ms = np.concatenate([each.rr_ms for each in beats])
    rows = []
    for start_s in range(0, abp.end_us // SECOND_US - SPAN_S + 1, SPAN_S):
        inside = rr_ms[(times_s >= start_s) & (times_s < start_s + SPAN_S)][1:]
        pressure = abp.values[round(start_s * abp.rate_hz) : round((start_s + SPAN_S) * abp.rate_hz)]
        rows.append([60_000 / inside.mean() if len(inside) > 3 else np.nan, pulse_bpm(pressure, abp.rate_hz)])
    return np.array(rows)


def differences_by_record(data: Path) -> dict[str, np.ndarray]:
    differences = {}
    for path in sorted([*data.glob("icu-alarms/*.hea"), *data.glob("icu-long/*.hea")]):
        record = wfdb.rdrecord(str(path.with_suffix("")), smooth_frames=False)
        if abp := next((samples for samples in record_channels(record) if samples.channel == "abp"), None):
            each = np.subtract(*rates_bpm(record, abp).T)
            differences[path.stem] = each[np.isfinite(each)]
    return differences


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=DEFAULT_DATA)
    differences = differences_by_record(parser.parse_args().data)
    print("record        clean spans   median   largest difference (/min)   within 2 (%)")
    for name, each in {**differences, "all": np.concatenate(list(differences.values()))}.items():
        if len(sizes := np.abs(each)):
            print(
                f"{name:14}{len(sizes):11}{np.median(sizes):9.2f}{sizes.max():28.1f}{100 * np.mean(sizes <= 2):15.1f}"
            )


if __name__ == "__main__":
    main()
