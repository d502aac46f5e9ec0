"""Time `fit` against the same method in statsmodels and arch, on real windows, with one core and in one run.

python benchmarks/fit.py [DATA_FOLDER]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from neurobeat_models import DEFAULTS, engine_arch, fit, measure, warm_up
from neurobeat_models.arfima_garch import fit_arfima_garch
from neurobeat_models.series import standardise

# The libraries at their fastest, with one starting point. The arch engine itself uses several, and takes longer.
ONE_START = engine_arch.ARCH_ENGINE._replace(fit_volatility=partial(engine_arch.fit_volatility, starts={}))


def data_folder():
    default = os.environ.get("NEUROBEAT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
    return Path(sys.argv[1] if len(sys.argv) > 1 else default)


def real_windows():
    with np.load(data_folder() / "windows" / "windows.npz") as stored:
        return list(stored.values())


def fit_on_libraries(rr_ms):
    with engine_arch.library_context():
        return fit_arfima_garch(standardise(rr_ms, DEFAULTS.fewest_beats), DEFAULTS, ONE_START)


def cpu_ms(function, windows):
    start = time.process_time()
    for window in windows:
        function(window)
    return 1000 * (time.process_time() - start) / len(windows)


def main():
    windows = real_windows()
    warm_up()
    fit_on_libraries(windows[0])
    print("Mean CPU time for a window, in ms")
    print(f"{'beats':>6} {'windows':>8} {'libraries':>10} {'fit':>7} {'ratio':>6} {'measure':>8}")
    for beats in (1024, 2048):
        chosen = [window for window in windows if len(window) == beats]
        # Interleaving small batches spreads any change in the machine's load over all three functions.
        batches = [chosen[start : start + 14] for start in range(0, len(chosen), 14)]
        times = [[cpu_ms(function, batch) for function in (fit_on_libraries, fit, measure)] for batch in batches]
        theirs, ours, measured = np.average(times, axis=0, weights=[len(batch) for batch in batches])
        print(f"{beats:6} {len(chosen):8} {theirs:10.0f} {ours:7.2f} {theirs / ours:6.0f} {measured:8.2f}")


if __name__ == "__main__":
    main()
