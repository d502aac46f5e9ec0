"""Daily volatility, model quality and adaptive segments."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from neurobeat_service.research.events import Event
from neurobeat_service.research.studies.registry import run_studies
from neurobeat_streaming.core.chunks import DAY_US, HOUR_US
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.subjects import HOUR_S, SUDDEN_CALM, beats_of, finds, rows_of, studied, subject_of, with_an_echo

STEADY_S = beats_of(SCENARIOS["stable"], 5)


def test_planted_loss_of_volatility_at_zero_flow_is_found():
    study = studied("daily_volatility", subject_of(beats_of(SUDDEN_CALM, 16), events=[("zero_flow", 8 * HOUR_S)]))
    before, after = rows_of(study, "days")
    assert (before["zero_flow"], after["zero_flow"]) == ("before", "after")
    assert before["volatile_share"] > 0.9 > 0.15 > after["volatile_share"]
    assert finds(study)


def test_the_day_of_zero_flow_has_two_shares_of_its_valid_windows_by_beats():
    def window(hour, u_plus_v, beats=2048, valid=True):
        measures = {"valid": valid, "u_plus_v": u_plus_v}
        return WindowFit(hour * HOUR_US, (hour + 1) * HOUR_US, beats, 0, None, measures)

    windows = [window(1, 0.65, 1024), window(2, 0.64), window(3, 1, valid=False), window(25, 1), window(30, 1)]
    mark = Event("1", "zero_flow", *[DAY_US + 13 * HOUR_US // 2] * 2)
    subject = replace(subject_of(), windows=[*windows, window(40, 0), window(80, 0)], events=[mark])
    days = rows_of(studied("daily_volatility", subject), "days")
    assert [(row["day"], row["zero_flow"], row["volatile_share"]) for row in days] == [
        (1, "before", 1 / 3),
        (2, "before", 1),
        (2, "after", 0),
        (4, "after", 0),
    ]


def test_a_right_model_is_mostly_valid_and_a_planted_echo_makes_it_invalid():
    right, wrong = (
        rows_of(studied("model_quality", subject_of(beats_s)), "models")
        for beats_s in (STEADY_S, with_an_echo(STEADY_S))
    )
    assert right[0]["valid_share"] >= 0.8 > 0.3 >= wrong[0]["valid_share"]
    assert right[0]["median_order"] < 20 < 30 < right[1]["median_order"]


def test_adaptive_segments_cover_the_beats_and_cut_at_a_planted_change():
    calm_s = beats_of(SCENARIOS["stable"].adjusted(d=0.8, sdnn_ms=8), 0.5, seed=1)
    beats_s = np.concatenate([STEADY_S[:1801], STEADY_S[1800] + calm_s[1:] - calm_s[0]])
    rows = rows_of(studied("model_quality", subject_of(beats_s), segments="adaptive"), "segments")
    assert sum(row["beats"] for row in rows) == len(beats_s) - 1
    assert all(512 <= row["beats"] <= 3000 for row in rows)
    assert all(one["elapsed_s"] + one["duration_s"] == pytest.approx(two["elapsed_s"]) for one, two in pairwise(rows))
    assert np.abs(np.cumsum([row["beats"] for row in rows]) - 1800).min() <= 32


def test_no_adaptive_segment_spans_a_gap():
    beats_s = np.delete(STEADY_S[:3000], slice(1200, 1300))
    rows = rows_of(studied("model_quality", subject_of(beats_s), segments="adaptive"), "segments")
    assert 1199 in np.cumsum([row["beats"] for row in rows])
    assert not any(row["elapsed_s"] < STEADY_S[1250] < row["elapsed_s"] + row["duration_s"] for row in rows)


@pytest.mark.parametrize("beats_s", [(), STEADY_S[:100], 0.8 * np.arange(5000)])
def test_with_nothing_to_fit_every_study_says_why_and_draws_nothing(beats_s):
    for study in run_studies(subject_of(beats_s, events=[("zero_flow", 60)])):
        assert study.notes[0].endswith(".")
        assert not study.figures
