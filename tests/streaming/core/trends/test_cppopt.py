import numpy as np
import pytest

from benchmarks.channels_records import run
from benchmarks.channels_simulated import pressure_feed, supplied_feed
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.trends import cppopt_curve

TIMES_US = np.arange(1, 2881) * 10 * SECOND_US
END_US = int(TIMES_US[-1])
SWEEP = 77.5 + 22 * np.sin(np.arange(2880) / 50)


def u_shape(cpp, best):
    return np.tanh(-0.2 + ((cpp - best) / 25) ** 2)


@pytest.mark.parametrize("feed", [supplied_feed, pressure_feed])
@pytest.mark.parametrize("seed", range(2))
def test_a_simulated_optimum_is_found_within_5_mmhg(feed, seed):
    chunks, best = feed(seed, "optimum")
    assert run(chunks).means["cppopt"][8 * 3600] == pytest.approx(best, abs=5)


@pytest.mark.parametrize("feed", [supplied_feed, pressure_feed])
@pytest.mark.parametrize("seed", range(2))
def test_there_is_never_a_value_where_prx_does_not_depend_on_cpp(feed, seed):
    found = run(feed(seed, "constant")[0]).means
    assert len(found["prx"]) > 2800
    assert "cppopt" not in found


def test_rows_a_minute_apart_give_an_optimum_from_their_own_prx():
    cpp = SWEEP[:1080:6]
    found = run([Samples("cpp", 0, 1 / 60, cpp), Samples("prx", 0, 1 / 60, u_shape(cpp, 80))]).means["cppopt"]
    assert 110 * 60 < min(found) <= 120 * 60
    assert list(found.values()) == pytest.approx([80] * len(found), abs=1)


def test_the_curve_of_stored_means_has_the_channels_value():
    chunks, _ = pressure_feed(0, "optimum", hours=10)
    chunks[0].values[1500:1620] = np.nan
    found = run(chunks).means
    ends_s = np.arange(10, 36010, 10)
    cpp, prx = ([found[name].get(end_s, np.nan) for end_s in ends_s] for name in ("cpp", "prx"))
    refits_s = [end_s for end_s, value in found["cppopt"].items() if value != found["cppopt"].get(end_s - 10, value)]
    assert max(refits_s) > 9 * 3600
    for end_s in refits_s[::10]:
        assert cppopt_curve(ends_s * SECOND_US, cpp, prx, end_s * SECOND_US).cppopt_mmhg == found["cppopt"][end_s]


def test_the_curve_is_numpys_parabola_through_the_bins():
    cpp = SWEEP[-720:]
    prx = np.tanh(np.arctanh(u_shape(cpp, 74)) + np.random.default_rng(0).normal(0, 0.1, 720))
    curve = cppopt_curve(TIMES_US[-720:], cpp, prx, END_US)
    centres = np.unique(cpp // 5 * 5 + 2.5)
    members = [np.abs(cpp - centre) < 2.5 for centre in centres]
    z, shares = np.array([(np.arctanh(prx[member]).mean(), member.mean()) for member in members]).T
    parabola = np.polyfit(centres, z, 2, w=np.sqrt(shares))
    assert (curve.reason, curve.start_us) == (None, 6 * 3600 * SECOND_US)
    assert curve.cppopt_mmhg == pytest.approx(-parabola[1] / (2 * parabola[0]), abs=1e-3)
    found = np.array([(cpp_bin.cpp_mmhg, cpp_bin.prx, cpp_bin.share) for cpp_bin in curve.bins])
    assert found == pytest.approx(np.array([centres, np.tanh(z), shares]).T, abs=1e-4)
    fitted_cpp, fitted_prx = np.array(curve.fitted).T
    assert fitted_prx == pytest.approx(np.tanh(np.polyval(parabola, fitted_cpp)), abs=1e-4)


@pytest.mark.parametrize(
    ("cpp", "prx", "reason"),
    [
        (SWEEP, np.full(2880, np.nan), "Under 2 h"),
        (np.where(np.arange(2880) > 2300, SWEEP, np.nan), u_shape(SWEEP, 75), "Under 2 h"),
        (75 + SWEEP / 100, u_shape(SWEEP, 75), "too narrow"),
        (SWEEP + 50, u_shape(SWEEP, 62), "too narrow"),
        (SWEEP, np.ones(2880), "too little"),
        (SWEEP, u_shape(SWEEP, 75) / 10, "too little"),
        (SWEEP, -u_shape(SWEEP, 75), "no minimum"),
        (SWEEP, u_shape(SWEEP, 104), "no minimum"),
        (SWEEP, u_shape(SWEEP, 75) / 3 + 0.7 * (-1) ** np.arange(2880), "chance"),
    ],
)
def test_a_curve_without_an_optimum_says_why(cpp, prx, reason):
    curve = cppopt_curve(TIMES_US, cpp, prx, END_US)
    assert (curve.cppopt_mmhg, curve.fitted) == (None, ())
    assert reason in curve.reason


def test_the_curve_takes_empty_arrays_but_not_unequal_ones():
    assert cppopt_curve([], [], [], END_US).bins == ()
    with pytest.raises(ValueError, match="2880, 2880 and 1 values"):
        cppopt_curve(TIMES_US, SWEEP, [0.1], END_US)
