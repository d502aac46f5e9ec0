import numpy as np
import pandas as pd
import pytest

from neurobeat_models import (
    Bands,
    FitSettings,
    ModelError,
    classic_measures,
    fit,
    fit_ar,
    fit_egarch,
    measure,
    simulate,
)

BEATS = np.arange(1024)


def key_estimates(result):
    return result.d, result.d_vlf, result.p, result.u, result.v


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        lambda values: values.astype(np.int16),
        lambda values: values.astype(np.float32),
        lambda values: np.repeat(values, 2)[::2],
        lambda values: pd.Series(values, index=BEATS + 7),
        lambda values: pd.Series(values).astype("Int64"),
        lambda values: pd.to_timedelta(values, unit="ms"),
    ],
)
def test_any_container_of_numbers_gives_the_same_fit(rr_ms, convert):
    assert key_estimates(fit(convert(rr_ms.round()))) == key_estimates(fit(rr_ms.round()))


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-200, 0), (1e-6, 0), (1e6, 0), (1e200, 0), (1, 1e7), (1, -800), (3, -1e4)]
)
def test_scale_and_offset_change_none_of_d_u_and_v(rr_ms, scale, offset):
    assert key_estimates(measure(rr_ms * scale + offset)) == pytest.approx(key_estimates(fit(rr_ms)), abs=1e-6)


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("as_times", [False, True])
def test_seconds_and_beat_times_give_the_same_measures(rr_ms, unit, as_times):
    given = (np.cumsum(np.append(5000, rr_ms)) if as_times else rr_ms) / unit
    found, expected = vars(measure(given)), vars(measure(rr_ms))
    assert found == {
        name: pytest.approx(value, rel=1e-5) if type(value) is float else value for name, value in expected.items()
    }


def test_series_without_a_heart_rate_has_no_bands(rr_ms):
    assert np.isnan([fit(rr_ms - rr_ms.mean()).lfn, fit(rr_ms - 1000).lfn_full]).all()


@pytest.mark.parametrize(
    ("series", "reason"),
    [
        ([], "too short: 0"),
        ([800, 810, 790], "too short: 3"),
        (np.zeros(1024), "constant"),
        (np.full(1024, 800), "constant at 800 ms"),
        (np.diff(np.arange(1025) * 0.8), "constant at 800 ms"),
        (np.random.default_rng(1).choice([800, 804], 1024), "two values, 800 and 804"),
        (np.full(1024, np.nan), "index 0 is nan"),
        (np.where(BEATS == 1023, np.nan, 800 + BEATS % 7), "index 1023 is nan"),
        (np.where(BEATS == 5, -np.inf, 800 + BEATS % 7), "index 5 is -inf"),
        (np.ma.masked_where(BEATS == 9, 800 + BEATS % 7), "index 9 is nan"),
        (np.ones((1024, 2)), r"shape \(1024, 2\)"),
        (None, "one series"),
        (["800 ms"] * 1024, "real numbers"),
        (np.ones(1024, complex), "real numbers"),
    ],
)
@pytest.mark.parametrize("function", [fit, measure, fit_egarch, fit_ar, classic_measures])
def test_series_that_cannot_be_modelled_says_why(function, series, reason):
    with pytest.raises(ModelError, match=reason):
        function(series)


@pytest.mark.parametrize("series", [800 + 10 * (BEATS % 3), 800 + 10 * (BEATS % 4), 800 + 20 * np.sin(1.3 * BEATS)])
def test_exact_pattern_gets_no_fit(series):
    with pytest.raises(ModelError, match="no random variation"):
        fit(series)


@pytest.mark.parametrize("damaged", [0, 500, 1023, slice(0, 600), slice(400, None)], ids=str)
def test_outliers_and_flat_segments_still_give_numbers(rr_ms, damaged):
    series = rr_ms.copy()
    series[damaged] = 800 if isinstance(damaged, slice) else 3000
    row = measure(series)
    assert np.isfinite([row.d, row.d_vlf, row.lfn, row.hfn, row.lfn_full, row.sdnn_ms]).all()
    assert 0 <= row.u <= row.u + row.v <= 1


def test_shortest_series_is_fitted():
    assert fit(simulate(256, d=0.5, seed=1)).beats == 256
    with pytest.raises(ValueError, match="255 intervals, where 256 are needed"):
        fit(simulate(255, d=0.5, seed=1))


@pytest.mark.parametrize(
    "wrong", [{"bandwidth": 1}, {"orders": (0, 5)}, {"orders": (9, 6)}, {"significance": 5}, {"smoothness": -1}]
)
def test_invalid_setting_is_refused_by_name(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        FitSettings(**wrong)


def test_bands_must_rise():
    with pytest.raises(ValueError, match="rising"):
        Bands(hf_to_hz=0.1)
