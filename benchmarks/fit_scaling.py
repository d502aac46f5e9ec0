"""Measure how the time of `fit` grows with the number of beats, and the start-up time of a new process.

python benchmarks/fit_scaling.py
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import math
import subprocess
import sys
import tempfile
import time

from neurobeat_models import adaptive_segments, fit, simulate, warm_up

FIRST_FIT = """
import numpy, neurobeat_models
neurobeat_models.fit(800 + numpy.repeat([5, 20] * 4, 128) * numpy.random.default_rng(0).standard_normal(1024))
"""
WARM_UP = "import neurobeat_models; neurobeat_models.warm_up()"


def cpu_ms(windows):
    start = time.process_time()
    for window in windows:
        fit(window)
    return 1000 * (time.process_time() - start) / len(windows)


def process_times(code, cache):
    """Return the wall time and the CPU time of a new process. They differ on a busy machine."""
    before = os.times()
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True)
    spent = os.times_result(now - then for now, then in zip(os.times(), before, strict=True))
    return spent.elapsed, spent.children_user + spent.children_system


def main():
    warm_up()
    print(f"{'beats':>6} {'ms':>7} {'ns / (n log2 n)':>16}")
    for beats in (2**power for power in range(9, 16)):
        windows = [simulate(beats, d=0.7, phi=(0.3, -0.3), u=0.15, v=0.8, seed=seed) for seed in range(30)]
        took_ms = min(cpu_ms(windows) for _ in range(5))
        print(f"{beats:6} {took_ms:7.2f} {1e6 * took_ms / (beats * math.log2(beats)):16.1f}")
    day, start = simulate(100_000, d=0.7, u=0.15, v=0.8, seed=1), time.process_time()
    adaptive_segments(day)
    print(f"Adaptive segments of {len(day):,} beats: {time.process_time() - start:.1f} s")
    with tempfile.TemporaryDirectory() as cache:
        cold = process_times(WARM_UP, cache)
        result = sorted(process_times(FIRST_FIT + "import os; os._exit(0)", cache) for _ in range(5))[2]
        whole = sorted(process_times(FIRST_FIT, cache) for _ in range(5))[2]
    for name, (wall_s, cpu_s) in (
        ("Import and compile every kernel", cold),
        ("Import and first fit, kernels cached", result),
        ("The same with Python's shutdown", whole),
    ):
        print(f"{name}: {wall_s:.2f} s ({cpu_s:.2f} s of CPU)")


if __name__ == "__main__":
    main()
