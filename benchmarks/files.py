"""Speed and peak memory of reading an ICM+ text export, against pandas.read_csv on the same file.

python benchmarks/files.py [MEGABYTES]

Each reading runs in a process of its own. The libraries are imported before the clock starts. Ours counts the opening
and every batch. pandas only parses, and leaves dates as text. A file of under 500 MB is read three times, and the
fastest counts; a larger one once, by pandas in pieces.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from neurobeat_streaming.simulation import SCENARIOS, Simulator

RATE_HZ, PIECE_S, START = 250, 120, np.datetime64("2026-01-25T08:00:00", "ms")
READ_WITH_PANDAS = """
import pandas
start_s, start_cpu_s = time.perf_counter(), time.process_time()
style = {"sep": ";", "decimal": ","} if ";" in open(path).readline() else {}
size = None if os.path.getsize(path) < 5e8 else 1 << 20
frames = pandas.read_csv(path, chunksize=size, **style)
rows = sum(map(len, frames)) if size else len(frames)
"""
READ_WITH_NEUROBEAT = """
import numpy.ma, neurobeat_streaming.readers.tabular.table_rows
from neurobeat_streaming.readers import ReadOptions, open_recording
start_s, start_cpu_s = time.perf_counter(), time.process_time()
batches = open_recording([path], ReadOptions(timezone="Europe/London")).batches()
rows = sum(len(chunk) for batch in batches for chunk in batch if chunk.channel == "ecg")
"""
# ru_maxrss would start from the parent's peak.
MEASURED_SCRIPT = """
import os, re, sys, time
path = sys.argv[1]
{}
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(rows, time.perf_counter() - start_s, time.process_time() - start_cpu_s, peak_kb)
"""


def serial_days(rows, decimals):
    return [f"{day:.{decimals}f}" for day in (46_047 + 1 / 3 + rows / RATE_HZ / 86_400).tolist()]


def day_first(rows):
    stamps = np.datetime_as_string(START + rows * (1000 // RATE_HZ)).tolist()
    return [f"{iso[8:10]}/{iso[5:7]}/{iso[:4]} {iso[11:]}" for iso in stamps]


TIME_FORMATS = {
    "Serial days": lambda rows: serial_days(rows, 10),
    "Serial days to 6 decimals, semicolons, pressures at 125 Hz": lambda rows: serial_days(rows, 6),
    "Dates as text": day_first,
}


def write(path, form, megabytes):
    chunks = Simulator(SCENARIOS["plateau-waves"], pressure_rate_hz=RATE_HZ).advance(PIECE_S)
    frame = pd.DataFrame({f"{c.channel}[{'mV' if c.channel == 'ecg' else 'mmHg'}]": c.values.round(3) for c in chunks})
    if "125 Hz" in form:
        frame.iloc[1::2, 1:] = np.nan
    marks = str.maketrans(",.", ";,") if "semicolons" in form else {}
    heading, *cells = frame.to_csv(index=False).splitlines()
    with path.open("w") as file:
        file.write(f"DateTime,{heading}\n".translate(marks))
        rows = np.arange(len(cells))
        while file.tell() < megabytes * 1e6:
            file.write(
                ("\n".join(map(",".join, zip(TIME_FORMATS[form](rows), cells, strict=True))) + "\n").translate(marks)
            )
            rows += len(cells)


def measure(code, path):
    command = [sys.executable, "-c", MEASURED_SCRIPT.format(code), path]
    rows, seconds, cpu_s, peak_kb = map(float, subprocess.check_output(command).split())
    return rows, path.stat().st_size / 1e6 / seconds, cpu_s, peak_kb * 1024 / 1e6


def fastest(path):
    """The two take turns, so that other work on the machine slows both alike."""
    turns = [
        (measure(READ_WITH_NEUROBEAT, path), measure(READ_WITH_PANDAS, path))
        for _ in range(3 if path.stat().st_size < 5e8 else 1)
    ]
    return map(max, zip(*turns, strict=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for form in TIME_FORMATS:
            write(path := Path(folder, "export.csv"), form, float(sys.argv[1]) if len(sys.argv) > 1 else 2000)
            (rows, ours, our_cpu_s, peak_mb), (expected, theirs, their_cpu_s, _) = fastest(path)
            assert rows == expected
            speeds = f"{ours:.0f} MB/s, pandas {theirs:.0f} MB/s, ratio {ours / theirs:.2f}"
            speeds += f", or {their_cpu_s / our_cpu_s:.2f} by processor time"
            print(f"{form}, {path.stat().st_size / 1e6:,.0f} MB: {speeds}, peak {peak_mb:.0f} MB", flush=True)
