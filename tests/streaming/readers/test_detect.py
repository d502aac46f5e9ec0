import os
from itertools import pairwise

import numpy as np
import pytest

from neurobeat_streaming.readers import ReadError, ReadOptions, open_recording
from tests.streaming.readers.reading import has_note, read, write_wfdb

LEAD = ("100/mV", "II")
ICP = ("10/mmHg", "ICP")


def starts_s(recording):
    return [(c.channel, (c.start_us - recording.start_us) / 1e6) for batch in recording.batches() for c in batch]


def listed(folder, *texts):
    for number, text in enumerate(texts):
        (folder / f"{number}.txt").write_text(text.replace(" ", "\n") + "\n")
    return [folder / f"{number}.txt" for number in range(len(texts))]


@pytest.mark.parametrize(("rate", "signals"), [(125, 1), (360, 2), (999.56, 12)])
def test_batches_cover_every_channel_alike_with_no_gap(tmp_path, rate, signals):
    batches = list(open_recording([write_wfdb(tmp_path, "r", [LEAD] * signals, rate=rate, count=200_001)]).batches())
    assert sum(len(batch[0]) for batch in batches) == 200_001
    for batch, following in pairwise(batches):
        assert len(batch) * len(batch[0]) <= 200_000
        assert len(batch[0]) <= 300 * rate
        assert all(abs(chunk.end_us - following[0].start_us) <= 1 for chunk in batch)


def test_undated_files_follow_one_another_or_lie_side_by_side(tmp_path):
    signals = {"b": LEAD, "icp": ICP, "a": ("100/mV", "V1")}
    recording, _ = read(*(write_wfdb(tmp_path, name, [signal]) for name, signal in signals.items()))
    assert starts_s(recording) == [("ecg_ii", 0), ("icp", 0), ("ecg_v1", 4)]
    assert recording.duration_us == 8e6
    assert has_note(recording, "a.hea: It has no date, and was taken to follow")


def test_dated_files_are_placed_by_their_clocks(tmp_path):
    late, early = (write_wfdb(tmp_path, f"r{year}", [ICP], start=f"08:00:00 05/01/{year}") for year in (2026, 2025))
    assert starts_s(read(late, early)[0]) == [("icp", 0), ("icp", 365 * 86_400)]


def test_rr_lists_join_with_no_interval_lost_or_made(tmp_path):
    assert read(*listed(tmp_path, "800 790 810", "0.7 0.6"))[1]["beats"].tolist() == [0, 0.8, 1.59, 2.4, 3.1, 3.7]


def test_beat_times_that_go_on_counting_keep_their_distance(tmp_path):
    assert read(*listed(tmp_path, "100 101 102.5", "103.25 104"))[1]["beats"].tolist() == [0, 1, 2.5, 3.25, 4]


def test_a_record_honours_the_mappings(tmp_path):
    header = write_wfdb(tmp_path, "r", [("10/NU", "P2"), LEAD])
    values = read(header, channels={"P2": "icp", "II": ""}, units={"P2": "cmH2O"})[1]
    assert list(values) == ["icp"]
    np.testing.assert_allclose(values["icp"], np.arange(1000) / 10 * 0.735559)


def test_a_file_named_twice_is_read_once(tmp_path):
    header = write_wfdb(tmp_path, "r", [ICP])
    recording, values = read(header, tmp_path / "r", tmp_path / ".." / tmp_path.name / "r.dat", header)
    assert np.array_equal(values["icp"], np.arange(1000) / 10)
    assert has_note(recording, "read once")


def test_files_that_cannot_be_one_recording_are_refused(tmp_path):
    first, second = (write_wfdb(tmp_path, f"r{at}", [ICP], start=f"08:00:0{at} 05/01/2026") for at in (0, 2))
    undated = write_wfdb(tmp_path, "undated", [LEAD])
    with pytest.raises(ReadError, match=r"r2\.hea: its icp starts 2 s before"):
        read(first, second)
    with pytest.raises(ReadError, match=r"undated\.hea: it has no date"):
        read(first, undated)
    with pytest.raises(ReadError, match="one kind or the other"):
        read(undated, *listed(tmp_path, "800 790 810"))


@pytest.mark.parametrize(
    ("name", "words"),
    [("lost", "no such file"), ("", "folder"), ("pipe", "pipe"), ("x" * 300, "too long|no such"), ("a\0b", "no such")],
    ids=lambda value: repr(value[:12]),
)
def test_a_path_that_is_no_file_is_refused(tmp_path, name, words):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ReadError, match=words):
        read(tmp_path / name)


def test_a_file_that_vanishes_gives_our_error(tmp_path):
    recording = open_recording([write_wfdb(tmp_path, "r", [ICP])])
    (tmp_path / "r.dat").unlink()
    with pytest.raises(ReadError, match=r"r\.hea"):
        next(recording.batches())


@pytest.mark.parametrize(
    ("options", "flag"),
    [({"rate_hz": 0}, "--rate"), ({"rate_hz": np.nan}, "--rate")]
    + [({"timezone": zone}, "--timezone") for zone in ("Mars/Olympus", "Europe", "../x")],
)
def test_a_bad_option_names_its_flag(options, flag):
    with pytest.raises(ReadError, match=flag):
        ReadOptions(**options)
