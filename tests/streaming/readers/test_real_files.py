"""Every real file against an independent reading: the wfdb package, or plain numpy."""

import numpy as np
import pytest
import wfdb

from neurobeat_streaming.readers import ReadError
from tests.streaming.readers.reading import read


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


# The wfdb package takes over half a second for a day of beats, so three records stand for that folder.
@pytest.mark.parametrize("pattern", ["*/*.atr", "holter/*01.ecg", "holter/chf229.ecg"])
def test_annotations_equal_the_wfdb_package(real_data, pattern):
    for path in found(real_data, pattern):
        marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        expected_s = np.unique(marks.sample[np.isin(marks.symbol, list("NLRBAaJSVrFejnE/fQ?"))]) / marks.fs
        np.testing.assert_allclose(read(path)[1]["beats"], expected_s, atol=1e-6, rtol=0)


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


def test_no_first_lead_passes_for_rr_when_it_sits_in_their_range(real_data, tmp_path):
    for header in found(real_data, "[mq]*db/*.hea"):
        np.savetxt(tmp_path / "counts.txt", 1024 + 200 * next(iter(read(header)[1].values()))[:20_000:2], "%d")
        with pytest.raises(ReadError, match="looks like ECG"):
            read(tmp_path / "counts.txt")


def test_no_real_rr_passes_for_ecg(real_data, tmp_path):
    for path in found(real_data, "*/*.atr")[::2] + found(real_data, "holter/*.ecg")[::2]:
        np.savetxt(tmp_path / "rr.txt", np.diff(read(path)[1]["beats"][:4000]), "%.3f")
        with pytest.raises(ReadError, match="leave out --rate"):
            read(tmp_path / "rr.txt", rate_hz=250)


@pytest.mark.parametrize(
    ("pattern", "words"), [("*/*.edf", "EDF"), ("*/*.hdf5", "HDF5"), ("icp/*.mat", "MATLAB"), ("hl7/*", "HL7")]
)
def test_other_formats_are_refused_by_name(real_data, pattern, words):
    for path in found(real_data, pattern):
        with pytest.raises(ReadError, match=f"{words} .*not read yet"):
            read(path)
