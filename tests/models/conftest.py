import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def windows(real_data):
    with np.load(real_data / "windows" / "windows.npz") as stored:
        return dict(stored)


@pytest.fixture(scope="session")
def expected(real_data):
    return pd.read_csv(real_data / "windows" / "expected.csv", index_col="window")
