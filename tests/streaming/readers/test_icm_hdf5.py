"""ICM+ HDF5 in the layout of a version 9.1 export, and the XML beside it."""

import json
import os
import re
import zlib

import h5py
import numpy as np
import pytest

from neurobeat_streaming.readers import ReadError, isolation
from neurobeat_streaming.readers.source import EventMark
from tests.streaming.readers.exports import AUTUMN_S, BERLIN, PATIENT, SPRING_S, START_S, ramp, wall_s, write_hdf5
from tests.streaming.readers.reading import assert_timed, has_note, rates_hz, read, write_wfdb

ICP = ramp(3000)
WAVE = {"waves/icp": (ICP, [(START_S, 3000, 100)], [(START_S, 0)])}


def artefacts(*groups):
    span = '<Artefact StartTime="25/01/2026 08:00:{:06.3f}" EndTime="25/01/2026 08:00:{:06.3f}"/>'
    body = "".join(f"<{tag}>{span.format(*times)}</{tag.split()[0]}>" for tag, *times in groups)
    return f'<?xml version="1.0" ?>\n<ICMArtefacts>{body}<Info UserID="{PATIENT}"/></ICMArtefacts>'


@pytest.mark.parametrize("in_attributes", [False, True])
def test_blocks_quality_and_invalid_samples(tmp_path, in_attributes):
    stored = np.where(np.arange(3000) == 7, -99999, ICP)
    quality = [(START_S, 0), (START_S + 1, 2 | 16384), (START_S + 2, 32768), (START_S + 3, 0), (START_S + 105, 262144)]
    signals = {"waves/icp": (stored, [(START_S, 2000, 100), (START_S + 100, 1000, 125)], quality)}
    recording, values = read(write_hdf5(tmp_path / "upload", signals, in_attributes=in_attributes))
    expected = ICP.copy()
    expected[np.r_[7, 200:300, 2625:3000]] = np.nan
    np.testing.assert_allclose(values["icp"], expected, atol=0.01)
    assert_timed(recording, "icp", START_S + np.append(np.arange(2000) / 100, 100 + np.arange(1000) / 125))


def test_numerics_summaries_and_events(tmp_path):
    summaries = {
        "datetime": (START_S + np.array([10, 20, 30])) / 86_400 + 25_569,
        "ICP": [1, 2, 3],
        "PRx": [-99999, 0.5, 1],
    }
    signals = WAVE | {f"numerics/{name}": (np.full(30, 70), [(START_S, 30, 1)], []) for name in ("HR", "ICP")}
    events = [("Infusion", START_S + 5, 20), ("Movement", START_S + 9, 0)]
    recording, values = read(write_hdf5(tmp_path / "f", signals, summaries=summaries, events=events))
    assert rates_hz(recording) == {("icp", 100), ("hr", 1), ("prx", 0.1)}
    assert np.array_equal(values["prx"], [np.nan, 0.5, 1], equal_nan=True)
    assert_timed(recording, "prx", START_S + np.array([0, 10, 20]))
    at_us = START_S * 1e6
    assert recording.marks == (
        EventMark(at_us + 5e6, at_us + 25e6, "Infusion"),
        EventMark(at_us + 9e6, None, "Movement"),
    )
    assert "Quill" not in repr(recording)


def test_every_object_of_the_real_layout_is_passed_or_read(real_data, tmp_path):
    layout = json.loads((real_data / "icmplus" / "hdf5-layout.json").read_text())
    with h5py.File(path := write_hdf5(tmp_path / "f", WAVE), "a") as file:
        file.attrs.update({key: np.array([text], h5py.string_dtype()) for key, text in layout["root_attrs"].items()})
        for name, one in layout["objects"].items():
            if one["kind"] == "dataset" and name not in file:
                fields = re.findall(r"\('([^']+)', '([^']+)'\)", one["dtype"])
                kind = [(key, h5py.string_dtype() if code == "O" else code) for key, code in fields]
                rows = [tuple(PATIENT if code == "O" else 2 for _, code in fields)] * 3 if fields else [PATIENT]
                file.create_dataset(
                    name, data=np.array(rows, kind or h5py.string_dtype()), compression=one["compression"]
                )
        file["summaries/minutes"]["datetime"] = (START_S + np.array([10, 20, 30])) / 86_400 + 25_569
    recording, values = read(path)
    assert recording.channels[:4] == ("icp", "amp", "hr", "rap")
    assert values["amp"].tolist() == [2, 2, 2]
    assert "Quill" not in repr(recording)


