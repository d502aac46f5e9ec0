"""Time each compiled step against the library routine that it replaces, on one simulated window of 2048 beats.

python benchmarks/fit_steps.py
"""

from fit import ONE_START  # isort: skip

import time
import timeit
from functools import partial

import numpy as np
from scipy import fft, linalg, signal

from neurobeat_models import DEFAULTS, engine_arch, simulate
from neurobeat_models.arfima import fit_arfima
from neurobeat_models.classic_hrv import welch
from neurobeat_models.detrended_ar import detrend
from neurobeat_models.engine_numba import NUMBA_ENGINE
from neurobeat_models.series import standardise


def cpu_us(function):
    return 1e6 * min(timeit.repeat(function, timer=time.process_time, number=3, repeat=5)) / 3


def steps():
    series = standardise(simulate(2048, d=0.7, phi=[0.3, -0.3] + [0] * 13 + [0.15], u=0.15, v=0.8, seed=1), 256)
    ar = fit_arfima(series, DEFAULTS, NUMBA_ENGINE).autoregression
    for name, step, arguments in (
        ("unit root", "has_unit_root", (series.values, 0.05)),
        ("local Whittle", "local_whittle", (fft.rfft(series.values)[1:446],)),
        ("AR order", "select_autoregression", (ar.series, DEFAULTS.orders)),
        ("Ljung-Box", "ljung_box", (ar.residuals, 20, len(ar.phi))),
        ("GARCH", "fit_volatility", (ar, "garch")),
        ("EGARCH", "fit_volatility", (ar, "egarch")),
        ("poles", "find_poles", (ar.phi,)),
    ):
        yield name, partial(getattr(NUMBA_ENGINE, step), *arguments), partial(getattr(ONE_START, step), *arguments)
    banded = np.outer([15001.0, -10000, 2500], np.ones(2048))
    yield (
        "detrending",
        partial(detrend, series, 50),
        partial(linalg.solveh_banded, banded, series.values, lower=True),
    )
    yield "Welch", partial(welch, series, DEFAULTS.bands), partial(signal.welch, series.values, nperseg=64, nfft=512)


def main():
    print(f"{'step':14} {'compiled µs':>12} {'library µs':>11} {'ratio':>6}")
    with engine_arch.library_context():
        for name, ours, theirs in steps():
            compiled, library = cpu_us(ours), cpu_us(theirs)
            print(f"{name:14} {compiled:12.0f} {library:11.0f} {library / compiled:6.0f}")


if __name__ == "__main__":
    main()
