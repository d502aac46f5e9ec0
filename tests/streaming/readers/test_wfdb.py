import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
import wfdb

from neurobeat_streaming.readers import ReadError, open_recording
from tests.streaming.readers.reading import has_note, read, write_wfdb

LEAD = ("100/mV", "II")
ICP = ("10/mmHg", "ICP")


def assert_equals_wfdb(path):
    expected = wfdb.rdrecord(path, smooth_frames=False).e_p_signal
    for values, wanted in zip(read(path)[1].values(), expected, strict=True):
        np.testing.assert_array_equal(values, wanted)


def annotate(folder, name="r", extension="atr", samples=(100, 300, 5000, 5200, 5400), symbols="NV+NN", **more):
    wfdb.wrann(name, extension, np.array(samples), list(symbols), write_dir=folder, **more)
    return folder / f"{name}.{extension}"


@pytest.mark.parametrize("packing", [8, 16, 24, 32, 61, 80, 160, 212, 310, 311])
def test_every_packing_equals_the_wfdb_package_across_batches(tmp_path, packing):
    stored = np.random.default_rng(packing).integers(0, 256, 250_000, np.uint8)
    if packing == 311:
        stored[3 + 7 :: 4] &= 63  # The top two bits are unused.
    (tmp_path / "r.dat").write_bytes(stored.tobytes())
    skew = "" if packing == 8 else ":3"
    lines = [
        "r 2 0.37 20001",
        f"r.dat {packing}x2+7 3(5)/mmHg 12 0 9 0 0 ICP",
        f"r.dat {packing}{skew}+7 7/NU 12 -4 1 0 0 X",
    ]
    (tmp_path / "r.hea").write_text("\n".join(lines))
    assert_equals_wfdb(tmp_path / "r")


@pytest.mark.parametrize("bits", [8, 16, 24])
def test_flac_equals_the_wfdb_package(tmp_path, bits):
    stored = np.random.default_rng(bits).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (1500, 2))
    stored[7, 0] = -(2 ** (bits - 1))
    shape = {"fmt": [str(500 + bits)] * 2, "adc_gain": [10, 20], "baseline": [0, 3], "write_dir": tmp_path}
    wfdb.wrsamp("r", 2, ["mmHg"] * 2, ["ICP", "ABP"], d_signal=stored, **shape)
    assert_equals_wfdb(tmp_path / "r")
    assert np.isnan(read(tmp_path / "r")[1]["icp"][7])
    (tmp_path / "r.dat").write_bytes((tmp_path / "r.dat").read_bytes()[:200])
    with pytest.raises(ReadError, match="FLAC"):
        read(tmp_path / "r")


