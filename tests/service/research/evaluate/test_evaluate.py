from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from neurobeat_service.cli import app
from neurobeat_service.research.analyze.run import analyze
from neurobeat_service.research.evaluate.evaluation import EpisodeList
from neurobeat_service.research.evaluate.replay import BASELINE_RULE
from neurobeat_service.research.evaluate.score import IcpEpisodes, ObservedTime, ReplayedRecording, score_rule
from neurobeat_service.settings import Settings
from neurobeat_streaming.readers import ReadError, ReadOptions, open_recording
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.cohorts import early_warning_outcomes, evaluate_outcomes, shifted_episodes, write_person
from tests.support.signals import read_table

DAY = ObservedTime(np.array([[0.0, 86_400]]))
RULE = "rule", 0.0


@pytest.fixture(scope="module")
def outcomes():
    return early_warning_outcomes(5, hours=4)


def by_rule(rows):
    return {row["rule"]: row for row in rows}


def replayed_recording(person, onsets_s, raised_s):
    episodes = IcpEpisodes.from_spans(np.add.outer(onsets_s, [0.0, 600]), DAY, 3600)
    return ReplayedRecording(person, "", episodes, {RULE: np.add.outer(raised_s, [0.0, 60])}, (0,))


def test_a_planted_warning_is_found_and_icp_alone_is_late(outcomes):
    evaluation = evaluate_outcomes(outcomes)
    warning, baseline = (by_rule(evaluation.rules)[rule] for rule in ("hrv_shift", BASELINE_RULE))
    assert (warning["episodes"], warning["early_sensitivity"], warning["early_gain"]) == (5, 1, 1)
    assert 0 < warning["lead_min_low"] < warning["lead_min"] < warning["lead_min_high"] < 25
    assert (warning["early_p"] < 0.01, warning["false_per_day"]) == (True, 0)
    assert (baseline["sensitivity"], baseline["early_sensitivity"], round(baseline["lead_min"])) == (1, 0, -1)
    leads = [row["lead_min"] for row in evaluation.sweep if row["rule"] == "hrv_shift"]
    assert leads[0] > leads[-2]


def test_shifted_episodes_give_chance_figures(outcomes):
    rows = [
        by_rule(evaluate_outcomes(outcomes, shifted_episodes(outcomes, seed)).rules)["hrv_shift"] for seed in range(20)
    ]
    # One alert in 4 h falls within the hour before a random moment a quarter of the time.
    for name in ("early_sensitivity", "chance_early_sensitivity"):
        assert np.mean([row[name] for row in rows]) == pytest.approx(0.25, abs=0.1)
    assert sum(row["early_p"] <= 0.05 for row in rows) <= 2


def test_each_alert_is_early_late_near_or_false():
    case = replayed_recording("A", [10_000, 50_000, 80_000], [1000, 8800, 9400, 50_120])
    assert case.episodes.classify_alerts(case.alerts[RULE][:, 0]).tolist() == ["false", "early", "near", "late"]
    row = score_rule([case], RULE, RULE, seed=0)
    assert (row["sensitivity"], row["early_sensitivity"], row["lead_min"]) == pytest.approx((2 / 3, 1 / 3, 9))
    assert row["false_per_day"] == pytest.approx(86_400 / (86_400 - 3 * 4800))


def test_intervals_resample_people_and_not_recordings():
    def row(people):
        cases = [replayed_recording(str(k % people), [10_000], [9000] * (k % 2)) for k in range(60)]
        return score_rule(cases, RULE, RULE, seed=0)

    widths = [row(people)["sensitivity_high"] - row(people)["sensitivity_low"] for people in (6, 60)]
    assert widths == pytest.approx([0.7, 0.25], abs=0.06)
    assert "sensitivity_low" not in row(4)


def test_an_episode_that_began_unobserved_is_not_scored():
    watched = ObservedTime(np.array([[0.0, 1000], [5000, 9000]]))
    assert IcpEpisodes.from_spans(np.array([[0.0, 500], [4000, 5500], [8000, 8500]]), watched, 60).scored.tolist() == [
        0,
        0,
        1,
    ]


def test_a_recording_with_no_icp_is_listed_with_the_reason(outcomes):
    without_icp = replace(outcomes[0], result=outcomes[0].result | {"with_icp": []})
    evaluation = evaluate_outcomes([without_icp, outcomes[1]])
    assert ("no ICP" in evaluation.outcomes[0].reason, len(evaluation.recordings)) == (True, 1)


def test_listed_episodes_are_placed_or_refused_by_line(outcomes, tmp_path):
    def match(text):
        (tmp_path / "list.csv").write_text(text)
        return EpisodeList(tmp_path / "list.csv", [each.entry for each in outcomes], ReadOptions()).match_recordings(
            outcomes
        )

    spans, (note,) = match("Patient;Onset (min);Duration (min)\np1;90,5;10\nP2;9000;1\n")
    assert (spans, note[:17]) == ({1: [[5430, 6030]]}, "list.csv, line 3:")
    with pytest.raises(ReadError, match=r"line 2: .* is not in the archive"):
        match("person,start\nQ,1h\n")
    with pytest.raises(ReadError, match="line 2: it does not say whose"):
        match("start,end\n1h,2h\n")


def test_the_command_scores_the_very_alerts_of_analyze(tmp_path):
    write_person(tmp_path / "a", SCENARIOS["early-warning"], 3.5, seed=0)
    (tmp_path / "m.csv").write_text("file,person\na-*,A\nlost.hea,B\n")
    (tmp_path / "list.csv").write_text("person,start,end\nA,3h,3h10m\n")
    arguments = [tmp_path / "m.csv", "--episodes", tmp_path / "list.csv", "--out", tmp_path / "out"]
    done = CliRunner().invoke(app, ["evaluate", *map(str, arguments)], catch_exceptions=False)
    assert all(words in done.stdout for words in ("1 among 1 person", "no such file", "An interval needs 5 people"))
    rules = by_rule(read_table(tmp_path / "out/rules.csv"))
    assert (rules["hrv_shift"]["early"], rules["cpp_low"]["people"]) == ("1", "0")
    recording = open_recording(sorted(tmp_path.glob("a-*")), ReadOptions())
    live = {
        (alert.kind, (alert.raised_us - recording.start_us) / 1e6) for alert in analyze(recording, Settings()).alerts
    }
    scored = {(row["rule"], float(row["raised_s"])) for row in read_table(tmp_path / "out/alerts.csv")}
    assert {alert for alert in scored if alert[0] != BASELINE_RULE} == {alert for alert in live if alert[0] in rules}
    assert "<figure>" in (tmp_path / "out/report.html").read_text()
