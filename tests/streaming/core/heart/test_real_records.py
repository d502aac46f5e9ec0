import numpy as np
import pytest
import wfdb

from benchmarks import beats_intervals, beats_pulse
from benchmarks.beats_records import count_matches, f1_percent, read_set
from neurobeat_models import fit
from neurobeat_streaming.core.heart import detect_beats
from tests.streaming.core.heart.signals import lead, run


@pytest.fixture(scope="module")
def sets(real_data):
    return {name: read_set(real_data / name) for name in ("mitdb", "qtdb", "nstdb")}


@pytest.fixture(scope="module")
def windows(sets):
    def of(record):
        return run([lead(ecg, f"ecg_{row}", 0, record.rate_hz) for row, ecg in enumerate(record.ecg.T)]).windows

    return {record.name: of(record) for record in sets["mitdb"] + sets["qtdb"]}


def d_errors(record, windows):
    errors = []
    for window in windows:
        inside = (record.beats_s > window.start_us / 1e6 - 0.15) & (record.beats_s < window.end_us / 1e6 + 0.15)
        errors.append(abs(fit(window.rr_ms).d - fit(1000 * np.diff(record.beats_s[inside])).d))
    return errors


@pytest.mark.parametrize(("name", "min_f1"), [("mitdb", 99.6), ("qtdb", 99.96), ("nstdb", 95)])
def test_detection_reaches_its_f1_score(sets, name, min_f1):
    assert f1_percent(sum(count_matches(r, detect_beats(r.ecg[:, 0], r.rate_hz)) for r in sets[name])) >= min_f1


def test_every_window_of_record_122_has_the_d_of_its_labels(sets, windows):
    record = next(record for record in sets["mitdb"] if record.name == "122")
    assert [window.withheld for window in windows["122"]] == [None] * 23
    assert max(d_errors(record, windows["122"])) < 0.1


def test_records_in_sinus_rhythm_have_the_d_of_their_labels(sets, windows):
    sinus = [
        r for r in sets["mitdb"] + sets["qtdb"] if np.isin(r.symbols, list("NLR")).mean() > 0.98 and windows[r.name]
    ]
    assert len(sinus) >= 12
    assert np.mean([window.withheld is None for record in sinus for window in windows[record.name]]) >= 0.95
    assert np.median([np.median(d_errors(record, windows[record.name])) for record in sinus]) < 0.1


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("102", "paced"),
        ("104", "paced"),
        ("106", "ectopy"),
        ("119", "ectopy"),
        ("201", "fibrillation"),
        ("203", "fibrillation"),
    ],
)
def test_other_rhythms_are_withheld_by_name(windows, name, reason):
    assert {window.withheld for window in windows[name]} == {reason}


def test_the_fibrillation_file_is_withheld(real_data):
    assert beats_intervals.withheld_shares([beats_intervals.fibrillation_beats_s(real_data)])["fibrillation"] >= 95


def test_healthy_days_are_not_called_fibrillation(real_data):
    shares = beats_intervals.withheld_shares(beats_intervals.holter_beats_s(real_data, "nsr"))
    assert shares.get("fibrillation", 0) <= 1
    assert shares[None] > 90


def test_the_pattern_rule_finds_more_and_flags_less_than_the_papers_rules(real_data):
    scores = beats_intervals.score_rules(sorted(real_data.glob("holter/*00[135].ecg")))
    found, flagged = scores.pop("pattern")
    assert all(found > other_found and flagged < other_flagged for other_found, other_flagged in scores.values())


@pytest.mark.parametrize(("name", "min_windows"), [("03700181", 4), ("3975656_0005", 80)])
def test_intensive_care_records_give_windows_to_fit(real_data, name, min_windows):
    record = wfdb.rdrecord(str(real_data / "icu-long" / name), smooth_frames=False)
    assert sum(window.withheld is None for window in run(beats_pulse.ecg_leads(record)).windows) >= min_windows


def test_heart_rate_agrees_with_the_arterial_pulse(real_data):
    differences_bpm = np.concatenate(list(beats_pulse.differences_by_record(real_data).values()))
    assert len(differences_bpm) > 200
    assert np.mean(np.abs(differences_bpm) <= 2) >= 0.98
