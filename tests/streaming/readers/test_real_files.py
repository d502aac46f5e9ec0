"""Every real file against an independent reading: the format's usual library, or plain numpy."""

from dataclasses import replace
from datetime import UTC, datetime
from xml.etree import ElementTree

import edfio
import h5py
import numpy as np
import pytest
import wfdb
from scipy.io import loadmat

from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.source import EventMark
from neurobeat_streaming.readers.tail import read_marks
from tests.streaming.readers.reading import rates_hz, read


def found(folder, pattern):
    paths = sorted(folder.glob(pattern))
    assert paths
    return paths


@pytest.mark.parametrize("folder", ["mitdb", "qtdb", "nstdb", "icu-long", "icu-alarms"])
def test_records_equal_the_wfdb_package(real_data, folder):
    for header in found(real_data / folder, "*.hea"):
        recording, values = read(header)
        record = wfdb.rdrecord(header.with_suffix(""), smooth_frames=False)
        rates_hz = [chunk.rate_hz for chunk in next(recording.batches())]
        assert rates_hz == [record.fs * width for width in record.samps_per_frame]
        for channel, label, expected in zip(recording.channels, record.sig_name, record.e_p_signal, strict=True):
            assert channel.startswith("ecg") == (label.strip().upper() not in ("ABP", "PLETH", "RESP"))
            assert np.array_equal(values[channel], expected, equal_nan=True)


# The wfdb package takes over half a second for a day of beats, so the next test has the rest of that folder.
@pytest.mark.parametrize("pattern", ["*/*.atr", "holter/chf229.ecg"])
def test_annotations_equal_the_wfdb_package(real_data, pattern):
    for path in found(real_data, pattern):
        marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        expected_s = np.unique(marks.sample[np.isin(marks.symbol, list("NLRBAaJSVrFejnE/fQ?"))]) / marks.fs
        np.testing.assert_allclose(read(path)[1]["beats"], expected_s, atol=1e-6, rtol=0)


def test_every_day_of_beats_equals_a_plain_decoding(real_data):
    for path in found(real_data, "holter/*.ecg"):
        words = np.fromfile(path, "<u2").astype(int)
        codes, steps = np.divmod(words, 1024)
        # Code 59 is a long step, held in the next two words. Code 63 is followed by text.
        for at in np.flatnonzero(codes >= 59):
            if (code := codes[at]) >= 59:
                extra = slice(at + 1, at + 1 + {59: 2, 63: (steps[at] + 1) // 2}.get(code, 0))
                steps[at] = words[at + 1] << 16 | words[at + 2] if code == 59 else 0
                codes[extra] = steps[extra] = 0
        beats = np.cumsum(steps)[np.isin(codes, [*range(1, 14), 25, 30, 34, 35, 38, 41])]
        np.testing.assert_allclose(read(path)[1]["beats"], beats / 128, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "columns", "unit_s"),
    [
        ("atrial-fibrillation-a1rr.txt", {"usecols": 0}, 1),
        ("hrvas_example.ibi", {}, 1),
        ("hrvas_sampledata.ibi", {"usecols": 1, "delimiter": ","}, 1),
        ("rest_rri_ms.txt", {}, 1e-3),
    ],
)
def test_rr_lists_equal_numpy(real_data, name, columns, unit_s):
    path = real_data / "rr-files" / name
    np.testing.assert_allclose(np.diff(read(path)[1]["beats"]), np.loadtxt(path, **columns) * unit_s, atol=1e-6)


def test_beat_times_equal_numpy(real_data):
    path = real_data / "rr-files" / "rhrv_example.beats"
    np.testing.assert_allclose(read(path)[1]["beats"], np.loadtxt(path), atol=1e-6, rtol=0)


def test_the_ecg_column_equals_numpy_and_needs_its_rate(real_data):
    path = real_data / "ecg-files" / "e0103_250hz.csv"
    assert np.array_equal(read(path, rate_hz=250)[1]["ecg"], np.loadtxt(path))
    with pytest.raises(ReadError, match="--rate"):
        read(path)


def test_a_real_lead_does_not_pass_for_rr_when_it_sits_in_their_range(real_data, tmp_path):
    for header in found(real_data, "[mq]*db/*.hea")[::3]:
        np.savetxt(tmp_path / "counts.txt", 1024 + 200 * next(iter(read(header)[1].values()))[:20_000:2], "%d")
        with pytest.raises(ReadError, match="looks like ECG"):
            read(tmp_path / "counts.txt")


def test_real_rr_does_not_pass_for_ecg(real_data, tmp_path):
    for path in found(real_data, "*/*.atr")[::4] + found(real_data, "holter/*.ecg")[::8]:
        np.savetxt(tmp_path / "rr.txt", np.diff(read(path)[1]["beats"][:4000]), "%.3f")
        with pytest.raises(ReadError, match="leave out --rate"):
            read(tmp_path / "rr.txt", rate_hz=250)


def test_the_edf_file_equals_edfio(real_data):
    path = real_data / "ecg-files" / "eegmat_Subject01_2.edf"
    (recording, values), expected = read(path), edfio.read_edf(path, lazy_load_data=False)
    assert (recording.format, recording.channels[-1], recording.duration_us) == ("EDF+", "ecg", 62e6)
    assert recording.start_us == expected.startdatetime.replace(tzinfo=UTC).timestamp() * 1e6
    for channel, signal in zip(recording.channels, expected.signals, strict=True):
        np.testing.assert_allclose(values[channel], signal.data, atol=1e-9)
    assert "Subject1" not in repr(replace(recording, files=()))


def test_the_matlab_file_equals_scipy(real_data):
    (recording, values), expected = read(real_data / "icp" / "ABPICP.mat"), loadmat(real_data / "icp" / "ABPICP.mat")
    assert rates_hz(recording) == {("abp", 125), ("icp", 125)}
    assert all(np.array_equal(values[name], expected[name][:, 0]) for name in ("abp", "icp"))


@pytest.mark.parametrize("names", [["TBI_example.hdf5"], ["TBI_example.artf", "TBI_example.hdf5"]])
def test_the_icm_file_equals_h5py_less_its_artefacts(real_data, names):
    recording, values = read(*(real_data / "icmplus" / name for name in names))
    groups = ElementTree.parse(real_data / "icmplus" / "TBI_example.artf").getroot()
    assert (recording.start_us, recording.duration_us) == (1629359804860000, 3600e6)
    for label, channel in (("icp", "icp"), ("art", "abp")):
        with h5py.File(real_data / "icmplus" / "TBI_example.hdf5") as file:
            expected = file["waves"][label][()]
        for artefact in groups.findall(f"*[@Name='{label}']/Artefact") if len(names) > 1 else ():
            edges = (datetime.strptime(f"{artefact.get(key)}Z", "%d/%m/%Y %X.%f%z") for key in ("StartTime", "EndTime"))
            expected[slice(*(round(100 * edge.timestamp() - 162935980486) for edge in edges))] = np.nan
        assert np.array_equal(values[channel], expected, equal_nan=True)


def test_the_events_file_gives_its_four_events(real_data):
    at_us = datetime(2020, 1, 25, 9, tzinfo=UTC).timestamp() * 1e6
    assert read_marks(real_data / "icmplus" / "events.xml", ReadOptions(timezone="Europe/Paris")) == [
        EventMark(at_us, at_us + 1200e6, "Infusion"),
        *(EventMark(at_us + 300e6 * number, None, "Movement") for number in (1, 2, 3)),
    ]
