"""Time and peak memory of `neurobeat analyze` on long recordings, from start-up to the last file written.

python benchmarks/analyze.py [DAYS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import wfdb

from neurobeat_streaming.simulation import SCENARIOS, Simulator

DATA = Path(os.environ.get("NEUROBEAT_TEST_DATA", "../shared/data"))
COMMAND = [sys.executable, "-m", "neurobeat_service"]
# A child's peak memory starts from its parent's, so a small process stands between.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


def measure(label, path):
    began = time.perf_counter()
    command = [sys.executable, "-c", METER, *COMMAND, "analyze", path, "--out", path.parent / "out"]
    cpu_s, peak_kb = map(float, subprocess.run(command, check=True, capture_output=True).stdout.split()[-2:])
    seconds, windows = time.perf_counter() - began, (path.parent / "out/windows.csv").read_text().count("\n") - 1
    print(f"{label}: {seconds:.1f} s, {cpu_s:.1f} s of CPU, {peak_kb / 1024:.0f} MB, {windows:,} windows", flush=True)


def write_ecg(folder, days):
    simulator = Simulator(SCENARIOS["plateau-waves"], pressure_rate_hz=1)
    with (folder / "ecg.dat").open("wb") as file:
        for _ in range(24 * days):
            file.write(np.rint(simulator.advance(3600)[0].values * 1000).astype("<i2").tobytes())
    (folder / "ecg.hea").write_text(f"ecg 1 250 {250 * 86_400 * days}\necg.dat 16 1000/mV 16 0 0 0 0 II\n")
    return folder / "ecg.hea"


if __name__ == "__main__":
    subprocess.run([*COMMAND, "compile"], check=True)
    with tempfile.TemporaryDirectory() as name:
        labels = wfdb.rdann(str(DATA / "holter/nsr001"), "ecg")
        beats = labels.sample[np.isin(labels.symbol, list("NVA"))]
        np.savetxt(Path(name, "rr.txt"), np.diff(beats) * 1000 / 128, "%.4f")
        measure(f"RR list of nsr001, {(beats[-1] - beats[0]) / 128 / 3600:.1f} h", Path(name, "rr.txt"))
        for days in (1, int(sys.argv[1]) if len(sys.argv) > 1 else 10):
            measure(f"Simulated 250 Hz ECG, {24 * days} h", write_ecg(Path(name), days))
