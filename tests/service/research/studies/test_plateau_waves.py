import numpy as np
import pytest

from neurobeat_models import fit
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.patients import (
    has_finding,
    make_patient,
    simulated_beats_s,
    simulated_patient,
    study_patient,
    study_rows,
)
from tests.support.signals import levels

BEATS_S = simulated_beats_s(SCENARIOS["stable"], 2)
ONE_WAVE = (15, 2000), (30, 100), (50, 600), (25, 200), (15, 4000)


def study_waves(*stretches, beats_s=()):
    return study_patient("plateau_waves", make_patient(beats_s, levels("icp", *stretches, rate_hz=0.1)))


@pytest.fixture(scope="module")
def one_wave():
    return study_waves(*ONE_WAVE, beats_s=BEATS_S)


def test_planted_rise_of_d_and_volatility_in_waves_is_found():
    study = study_patient("plateau_waves", simulated_patient(SCENARIOS["plateau-waves"], 8))
    d, persistence = study_rows(study, "tests")
    assert sum(wave["confirmed"] for wave in study_rows(study, "waves")) == 10
    assert (d["median_during"], d["median_after"]) == pytest.approx((0.8, 0.35), abs=0.12)
    assert (persistence["median_during"], persistence["median_after"]) == pytest.approx((0.97, 0), abs=0.05)
    assert has_finding(study, measure="d")
    assert has_finding(study, measure="u_plus_v")


def test_fits_are_of_the_beats_over_40_and_of_the_1024_after_the_fall_under_20(one_wave):
    during, after = study_rows(one_wave, "fits")
    for row, beats_s in (
        (during, BEATS_S[(BEATS_S >= 2100) & (BEATS_S <= 2700)]),
        (after, BEATS_S[BEATS_S >= 2900][:1025]),
    ):
        assert row["beats"] == len(beats_s) - 1
        assert row["d"] == pytest.approx(fit(np.diff(beats_s) * 1000).d, abs=1e-4)
    assert (during["short"], after["short"]) == (True, False)


def test_periods_lead_up_to_the_rise_past_20_and_follow_the_fall(one_wave):
    periods = study_rows(one_wave, "periods")
    assert [row["elapsed_s"] for row in periods] == [*range(200, 2000, 300), 2100, *range(2900, 6500, 300)]
    assert [row["icp"] for row in periods] == [*[15] * 6, 50, *[15] * 12]
    for row in periods:
        rr_ms = 1000 * np.diff(
            BEATS_S[(row["elapsed_s"] <= BEATS_S) & (row["elapsed_s"] + row["duration_s"] >= BEATS_S)]
        )
        assert row["sdnn_ms"] == pytest.approx(rr_ms.std(ddof=1), abs=0.01)


def test_one_wave_is_too_few_to_test(one_wave):
    assert [row["p"] for row in study_rows(one_wave, "tests")] == [None, None]
    assert "A test needs 7 such waves" in one_wave.notes[1]


@pytest.mark.parametrize(
    ("high", "durations_s"),
    [
        ([(45, 50)], []),
        ([(39, 600)], []),
        ([(45, 120)], [120]),
        ([(45, 200), (35, 20), (45, 200)], [420]),
        ([(45, 200), (35, 120), (45, 200)], [520]),
        ([(45, 200), (35, 200), (45, 200)], [200, 200]),
    ],
)
def test_a_wave_lasts_a_minute_and_a_short_pause_does_not_end_it(high, durations_s):
    assert [row["duration_s"] for row in study_rows(study_waves((15, 300), *high, (15, 300)), "waves")] == durations_s


def test_where_icp_never_goes_under_20_the_waves_own_edges_are_used_and_that_is_said():
    study = study_waves((25, 600), (50, 400), (25, 600))
    (wave,) = study_rows(study, "waves")
    assert (wave["rise_s"], wave["fall_s"], wave["own_start"], wave["own_end"]) == (600, 1000, True, True)
    assert any("own edge" in note for note in study.notes)


def test_no_period_or_fit_reaches_into_another_wave():
    study = study_waves((15, 2000), (50, 500), (15, 350), (50, 500), (15, 3800), beats_s=BEATS_S)
    measured = {(row["wave"], row["period"]) for row in study_rows(study, "periods") if row["sdnn_ms"]}
    assert {period for wave, period in measured if wave == 1 and period.startswith("a")} == {"a1"}
    assert {period for wave, period in measured if wave == 2 and period.startswith("b")} == {"b6"}
    assert [row["reason"] for row in study_rows(study, "fits")] == [None, "other_wave", None, None]


@pytest.mark.parametrize(
    ("beats_s", "reason"),
    [
        ((), "no_beats"),
        (BEATS_S[(BEATS_S < 2390) | (BEATS_S > 2410)], "gap"),
        (BEATS_S[BEATS_S < 2300], "too_few_beats"),
        (simulated_beats_s(SCENARIOS["atrial-fibrillation"], 0.8), "fibrillation"),
    ],
)
def test_a_wave_that_cannot_be_fitted_has_a_reason_and_no_number(beats_s, reason):
    during = study_rows(study_waves(*ONE_WAVE, beats_s=beats_s), "fits")[0]
    assert (during["reason"], during["d"], during["valid"]) == (reason, None, False)
