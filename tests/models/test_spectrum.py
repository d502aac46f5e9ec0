import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.signal import freqz, residuez
from statsmodels.tsa.arima_process import arma_acovf

from neurobeat_models import DEFAULTS, Bands, FitSettings, fit, simulate
from neurobeat_models.spectrum import Spectrum, band_powers, find_poles


def poles_at(*peaks, rate_hz=1.25):
    upper = np.array([radius * np.exp(2j * np.pi * hz / rate_hz) for hz, radius in peaks])
    return np.concatenate((upper, upper.conj()))


@pytest.mark.parametrize("order", [1, 2, 6, 19, 36])
def test_poles_match_numpy(order):
    random = np.random.default_rng(order)
    for _ in range(50):
        phi = random.standard_normal(order) * 0.6 / np.arange(1, order + 1)
        distances = np.abs(find_poles(phi)[:, None] - np.roots(np.append(1, -phi)))
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-9


def test_pole_shares_sum_to_the_variance_of_the_autoregression(rr_ms):
    result = fit(rr_ms, FitSettings(orders=(20, 36)))
    variance = arma_acovf(np.append(1, -result.phi), [1], 1, result.u0_ms2 / (1 - result.u_plus_v))[0]
    assert result.spectrum.pole_ms2.sum() == pytest.approx(variance)
    assert result.tp == pytest.approx(variance)


def test_pole_shares_match_partial_fractions():
    spectrum = Spectrum(poles_at((0.1, 0.9), (0.3, 0.8)), 4.0, 0.0, 1.25)
    polynomial = np.poly(spectrum.poles)
    weights, poles, _ = residuez([1], polynomial)
    shares = 4 * (weights / np.polyval(polynomial[::-1], poles)).real
    np.testing.assert_allclose(np.sort(spectrum.pole_ms2), np.sort(shares))


def test_each_pole_counts_in_the_band_that_it_lies_in():
    spectrum = Spectrum(poles_at((0.02, 0.9), (0.1, 0.95), (0.3, 0.95), (0.5, 0.95)), 1.0, 0.0, 1.25)
    _, lf, hf, above = 2 * spectrum.pole_ms2[:4]
    powers = spectrum.pole_powers(Bands())
    assert (powers.lf, powers.hf, powers.lf_hf) == pytest.approx((lf, hf, lf / hf))
    assert (powers.lfn, powers.hfn) == pytest.approx((lf / (lf + hf + above), hf / (lf + hf + above)))
    assert spectrum.pole_powers(Bands(hf_to_hz=0.6)).hf == pytest.approx(hf + above)


def test_band_without_power_gives_no_negative_share_and_no_infinite_ratio():
    powers = band_powers(3.0, -0.1, 1.0, 5.0, 1.0)
    assert (powers.hf, powers.lfn, powers.hfn) == (0, 0.75, 0)
    assert math.isnan(powers.lf_hf)


def test_densities_match_the_filter_and_components_sum_to_them(rr_ms):
    result = fit(rr_ms)
    spectrum, hz = result.spectrum, np.linspace(0.01, 0.6, 50)
    gain = np.abs(freqz([1], np.append(1, -result.phi), hz, fs=spectrum.rate_hz)[1]) ** 2
    np.testing.assert_allclose(spectrum.ar_density(hz), 2 * spectrum.innovation_ms2 / spectrum.rate_hz * gain)
    np.testing.assert_allclose(spectrum.components(hz).sum(axis=0), spectrum.ar_density(hz))
    memory = (2 * np.sin(np.pi * hz / spectrum.rate_hz)) ** (-2 * result.d)
    np.testing.assert_allclose(spectrum.density(hz), spectrum.ar_density(hz) * memory)
    assert spectrum.density([0])[0] == math.inf


@pytest.mark.parametrize("radius", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize("d", [-0.2, 0.4, 1.2])
def test_full_spectrum_is_integrated_exactly_however_narrow_its_peak(radius, d):
    spectrum = Spectrum(poles_at((0.1, 0.8), (0.27, radius)), 9.0, d, 1.25)
    edges = (0.04, 0.15), (0.15, 0.4), (0.4, 0.625)
    lf, hf, above = (quad(spectrum.density, *band, points=[0.27], limit=200)[0] for band in edges)
    powers = spectrum.integrated_powers(Bands())
    assert (powers.lf, powers.hf, powers.lfn) == pytest.approx((lf, hf, lf / (lf + hf + above)), rel=1e-5)


def test_unstable_pole_is_reflected_without_changing_the_spectrum():
    poles, hz = poles_at((0.1, 1.02), (0.3, 0.8)), np.linspace(0, 0.6, 20)
    reflected = Spectrum.from_poles(poles, 4.0, 0.0, 1.25)
    np.testing.assert_allclose(reflected.ar_density(hz), Spectrum(poles, 4.0, 0.0, 1.25).ar_density(hz))
    assert reflected.pole_ms2.sum() == pytest.approx(quad(reflected.ar_density, 0, 0.625, points=[0.1])[0])


def test_near_integrated_variance_is_scaled_by_the_residuals(rr_ms):
    result = fit(rr_ms, replace(DEFAULTS, near_integrated=0.5))
    assert result.spectrum.innovation_ms2 == pytest.approx(np.mean(result.residuals_ms**2))


@pytest.mark.parametrize(("hz", "name"), [(0.1, "lfn"), (0.3, "hfn")])
def test_planted_rhythm_shows_in_its_band(hz, name):
    result = fit(simulate(2048, d=0.3, phi=-np.poly(poles_at((hz, 0.97)))[1:].real, seed=1))
    assert getattr(result, name) > 0.8
    assert getattr(result, f"{name}_full") > 0.8


def test_slow_heart_has_no_power_above_half_its_rate():
    result = fit(simulate(1024, d=0.4, mean_ms=1900, seed=1))
    assert result.lfn_full + result.hfn_full == pytest.approx(1)
