"""The rates over many cohorts are in benchmarks/cohort.py."""

import pytest

from neurobeat_service.research.cohort.measure import CohortJob
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.cohorts import NULL_SCENARIOS, PLANTED_EFFECTS, run_job, significant_measures, simulated_people


@pytest.mark.parametrize("label", ["waves", "a craniectomy"])
def test_a_planted_effect_is_found(label):
    scenarios, expected = PLANTED_EFFECTS[label]
    found = significant_measures(simulated_people(scenarios))
    assert {study: measure for study, measure in expected.items() if measure in found[study]} == expected
    assert not found["groups"]


def test_waves_of_pressure_alone_give_no_finding():
    found = significant_measures(simulated_people(NULL_SCENARIOS))
    assert found == {study: set() for study in found}


def test_a_wave_is_tested_on_the_same_length_as_its_surroundings():
    result = run_job(CohortJob("adaptive"), SCENARIOS["plateau-waves"], 2, seed=0).result
    assert {row["duration_s"] for row in result["wave_periods"] if row["matched"]} == {300}
    whole, matched = ([row["beats"] for row in result["wave_fits"] if row["matched"] == it] for it in (False, True))
    assert matched == [whole[0]] * 2 != whole
