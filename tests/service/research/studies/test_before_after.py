from dataclasses import replace

import numpy as np
import pytest

from neurobeat_service.research.events import Event
from neurobeat_streaming.core.chunks import HOUR_US
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.subjects import HOUR_S, drifting, finds, rows_of, simulated_subject, studied


@pytest.fixture(scope="module")
def operated():
    return simulated_subject(SCENARIOS["craniectomy"], 16, events=[("craniectomy", 8 * HOUR_S)])


def marked(subject, *events):
    """Each event is a kind, and its start and end in hours."""
    made = [
        Event(str(k), kind, int(start * HOUR_US), int(end * HOUR_US)) for k, (kind, start, end) in enumerate(events)
    ]
    return replace(subject, events=made)


def test_planted_change_at_a_craniectomy_is_found(operated):
    study = studied("before_after", operated)
    tests = {(row["model"], row["measure"]): row for row in rows_of(study, "tests")}
    for key in ("arfima", "d"), ("arfima", "u_plus_v"), ("arfima", "tp"), ("ar", "tp"):
        assert tests[key]["significant"]
    assert [tests["arfima", "d"][f"median_{side}"] for side in ("before", "after")] == pytest.approx(
        [0.7, 0.45], abs=0.05
    )
    assert [tests["arfima", "u_plus_v"][f"median_{side}"] for side in ("before", "after")] == pytest.approx(
        [0.92, 0], abs=0.05
    )


def test_planted_tie_of_the_balance_to_icp_is_found():
    study = studied("before_after", simulated_subject(drifting(0, tied=True), 12, events=[("note", 12 * HOUR_S)]))
    assert finds(study, "correlations", model="arfima", side="before")
    assert rows_of(study, "correlations")[0]["rho"] > 0.5


def test_a_side_is_the_24_h_that_touch_neither_end_of_the_event(operated):
    def counts(start, end):
        rows = rows_of(studied("before_after", marked(operated, ("note", start, end))), "models")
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
    study = studied("before_after", marked(operated, *events))
    assert note in study.notes[0]
    assert all(row["p"] is None for row in rows_of(study, "tests"))


def test_among_many_events_the_craniectomy_is_studied_and_any_other_can_be_asked_for(operated):
    subject = marked(operated, *(("suction", hour, hour) for hour in range(1, 7)), ("craniectomy", 8, 8))
    unasked = studied("before_after", subject)
    assert [row["kind"] for row in rows_of(unasked, "events")] == [*["suction"] * 3, "craniectomy"]
    assert any("Not studied: 3 more events" in note for note in unasked.notes)
    assert [row["elapsed_s"] for row in rows_of(studied("before_after", subject, events=("5",)), "events")] == [21_600]
