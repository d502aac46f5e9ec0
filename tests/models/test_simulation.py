import numpy as np
import pytest
from statsmodels.tsa.stattools import acf

from neurobeat_models import simulate


def test_seed_fixes_the_series():
    np.testing.assert_array_equal(simulate(100, d=0.4, seed=1), simulate(100, d=0.4, seed=1))
    assert not np.array_equal(simulate(100, d=0.4, seed=1), simulate(100, d=0.4, seed=2))


@pytest.mark.parametrize(
    ("model", "at_lag_1"), [({"d": 0.2}, 0.2 / 0.8), ({"phi": 0.6}, 0.6), ({"u": 0.3}, 0)], ids=str
)
def test_autocorrelation_is_that_of_the_model(model, at_lag_1):
    assert acf(simulate(50_000, seed=1, **model), nlags=1)[1] == pytest.approx(at_lag_1, abs=0.015)


def test_garch_has_its_mean_variance_and_clustering():
    u, v = 0.1, 0.7
    rr_ms = simulate(200_000, u=u, v=v, innovation_ms=25, mean_ms=600, seed=1)
    assert (rr_ms.mean(), rr_ms.std()) == pytest.approx((600, 25), rel=0.01)
    clustering = u * (1 - u * v - v * v) / (1 - 2 * u * v - v * v)
    assert acf((rr_ms - 600) ** 2, nlags=1)[1] == pytest.approx(clustering, abs=0.01)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ({"u": 0.5, "v": 0.5}, "u \\+ v < 1"),
        ({"phi": (1.1,)}, "stable"),
        ({"v": 1, "xi": 0}, "EGARCH"),
        ({"d": 9}, "d from"),
    ],
)
def test_impossible_model_is_refused(model, reason):
    with pytest.raises(ValueError, match=reason):
        simulate(100, **model)
