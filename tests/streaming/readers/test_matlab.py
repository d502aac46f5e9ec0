import struct
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from neurobeat_streaming.readers import ReadError
from tests.streaming.readers.exports import AUTUMN_S, BERLIN, PATIENT, ramp, wall_s
from tests.streaming.readers.reading import assert_timed, has_note, rates_hz, read

ICP, ABP = ramp(500), ramp(500) + 80


def save_73(path, variables, group=None):
    """As MATLAB's -v7.3 does: HDF5 after a 512-byte header, with arrays transposed."""
    if group is None:
        with h5py.File(path, "w", userblock_size=512) as file:
            save_73(path, variables, file)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return
    for name, value in variables.items():
        if isinstance(value, dict):
            save_73(path, value, group.create_group(name))
        elif isinstance(value, str):
            group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")).attrs["MATLAB_class"] = (
                np.bytes_("char")
            )
        elif np.asarray(value).dtype == object:
            save_73(path, {text: text for text in value}, cells := group.file.require_group("#refs#"))
            references = np.array([[cells[text].ref] for text in value], h5py.ref_dtype)
            group.create_dataset(name, data=references).attrs["MATLAB_class"] = np.bytes_("cell")
        else:
            group.create_dataset(name, data=np.atleast_2d(value).T).attrs["MATLAB_class"] = np.bytes_("double")


SAVERS = {
    "4": lambda path, variables: savemat(path, variables, appendmat=False, format="4"),
    "6": lambda path, variables: savemat(path, variables, appendmat=False, oned_as="column"),
    "7": lambda path, variables: savemat(path, variables, appendmat=False, do_compression=True),
    "7.3": save_73,
}
WORKSPACES = {
    "vectors": {"icp": ICP, "ABP": ABP, "Fs": 125.0, "name": PATIENT, "peaks": np.arange(30.0)},
    "times": {"t": np.arange(500) / 125, "icp": ICP, "art": ABP},
    "struct": {"rec": {"icp": {"data": ICP, "fs": 125}, "abp": {"data": ABP, "fs": 125}}},
    "matrix": {"data": np.c_[ICP, ABP], "labels": np.array(["ICP", "ABP"], object), "isi": 8, "isi_units": "ms"},
}
CASES = [(v, w) for v in SAVERS for w in WORKSPACES if v != "4" or w in ("vectors", "times")]


@pytest.mark.parametrize(("version", "workspace"), CASES)
def test_every_version_and_layout_gives_the_same_signals(tmp_path, version, workspace):
    SAVERS[version](tmp_path / "upload", WORKSPACES[workspace])
    recording, values = read(tmp_path / "upload")
    assert rates_hz(recording) == {("icp", 125), ("abp", 125)}
    assert np.array_equal([values["icp"], values["abp"]], [ICP, ABP])
    assert "Quill" not in repr(recording)


def test_a_bare_matrix_needs_its_rate_and_names(tmp_path):
    savemat(path := tmp_path / "f.mat", {"val": np.array([ICP, ABP])})
    with pytest.raises(ReadError, match="--channel 'val 1'"):
        read(path)
    with pytest.raises(ReadError, match="--rate"):
        read(path, channels={"val 2": "abp"})
    assert np.array_equal(read(path, channels={"val 2": "abp"}, rate_hz=50)[1]["abp"], ABP)


def test_each_signal_may_have_its_own_rate(tmp_path):
    savemat(tmp_path / "f.mat", {"ecg": ramp(1000), "fs_ecg": 250, "icp": ICP, "fs": 125, "extra": ICP[:50]})
    recording, _ = read(tmp_path / "f.mat")
    assert rates_hz(recording) == {("ecg", 250), ("icp", 125)}
    assert has_note(recording, "'extra'")


def test_date_numbers_give_a_clock_and_pass_a_clock_change(tmp_path):
    true_s = AUTUMN_S + np.arange(-250, 250) / 50
    savemat(tmp_path / "f.mat", {"time": wall_s(true_s) / 86_400 + 719_529, "icp": ICP})
    assert_timed(read(tmp_path / "f.mat", timezone=BERLIN)[0], "icp", true_s)


def test_rr_intervals_become_beats(tmp_path):
    savemat(tmp_path / "f.mat", {"RR": [800, 790, 810]})
    assert read(tmp_path / "f.mat")[1]["beats"].tolist() == [0, 0.8, 1.59, 2.4]


def test_a_compression_bomb_is_refused(tmp_path):
    savemat(path := tmp_path / "f.mat", {"icp": ICP})
    packed = zlib.compress(struct.pack("<II", 14, 1 << 29) + bytes(1 << 20))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(ReadError, match="claims 537 MB"):
        read(path)
