"""How the cost of `fit` grows with the number of beats, and what a new process pays before its first fit.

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


def process_s(code, cache):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True)
    return time.perf_counter() - start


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
        print(f"Import and compile every kernel: {process_s(WARM_UP, cache):.1f} s")
        print(f"Import and first fit, kernels cached: {sorted(process_s(FIRST_FIT, cache) for _ in range(5))[2]:.2f} s")


if __name__ == "__main__":
    main()