def test_segments_keep_their_places_and_their_own_gains(tmp_path):
    write_wfdb(tmp_path, "s1", [LEAD, ICP])
    write_wfdb(tmp_path, "s2", [("20/mmHg", "ICP")], count=500)
    (tmp_path / "layout.hea").write_text("layout 2 250 0\n~ 0 1/mV 16 0 0 0 0 II\n~ 0 1/mmHg 16 0 0 0 0 ICP\n")
    (tmp_path / "r.hea").write_text("r/4 2 250 251500\nlayout 0\ns1 1000\n~ 250000\ns2 500\n")
    expected = wfdb.rdrecord(tmp_path / "r").p_signal
    recording = open_recording(sorted(tmp_path.iterdir()))
    placed = np.full_like(expected, np.nan)
    for chunk in (chunk for batch in recording.batches() for chunk in batch):
        placed[chunk.start_us // 4000 :, recording.channels.index(chunk.channel)][: len(chunk)] = chunk.values
    np.testing.assert_array_equal(placed, expected)
    assert recording.duration_us == 1006e6


@pytest.mark.parametrize("name", ["r", "r.hea", "samples.bin", "renamed.txt"])
def test_a_record_opens_by_any_of_its_names_in_any_folder(tmp_path, name):
    (folder := tmp_path / "ward [3] a::b").mkdir()
    header = write_wfdb(folder, "r", [LEAD])
    (folder / "renamed.txt").write_text(header.read_text())
    (folder / "samples.bin").write_bytes((folder / "r.dat").read_bytes())
    header.write_text(header.read_text().replace("r.dat", "samples.bin"))
    assert np.array_equal(read(folder / name)[1]["ecg_ii"], np.arange(1000) / 100)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_header_saved_by_an_editor_keeps_its_units(tmp_path, encoding):
    header = write_wfdb(tmp_path, "r", [("1/µV", "II"), ("10/kPa", "ICP")])
    header.write_text("# Ward 3\n\n" + header.read_text("utf-8").replace(" ", " \t"), encoding, newline="\r\n")
    values = read(header)[1]
    assert (values["ecg_ii"][500], values["icp"][0]) == pytest.approx((0.5, 75.006), rel=1e-4)


@pytest.mark.parametrize(
    ("labels", "channels"),
    [
        (["", ""], ("ecg_1", "ecg_2")),
        (["chan 1", "record 100, signal 1"], ("ecg_1", "ecg_2")),
        (["ECG", "ECG", "ECG2"], ("ecg", "ecg_2", "ecg_2_2")),
        (["II", "chan 2", "EEG Fp1", "3rd"], ("ecg_ii", "chan_2", "eeg_fp1", "signal_4")),
    ],
)
def test_leads_are_recognised_and_no_name_is_shared(tmp_path, labels, channels):
    assert read(write_wfdb(tmp_path, "r", [("200", label) for label in labels]))[0].channels == channels


@pytest.mark.parametrize(("signal", "words"), [(("1/mV", "ICP"), "not a unit"), (("0", "ABP"), "no gain")])
def test_an_unusable_signal_is_left_out_with_a_note(tmp_path, signal, words):
    recording, values = read(write_wfdb(tmp_path, "r", [signal, LEAD]))
    assert np.array_equal(values.pop("ecg_ii"), np.arange(100, 1100) / 100)
    assert not values
    assert has_note(recording, words)


def test_ecg_that_is_too_slow_is_left_out(tmp_path):
    recording, _ = read(write_wfdb(tmp_path, "r", [LEAD, ICP], rate=50))
    assert recording.channels == ("icp",)
    assert has_note(recording, "50 Hz")


def test_a_cut_off_or_unmeasured_record_is_read_as_far_as_it_is_whole(tmp_path):
    header = write_wfdb(tmp_path, "r", [LEAD, ICP])
    (tmp_path / "r.dat").write_bytes((tmp_path / "r.dat").read_bytes()[:2003])
    recording, values = read(header)
    assert (len(values["icp"]), recording.duration_us) == (500, 2e6)
    assert has_note(recording, "cut off at 50%")
    header.write_text(header.read_text().replace(" 1000 ", ""))
    assert np.array_equal(read(header)[1]["icp"], values["icp"])


@pytest.mark.parametrize(
    ("start", "timezone", "utc", "words"),
    [
        ("8:30:00 05/07/2026", None, (2026, 7, 5, 8, 30), "taken as UTC"),
        ("08:30:00.5 05/07/2026", "Europe/Berlin", (2026, 7, 5, 6, 30, 0, 500_000), None),
        ("02:30:00 25/10/2026", "Europe/Berlin", (2026, 10, 25, 0, 30), "clock change"),
    ],
)
def test_a_date_gives_a_clock(tmp_path, start, timezone, utc, words):
    recording, _ = read(write_wfdb(tmp_path, "r", [LEAD], start=start), timezone=timezone)
    assert recording.has_clock
    assert recording.start_us == next(recording.batches())[0].start_us == datetime(*utc, tzinfo=UTC).timestamp() * 1e6
    assert has_note(recording, words) if words else not recording.notes


@pytest.mark.parametrize("start", ["33:01.911", "0:0:0 0/0/0"])
def test_a_time_with_no_date_gives_no_clock(tmp_path, start):
    recording, _ = read(write_wfdb(tmp_path, "r", [LEAD], start=start))
    assert (recording.has_clock, recording.start_us) == (False, 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("r 1 250\n../r.dat 16", "line 2: .* not a file in the header's folder"),
        ("r 1 250\n{folder}/r.dat 16", "not a file in the header's folder"),
        ("r 1 250\nscheme://r.dat 16", "not a file in the header's folder"),
        ("r/1 1 250\n../r 1000", "not a file in the header's folder"),
        ("r/1 1 250\nr 1000", "cannot be a segment"),
        ("r 1 250 999999999999\nr.dat 16", "over 400 days"),
        ("r 1 250 99999999\nr.dat 16", "claims 99,999,999 samples"),
        ("r 99999 250", "claims 99999 signals"),
        ("r 1 250\nr.dat 16x999999999", "out of range"),
        ("r 1 0\nr.dat 16", "0 Hz"),
        ("r 2 250\nr.dat 16", "promises 2 signals"),
        ("r 1 250,5\nr.dat 16", "line 1: .* not a WFDB record line"),
        ("r 1 250 1000 08:00:00 31/02/2026\nr.dat 16", "not a start time"),
        ("r 1 250\nlost.dat 16", "'lost.dat' .* not beside the header"),
        ("r 1 250\nr.dat 17", "storage format"),
    ],
)
def test_a_bad_header_is_refused_with_its_cause(tmp_path, text, words):
    header = write_wfdb(tmp_path, "r", [LEAD])
    header.write_text(text.format(folder=tmp_path))
    with pytest.raises(ReadError, match=rf"r\.hea.*{words}"):
        read(header)


