import numpy as np
import pandas as pd
import pytest

from neurobeat_models import DEFAULTS, simulate
from neurobeat_models.arfima import fit_arfima
from neurobeat_models.engine_numba import NUMBA_ENGINE
from neurobeat_models.series import standardise


@pytest.fixture(scope="session")
def windows(real_data):
    with np.load(real_data / "windows" / "windows.npz") as stored:
        return dict(stored)


@pytest.fixture(scope="session")
def expected(real_data):
    return pd.read_csv(real_data / "windows" / "expected.csv", index_col="window")


@pytest.fixture(scope="session")
def rr_ms():
    """A simulated window with long memory, a breathing peak and volatility."""
    series = simulate(1024, d=0.6, phi=(0.2, -0.4), u=0.15, v=0.8, seed=1)
    series.flags.writeable = False
    return series


@pytest.fixture(scope="session")
def least_squares_ar():
    """A function that returns the least-squares autoregression that the volatility models start from."""
    return lambda rr_ms: fit_arfima(standardise(rr_ms, 256), DEFAULTS, NUMBA_ENGINE).autoregression
