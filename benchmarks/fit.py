"""Time `fit` beside the same method on statsmodels and arch: real windows, one core, one run.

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
from neurobeat_models.arfima_garch import fit_with
from neurobeat_models.series import standardised

# The libraries at their quickest. The arch engine itself searches from several starts, and takes longer.
ONE_START = engine_arch.LIBRARIES._replace(fit_volatility=partial(engine_arch.fit_volatility, starts={}))


def data_folder():
    default = os.environ.get("NEUROBEAT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
    return Path(sys.argv[1] if len(sys.argv) > 1 else default)


def real_windows():
    with np.load(data_folder() / "windows" / "windows.npz") as stored:
        return list(stored.values())


def fit_on_libraries(rr_ms):
    with engine_arch.guarded():
        return fit_with(standardised(rr_ms, DEFAULTS.fewest_beats), DEFAULTS, ONE_START)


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
        # Taking turns spreads any change in the machine's load over all three.
        turns = [chosen[start : start + 14] for start in range(0, len(chosen), 14)]
        times = [[cpu_ms(function, turn) for function in (fit_on_libraries, fit, measure)] for turn in turns]
        theirs, ours, measured = np.average(times, axis=0, weights=[len(turn) for turn in turns])
        print(f"{beats:6} {len(chosen):8} {theirs:10.0f} {ours:7.2f} {theirs / ours:6.0f} {measured:8.2f}")


if __name__ == "__main__":
    main()
