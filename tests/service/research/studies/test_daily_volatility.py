from dataclasses import replace

from neurobeat_service.research.events import MarkedEvent
from neurobeat_streaming.core.chunks import DAY_US, HOUR_US
from neurobeat_streaming.core.window_fit import WindowFit
from tests.support.patients import (
    HOUR_S,
    SUDDEN_VOLATILITY_LOSS,
    has_finding,
    make_patient,
    simulated_beats_s,
    study_patient,
    study_rows,
)


def test_planted_loss_of_volatility_at_zero_flow_is_found():
    study = study_patient(
        "daily_volatility",
        make_patient(simulated_beats_s(SUDDEN_VOLATILITY_LOSS, 16), events=[("zero_flow", 8 * HOUR_S)]),
    )
    before, after = study_rows(study, "days")
    assert (before["zero_flow"], after["zero_flow"]) == ("before", "after")
    assert before["volatile_share"] > 0.9 > 0.15 > after["volatile_share"]
    assert has_finding(study)


def test_the_day_of_zero_flow_has_two_shares_of_its_valid_windows_by_beats():
    def window(hour, u_plus_v, beats=2048, valid=True):
        measures = {"valid": valid, "u_plus_v": u_plus_v}
        return WindowFit(hour * HOUR_US, (hour + 1) * HOUR_US, beats, 0, None, measures)

    windows = [window(1, 0.65, 1024), window(2, 0.64), window(3, 1, valid=False), window(25, 1), window(30, 1)]
    mark = MarkedEvent("1", "zero_flow", *[DAY_US + 13 * HOUR_US // 2] * 2)
    patient = replace(make_patient(), windows=[*windows, window(40, 0), window(80, 0)], events=[mark])
    days = study_rows(study_patient("daily_volatility", patient), "days")
    assert [(row["day"], row["zero_flow"], row["volatile_share"]) for row in days] == [
        (1, "before", 1 / 3),
        (2, "before", 1),
        (2, "after", 0),
        (4, "after", 0),
    ]
