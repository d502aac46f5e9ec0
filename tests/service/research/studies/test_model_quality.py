"""The model quality study, and the adaptive segments that it lists."""

from itertools import pairwise

import numpy as np
import pytest

from neurobeat_service.research.studies.registry import run_studies
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.patients import make_patient, simulated_beats_s, study_patient, study_rows, with_echo

STEADY_S = simulated_beats_s(SCENARIOS["stable"], 5)


def test_a_right_model_is_mostly_valid_and_a_planted_echo_makes_it_invalid():
    right, wrong = (
        study_rows(study_patient("model_quality", make_patient(beats_s)), "models")
        for beats_s in (STEADY_S, with_echo(STEADY_S))
    )
    assert right[0]["valid_share"] >= 0.8 > 0.3 >= wrong[0]["valid_share"]
    assert right[0]["median_order"] < 20 < 30 < right[1]["median_order"]


def test_adaptive_segments_cover_the_beats_and_cut_at_a_planted_change():
    calm_s = simulated_beats_s(SCENARIOS["stable"].adjusted(d=0.8, sdnn_ms=8), 0.5, seed=1)
    beats_s = np.concatenate([STEADY_S[:1801], STEADY_S[1800] + calm_s[1:] - calm_s[0]])
    rows = study_rows(study_patient("model_quality", make_patient(beats_s), segments="adaptive"), "segments")
    assert sum(row["beats"] for row in rows) == len(beats_s) - 1
    assert all(512 <= row["beats"] <= 3000 for row in rows)
    assert all(one["elapsed_s"] + one["duration_s"] == pytest.approx(two["elapsed_s"]) for one, two in pairwise(rows))
    assert np.abs(np.cumsum([row["beats"] for row in rows]) - 1800).min() <= 32


def test_no_adaptive_segment_spans_a_gap():
    beats_s = np.delete(STEADY_S[:3000], slice(1200, 1300))
    rows = study_rows(study_patient("model_quality", make_patient(beats_s), segments="adaptive"), "segments")
    assert 1199 in np.cumsum([row["beats"] for row in rows])
    assert not any(row["elapsed_s"] < STEADY_S[1250] < row["elapsed_s"] + row["duration_s"] for row in rows)


@pytest.mark.parametrize("beats_s", [(), STEADY_S[:100], 0.8 * np.arange(5000)])
def test_with_nothing_to_fit_every_study_says_why_and_draws_nothing(beats_s):
    for study in run_studies(make_patient(beats_s, events=[("zero_flow", 60)])):
        assert study.notes[0].endswith(".")
        assert not study.figures