@pytest.mark.parametrize("change_s", [SPRING_S, AUTUMN_S])
def test_blocks_quality_summaries_and_events_pass_a_clock_change(tmp_path, change_s):
    starts_s, ends_s = change_s + np.array([-1500, -500, 500]), change_s + np.arange(-1490, 1510, 10)
    quality = list(zip(wall_s(change_s + np.array([-1500, -100, 100])), (0, 32768, 0), strict=True))
    signals = {"waves/icp": (ICP, [(at_s, 1000, 1) for at_s in wall_s(starts_s)], quality)}
    summaries = {"datetime": wall_s(ends_s) / 86_400 + 25_569, "PRx": np.zeros(300)}
    events = [("Turn", at_s, 0) for at_s in wall_s(starts_s)]
    recording, values = read(write_hdf5(tmp_path / "f", signals, summaries=summaries, events=events), timezone=BERLIN)
    assert_timed(recording, "icp", change_s + np.arange(-1500, 1500))
    assert_timed(recording, "prx", ends_s - 10)
    assert np.flatnonzero(np.isnan(values["icp"])).tolist() == list(range(1400, 1600))
    assert [mark.start_us / 1e6 for mark in recording.marks] == starts_s.tolist()


def test_a_clock_change_with_no_zone_names_the_flag(tmp_path):
    blocks = [(at_s, 1500, 1) for at_s in wall_s(AUTUMN_S + np.array([-1500, 0]))]
    with pytest.raises(ReadError, match="--timezone"):
        read(write_hdf5(tmp_path / "f", {"waves/icp": (ICP, blocks, [])}))


def test_labels_and_units_can_be_mapped(tmp_path):
    path = write_hdf5(tmp_path / "f", {"waves/p2": WAVE["waves/icp"]})
    np.testing.assert_allclose(
        read(path, channels={"P2": "icp"}, units={"P2": "kPa"})[1]["icp"], ICP * 7.5006, atol=0.1
    )


def test_names_and_units_may_be_in_a_code_page_or_empty(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "f", WAVE | {"waves/ecg": WAVE["waves/icp"]}), "a") as file:
        file["waves/ecg"].attrs["units"] = np.array(["µV".encode("cp1252")], h5py.string_dtype("ascii"))
        file["waves/icp"].attrs["units"] = h5py.Empty("S1")
        for end in ("", ".index"):
            file.copy(f"waves/icp{end}", f"waves/Temp°{end}".encode("cp1252"))
    values = read(tmp_path / "f")[1]
    np.testing.assert_allclose([values["ecg"] * 1000, values["icp"], values["temp"]], [ICP] * 3, atol=0.01)


def test_samples_that_were_never_written_are_not_zeros(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "f", WAVE), "a") as file:
        del file["waves/icp"]
        file.create_dataset("waves/icp", (3000,), "f8", chunks=(500,))[:1000] = ICP[:1000]
    assert np.array_equal(read(tmp_path / "f")[1]["icp"], ICP[:1000])


@pytest.mark.parametrize(("later_s", "channels"), [(30, ("abp",)), (29, ("abp", "abp_2"))])
def test_abp_and_art_are_one_signal_if_they_take_turns(tmp_path, later_s, channels):
    signals = {"waves/art": WAVE["waves/icp"], "waves/abp": (ICP, [(START_S + later_s, 3000, 100)], [])}
    recording, values = read(write_hdf5(tmp_path / "f", signals))
    assert (recording.channels, sum(map(len, values.values()))) == (channels, 6000)


def plug_in(file, _):
    file.create_dataset("waves/abp", (9,), "f4", compression=32001, allow_unknown_filter=True)


def virtual(file, other):
    layout = h5py.VirtualLayout((3000,), "f4")
    layout[:] = h5py.VirtualSource(other, "waves/icp", (3000,))
    file.create_virtual_dataset("waves/abp", layout)


def packed_zeros(file, _):
    dataset = file.create_dataset("waves/abp", (1 << 26,), "f4", chunks=(1 << 20,), compression="gzip")
    for start in range(0, 1 << 26, 1 << 20):
        dataset.id.write_direct_chunk((start,), ZEROS)


