import numpy as np
import pytest

from neurobeat_service.research import stats
from neurobeat_service.research.batch.sheet_times import ClockTime
from neurobeat_service.research.cohort.compare import group_pairs_table, group_tests_table
from neurobeat_service.research.cohort.discrimination import pillai_permutation_p, score_discrimination
from neurobeat_service.research.cohort.measure import DAY_PERIODS, PERSON_MEASURES, split_day_night
from neurobeat_service.research.output import table_rows
from neurobeat_streaming.core.window_fit import WindowFit
from neurobeat_streaming.readers import ReadOptions

HOUR_US = 3_600_000_000


def identical_groups(random, *sizes):
    groups = {f"g{k}": random.standard_normal((size, len(PERSON_MEASURES))) for k, size in enumerate(sizes)}
    return dict.fromkeys(DAY_PERIODS, groups)


def test_groups_that_do_not_overlap_have_the_exact_p_and_a_full_effect():
    outcome = stats.mann_whitney(np.arange(5.0), 10 + np.arange(5.0))
    assert (outcome.p, outcome.effect) == (pytest.approx(2 / 252), 1)


def test_seven_people_who_all_rise_and_fall_have_the_exact_figures():
    values = np.arange(1.0, 8)[:, None] * [1, 3, 2]
    friedman, wilcoxon = stats.friedman(values), stats.wilcoxon(values[:, 1:], 3)
    assert (friedman.statistic, friedman.effect) == pytest.approx((14, 1))
    assert (wilcoxon.p, wilcoxon.effect, wilcoxon.note) == (pytest.approx(2 / 128), -1, None)
    assert "Too few" in stats.wilcoxon(values[:6, 1:], 3).note


def test_of_three_groups_the_one_that_differs_is_named():
    grouped = identical_groups(np.random.default_rng(0), 10, 10, 10)
    grouped["all"]["g2"][:, 0] += 4
    found = [row for row in table_rows(group_tests_table(grouped)) if row["period"] == "all" and row["q"] < 0.05]
    assert [(row["measure"], row["test"]) for row in found] == [("d", "Kruskal-Wallis")]
    pairs = table_rows(group_pairs_table(grouped))[:3]
    assert [(row["second"], row["p_bonferroni"] < 0.05) for row in pairs] == [("g1", False), ("g2", True), ("g2", True)]
    assert pairs[1]["shift"] == pytest.approx(4, abs=1)


def test_chance_gives_findings_at_no_more_than_the_stated_rate():
    random = np.random.default_rng(0)
    p = [stats.mann_whitney(*random.lognormal(size=(2, 8))).p for _ in range(1000)]
    assert 0.03 < np.mean(np.less(p, 0.05)) < 0.065
    assert np.mean([min(stats.q_values(family)) < 0.05 for family in np.reshape(p, (100, 10))]) <= 0.08
    assert np.mean([pillai_permutation_p(random.lognormal(size=(12, 3)), [4, 8]) < 0.05 for _ in range(60)]) <= 0.1


def test_too_few_is_said_and_gives_no_p():
    for row in table_rows(group_tests_table(identical_groups(np.random.default_rng(0), 2, 9))):
        assert (row["p"], row["note"][:7]) == (None, "Too few")
    assert "Too few" in stats.mann_whitney(np.arange(3.0), 5 + np.arange(3.0)).note
    assert "Too few" in score_discrimination(list(np.random.default_rng(0).random((2, 3, 4)))).note


def test_the_person_left_out_has_no_say_in_the_guess():
    # Fitted to everyone, 6 measures would tell 12 people apart nearly without fault.
    random = np.random.default_rng(0)
    assert np.mean([score_discrimination(list(random.standard_normal((2, 6, 6)))).accuracy for _ in range(8)]) < 0.6


def test_night_goes_by_the_clock_or_else_by_heart_rate():
    hours = [WindowFit(k * HOUR_US, (k + 1) * HOUR_US, 1024, 0, None, {"mean_rr_ms": 700 + k}) for k in range(24)]

    def split(segments, clock):
        method, members = split_day_night(segments, 0, clock, ReadOptions())
        return method, np.flatnonzero(members["night"]).tolist(), int(members["day"].sum())

    assert split(hours, ClockTime(22 * 3600)) == ("clock", [2, 3, 4, 5, 6, 7], 6)
    assert split(hours, None) == ("heart rate", [18, 19, 20, 21, 22, 23], 18)
    assert split(hours[:5], None) == (None, [], 0)
