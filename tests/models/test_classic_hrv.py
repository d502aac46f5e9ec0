import math

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.signal import welch
from statsmodels.tsa.filters.hp_filter import hpfilter

from neurobeat_models import classic_measures, engine_arch, fit_ar, simulate
from neurobeat_models.detrended_ar import detrend
from neurobeat_models.series import StandardisedSeries


@pytest.mark.parametrize("smoothness", [1, 50, 500])
def test_detrending_matches_the_hodrick_prescott_filter(rr_ms, smoothness):
    ours = detrend(StandardisedSeries(rr_ms - 800, 800, 1), smoothness).values
    np.testing.assert_allclose(ours, hpfilter(rr_ms - 800, smoothness**2)[0], atol=1e-6)


def test_comparator_matches_statsmodels(rr_ms):
    result, theirs = fit_ar(rr_ms), engine_arch.select_autoregression(hpfilter(rr_ms - 800, 50**2)[0], (6, 36))
    np.testing.assert_allclose(result.phi, theirs.phi, atol=1e-7)
    assert result.residual_p == pytest.approx(engine_arch.ljung_box(theirs.residuals, 20, result.p), rel=1e-4)
    assert result.powers.tp == pytest.approx(theirs.series.var(), rel=0.05)


def test_time_domain_measures_follow_their_definitions(rr_ms):
    result, differences = classic_measures(rr_ms), np.diff(rr_ms)
    expected = rr_ms.mean(), rr_ms.std(ddof=1), differences.std(ddof=1), np.sqrt(np.mean(differences**2))
    assert (result.mean_rr_ms, result.sdnn_ms, result.sdsd_ms, result.rmssd_ms) == pytest.approx(expected)


def test_successive_differences_use_adjacent_measured_intervals_only(rr_ms):
    repaired = np.isin(np.arange(len(rr_ms)), [0, 100, 101, 500, len(rr_ms) - 1])
    result, measured = classic_measures(rr_ms + 300 * repaired, repaired=repaired), np.where(repaired, np.nan, rr_ms)
    assert result.sdnn_ms == pytest.approx(np.nanstd(measured, ddof=1))
    assert result.sdsd_ms == pytest.approx(np.nanstd(np.diff(measured), ddof=1))
    assert result.rmssd_ms == pytest.approx(np.sqrt(np.nanmean(np.diff(measured) ** 2)))


def test_without_adjacent_measured_intervals_there_is_no_rmssd(rr_ms):
    result = classic_measures(rr_ms, repaired=np.arange(len(rr_ms)) % 2)
    assert math.isnan(result.rmssd_ms)
    assert result.sdnn_ms == pytest.approx(rr_ms[::2].std(ddof=1))


def test_marks_of_the_wrong_length_are_refused(rr_ms):
    with pytest.raises(ValueError, match="one mark for each of 1024"):
        classic_measures(rr_ms, repaired=[True, False])


@pytest.mark.parametrize("beats", [120, 333, 1024])
def test_welch_matches_scipy(rr_ms, beats):
    window = rr_ms[:beats]
    hz, density = welch(hpfilter(window - 800, 500**2)[0], 1000 / window.mean(), nperseg=64, nfft=512)
    result = classic_measures(window)
    np.testing.assert_allclose(result.welch_spectrum.frequencies_hz, hz)
    np.testing.assert_allclose(result.welch_spectrum.density[1:-1], density[1:-1], rtol=1e-6)
    for found, band in (
        (result.welch.lf, (0.04, 0.15)),
        (result.welch.hf, (0.15, 0.4)),
        (result.welch.tp, hz[[0, -1]]),
    ):
        fine = np.linspace(*band, 2000)
        assert found == pytest.approx(trapezoid(np.interp(fine, hz, density), fine), rel=5e-3)


def test_short_autoregression_finds_the_breathing_peak_in_five_minutes():
    result = classic_measures(simulate(375, phi=(0.3, -0.85), seed=1))
    assert result.short_ar.valid
    assert 6 <= result.short_ar.p <= 20
    assert result.short_ar.powers.hfn > 0.8


def test_no_short_autoregression_where_no_order_is_valid():
    assert classic_measures(simulate(1024, phi=[0] * 24 + [0.7], seed=1)).short_ar is None