ZEROS = zlib.compress(bytes(1 << 22))
HOSTILE = {
    "link": (lambda file, other: file.__setitem__("waves/abp", h5py.ExternalLink(other, "waves/icp")), "other files"),
    "linked group": (
        lambda file, other: file.__setitem__("numerics", h5py.ExternalLink(other, "waves")),
        "other files",
    ),
    "storage": (
        lambda file, other: file.create_dataset("waves/abp", (9,), "f4", external=[(other, 0, 36)]),
        "other files",
    ),
    "plug-in": (plug_in, "Save it with gzip"),
    "virtual": (virtual, "other files"),
    "absurd size": (lambda file, _: file.create_dataset("waves/abp", (10**13,), "f4", chunks=(9,)), "claims"),
    "bomb": (packed_zeros, "claims"),
    "index": (lambda file, _: file["waves/icp.index"].__setitem__("starttime", 2**63), "index .* is damaged"),
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_a_file_that_reaches_outside_or_claims_too_much_is_refused(tmp_path, kind):
    change, words = HOSTILE[kind]
    with h5py.File(write_hdf5(tmp_path / "f", WAVE), "a") as file:
        change(file, str(write_hdf5(tmp_path / "other", WAVE)))
    with pytest.raises(ReadError, match=words):
        read(tmp_path / "f")


def test_a_library_that_crashes_or_loops_gives_our_error_and_the_next_file_is_read(tmp_path, monkeypatch):
    (tmp_path / "faults.py").write_text("import os\ndef crash(_): os.abort()\ndef loop(_):\n    while True: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    faults, path = __import__("faults"), write_hdf5(tmp_path / "f", WAVE)
    isolation._child.stop()
    for fault in (faults.crash, faults.loop):
        with monkeypatch.context() as patch, pytest.raises(ReadError, match="damaged"):  # noqa: PT012
            patch.setattr(isolation, "_MIN_CPU_TIMEOUT_S", 0.2)
            isolation.run_isolated(fault, path)
    assert read(path)[0].channels == ("icp",)


def test_artefacts_blank_their_own_signal_or_all(tmp_path, saved):
    path = write_hdf5(tmp_path / "f", WAVE | {"waves/art": WAVE["waves/icp"]})
    groups = ("Global", 1, 2), ('SignalGroup Name="ART"', 1.5, 4.25), ('SignalGroup Name="cvp"', 5, 6)
    recording, values = read(path, saved(artefacts(*groups).encode("utf-16")))
    assert np.flatnonzero(np.isnan(values["icp"])).tolist() == list(range(100, 200))
    assert np.flatnonzero(np.isnan(values["abp"])).tolist() == list(range(100, 425))
    assert has_note(recording, "1 artefact of 'cvp'")


def test_events_are_day_first_and_pass_a_clock_change(tmp_path, saved):
    times = ("25/10/2026 02:50:00", "25/10/2026 02:10:00", "01/11/2026")
    events = "".join(f'<Event Name="Turn" StartTime="{time}"><Comment>{PATIENT}</Comment></Event>' for time in times)
    recording, _ = read(
        write_hdf5(tmp_path / "f", WAVE), saved(f"<ICMEvents><Events>{events}</Events></ICMEvents>"), timezone=BERLIN
    )
    assert [mark.start_us / 1e6 - AUTUMN_S for mark in recording.marks] == [-600, 600, 7 * 86_400 - 7200]
    assert has_note(recording, "Outside the recording: 3 events")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]><ICMEvents>&d;</ICMEvents>', "entities"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b SYSTEM "f">]><ICMEvents>&b;</ICMEvents>', "entities"),
        (artefacts(("Global", 1, 2))[:-9], "not whole XML"),
        (artefacts(("Global", 1, 2)).replace("25/01", "25/25"), "Artefact 1 has no StartTime"),
        ("<html><body/></html>", r"not ICM\+"),
    ],
    ids=lambda value: value[:12],
)
def test_doubtful_xml_is_refused(tmp_path, saved, text, words):
    with pytest.raises(ReadError, match=words):
        read(write_hdf5(tmp_path / "f", WAVE), saved(text))


def test_marks_need_a_recording_with_a_clock(tmp_path, saved):
    path = saved(artefacts(("Global", 1, 2)))
    with pytest.raises(ReadError, match="Name its recording"):
        read(path)
    with pytest.raises(ReadError, match="no clock"):
        read(path, write_wfdb(tmp_path, "r", [("10/mmHg", "ICP")]))
