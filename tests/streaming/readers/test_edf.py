import edfio
import numpy as np
import pytest

from neurobeat_streaming.readers import ReadError
from neurobeat_streaming.readers.source import EventMark
from tests.streaming.readers.exports import AUTUMN_S, BERLIN, SPRING_S, START_S, wall_s, write_edf
from tests.streaming.readers.reading import assert_timed, has_note, read

RECORDS, SIGNALS, FIRST_DIGITAL_MAXIMUM, FIRST_COUNT = 236, 252, 256 + 3 * 128, 256 + 3 * 216


def patched(path, at, text):
    content = path.read_bytes()
    path.write_bytes(content[:at] + text + content[at + len(text) :])
    return path


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_signals_and_events_equal_edfio(tmp_path, kind):
    path = write_edf(tmp_path / "upload", start_s=START_S + 0.25, seconds=700, kind=kind)
    (recording, values), (ecg, icp) = read(path), getattr(edfio, f"read_{kind.lower()}")(path.read_bytes()).signals
    np.testing.assert_allclose(values["ecg_ii"], ecg.data / 1000, atol=1e-9)
    np.testing.assert_allclose(values["icp"], icp.data, atol=1e-9)
    assert_timed(recording, "icp", START_S + 0.25 + np.arange(35_000) / 50)
    assert recording.marks == (EventMark((START_S + 2.75) * 1e6, (START_S + 3.75) * 1e6, "Suction"),)
    assert "Quill" not in repr(recording)


def test_a_discontinuous_file_keeps_its_gaps(tmp_path):
    path = patched(write_edf(tmp_path / "f", seconds=4), 192, b"EDF+D")
    path.write_bytes(path.read_bytes().replace(b"+3\x14\x14", b"+9\x14\x14"))
    assert_timed(read(path)[0], "icp", START_S + np.r_[0:150, 450:500] / 50)


@pytest.mark.parametrize("count", [b"-1      ", b"10      "])
def test_a_file_that_is_still_being_written_gives_its_whole_records(tmp_path, count):
    path = patched(write_edf(tmp_path / "f"), RECORDS, count)
    path.write_bytes(path.read_bytes()[:-100])
    assert len(read(path)[1]["icp"]) == 450


def test_a_signal_with_equal_limits_is_left_out(tmp_path):
    recording, _ = read(patched(write_edf(tmp_path / "f"), FIRST_DIGITAL_MAXIMUM, b"-32768  "))
    assert recording.channels == ("icp",)
    assert has_note(recording, "'ECG II' was left out")


def test_a_removed_date_gives_no_clock(tmp_path):
    assert not read(patched(write_edf(tmp_path / "f"), 88, b"Startdate X X X X    "))[0].has_clock


def test_labels_and_units_can_be_mapped(tmp_path):
    values = read(write_edf(tmp_path / "f"), channels={"icp": "abp", "ECG II": ""}, units={"ICP": "kPa"})[1]
    assert (list(values), values["abp"].max()) == (["abp"], pytest.approx(49.9 * 7.500617))


@pytest.mark.parametrize("change_s", [SPRING_S, AUTUMN_S])
def test_files_pass_a_clock_change(tmp_path, change_s):
    starts_s = change_s + np.array([-3600, -5, 5])
    paths = [write_edf(tmp_path / str(n), start_s=at_s) for n, at_s in enumerate(wall_s(starts_s))]
    assert_timed(read(*paths, timezone=BERLIN)[0], "icp", (starts_s[:, None] + np.arange(500) / 50).ravel())


@pytest.mark.parametrize(("at", "text"), [(RECORDS, b"99999999"), (SIGNALS, b"9999"), (FIRST_COUNT, b"99999999")])
def test_absurd_sizes_are_refused(tmp_path, at, text):
    with pytest.raises(ReadError, match=r"claims|512 signals"):
        read(patched(write_edf(tmp_path / "f"), at, text))