def test_annotations_give_beats_only(tmp_path):
    path = annotate(tmp_path, aux_note=["", "odd", "(N\0\0\0\0", "", ""], chan=np.array([0, 0, 1, 1, 0]))
    with pytest.raises(ReadError, match="--rate"):
        read(path)
    assert read(path, rate_hz=200)[1]["beats"].tolist() == [0.5, 1.5, 26, 27]
    (tmp_path / "r.hea").write_text("r 0 100")
    assert read(tmp_path / "r.hea")[1]["beats"].tolist() == [1, 3, 52, 54]


def test_annotations_may_state_their_own_rate(tmp_path):
    write_wfdb(tmp_path, "r", [LEAD])
    assert read(annotate(tmp_path, fs=1000))[1]["beats"].tolist() == [0.1, 0.3, 5.2, 5.4]


@pytest.mark.parametrize(("first", "symbol"), [(60, "/"), (316, "R"), (300, "/")])
def test_annotations_that_happen_to_look_like_text_are_read(tmp_path, first, symbol):
    (tmp_path / "r.hea").write_text("r 0 360")
    samples = first + 300 * np.arange(50)
    assert read(annotate(tmp_path, samples=samples, symbols=symbol * 50))[1]["beats"] == pytest.approx(
        samples / 360, abs=1e-6
    )


def test_a_header_with_two_annotation_files_asks_which(tmp_path):
    (tmp_path / "r.hea").write_text("r 0 250")
    annotate(tmp_path)
    chosen = annotate(tmp_path, extension="qrs")
    with pytest.raises(ReadError, match=r"r\.atr, r\.qrs"):
        read(tmp_path / "r.hea")
    assert len(read(tmp_path / "r.hea", chosen)[1]["beats"]) == 4


def test_marks_a_minute_apart_are_not_taken_as_beats(tmp_path):
    with pytest.raises(ReadError, match="not heartbeats"):
        read(annotate(tmp_path, samples=range(1, 30_000, 6000), symbols="NANAN", fs=100))


def test_a_record_with_its_own_annotations_gives_one_source_of_beats(tmp_path):
    path = annotate(tmp_path)
    recording, _ = read(path, tmp_path / "r.dat", write_wfdb(tmp_path, "r", [LEAD]))
    assert (recording.channels, recording.duration_us) == (("ecg_ii",), 4e6)
    assert has_note(recording, "Name it alone")
    recording, values = read(write_wfdb(tmp_path, "r", [ICP]), path)
    assert (recording.channels, values["beats"][0]) == (("icp", "beats"), 0.4)


def test_reading_imports_no_slow_package(tmp_path):
    (tmp_path / "rr.txt").write_text("800\n790\n810\n")
    script = (
        "import sys; from neurobeat_streaming.readers import open_recording\n"
        "print([len(next(open_recording([path]).batches())) for path in sys.argv[1:]])\n"
        "print({'wfdb', 'pandas'} & {*sys.modules})"
    )
    command = [sys.executable, "-c", script, write_wfdb(tmp_path, "r", [LEAD]), tmp_path / "rr.txt"]
    assert subprocess.check_output(command, text=True) == "[1, 1]\nset()\n"
