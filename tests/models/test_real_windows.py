import numpy as np
import pytest

from neurobeat_models import fit


@pytest.fixture(scope="module")
def found(windows, expected):
    fits = [fit(windows[name]) for name in expected.index]
    return lambda name: np.array([getattr(each, name) for each in fits])


@pytest.mark.parametrize("name", ["d", "d_vlf"])
def test_long_memory_is_within_a_ten_thousandth(found, expected, name):
    np.testing.assert_allclose(found(name), expected[name], rtol=0, atol=1e-4)


def test_order_validity_and_differencing_agree(found, expected):
    assert np.mean(found("p") == expected.p) >= 0.97
    assert np.mean(found("valid") == (expected.residual_p > 0.05)) >= 0.97
    assert np.mean(found("differenced") == expected.differenced) >= 0.97


@pytest.mark.parametrize("name", ["residual_p", "squared_residual_p"])
def test_ljung_box_agrees(found, expected, name):
    assert np.mean(np.isclose(found(name), expected[name], rtol=1e-3, atol=1e-100)) >= 0.97


def test_persistence_agrees(found, expected):
    assert np.mean(abs(found("u_plus_v") - expected.u - expected.v) <= 0.02) >= 0.8


def test_no_real_window_needs_the_fallback(found):
    assert set(found("engine")) == {"numba"}
