from dataclasses import replace

import numpy as np
import pytest

from neurobeat_service.research.events import MarkedEvent
from neurobeat_streaming.core.chunks import HOUR_US
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.patients import HOUR_S, drifting, has_finding, simulated_patient, study_patient, study_rows


@pytest.fixture(scope="module")
def operated():
    return simulated_patient(SCENARIOS["craniectomy"], 16, events=[("craniectomy", 8 * HOUR_S)])


def with_events(patient, *events):
    """Each event is a kind, and its start and end in hours."""
    made = [
        MarkedEvent(str(k), kind, int(start * HOUR_US), int(end * HOUR_US))
        for k, (kind, start, end) in enumerate(events)
    ]
    return replace(patient, events=made)


def test_planted_change_at_a_craniectomy_is_found(operated):
    study = study_patient("before_after", operated)
    tests = {(row["model"], row["measure"]): row for row in study_rows(study, "tests")}
    for key in ("arfima", "d"), ("arfima", "u_plus_v"), ("arfima", "tp"), ("ar", "tp"):
        assert tests[key]["significant"]
    assert [tests["arfima", "d"][f"median_{side}"] for side in ("before", "after")] == pytest.approx(
        [0.7, 0.45], abs=0.05
    )
    assert [tests["arfima", "u_plus_v"][f"median_{side}"] for side in ("before", "after")] == pytest.approx(
        [0.92, 0], abs=0.05
    )


def test_planted_tie_of_the_balance_to_icp_is_found():
    study = study_patient("before_after", simulated_patient(drifting(0, tied=True), 12, events=[("note", 12 * HOUR_S)]))
    assert has_finding(study, "correlations", model="arfima", side="before")
    assert study_rows(study, "correlations")[0]["rho"] > 0.5


def test_a_side_is_the_24_h_that_touch_neither_end_of_the_event(operated):
    def counts(start, end):
        rows = study_rows(study_patient("before_after", with_events(operated, ("note", start, end))), "models")
        return [row["windows"] for row in rows if row["model"] == "arfima"]

    starts, ends = np.array([(window.start_us, window.end_us) for window in operated.windows]).T / HOUR_US
    assert counts(7, 10) == [sum(ends <= 7), sum(starts >= 10)]
    assert counts(30, 30) == [sum(starts >= 6), 0]


@pytest.mark.parametrize(
    ("events", "note"),
    [
        ([], "No event is marked"),
        ([("craniectomy", -1, -1)], "No valid window lies wholly in the 24 h before it"),
        ([("craniectomy", 1, 1)], "A test needs 5 valid windows"),
    ],
)
def test_with_too_little_to_compare_there_is_a_reason_and_no_p(operated, events, note):
    study = study_patient("before_after", with_events(operated, *events))
    assert note in study.notes[0]
    assert all(row["p"] is None for row in study_rows(study, "tests"))


def test_among_many_events_the_craniectomy_is_studied_and_any_other_can_be_asked_for(operated):
    patient = with_events(operated, *(("suction", hour, hour) for hour in range(1, 7)), ("craniectomy", 8, 8))
    by_default = study_patient("before_after", patient)
    assert [row["kind"] for row in study_rows(by_default, "events")] == [*["suction"] * 3, "craniectomy"]
    assert any("Not studied: 3 more events" in note for note in by_default.notes)
    assert [
        row["elapsed_s"] for row in study_rows(study_patient("before_after", patient, events=("5",)), "events")
    ] == [21_600]
