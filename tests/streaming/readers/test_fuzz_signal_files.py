"""A damaged export gives data or a ReadError: never another exception, a warning, a hang or a crash."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.readers import ReadError, ReadOptions
from neurobeat_streaming.readers.tail import peek_start_us, read_new
from tests.streaming.readers.exports import (
    AUTUMN_S,
    BERLIN,
    ramp,
    serial,
    spelled,
    table,
    wall_s,
    write_edf,
    write_hdf5,
)
from tests.streaming.readers.reading import read
from tests.streaming.readers.test_fuzz import TOKENS
from tests.streaming.readers.test_matlab import SAVERS

TIMES_S = wall_s(AUTUMN_S + np.arange(-20, 20) / 4)
NAMES = ["serial", "dated", "trend", "clock", "bare", "edf", "hdf5", "parquet", "xml", *SAVERS]
OPTIONS = st.sampled_from([{"timezone": BERLIN}, {"timezone": BERLIN, "rate_hz": 250}, {}])
WORDS = st.sampled_from([*TOKENS, b"\xff" * 8, b"\0" * 8, b"\xff\xff\xff\x7f", b"99999999", b"-1", b"0001", b"9999"])
# An edit keeps the file's length, or else cuts or inserts.
EDITS = st.lists(
    st.tuples(st.integers(0, 1 << 20), st.sampled_from([None, None, 0, 5, 1 << 20]), WORDS | st.binary(max_size=8)),
    min_size=1,
    max_size=4,
)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, slow = tmp_path_factory.mktemp("originals"), np.where(np.arange(40) % 4, np.nan, 70)
    texts = {
        "serial": table("DateTime,icp[mmHg],hr", serial(TIMES_S), ramp(40), slow),
        "dated": table("Date,Time,icp,note", spelled(TIMES_S, "%d/%m/%Y,%X"), ramp(40), ["ok"] * 40),
        "trend": table("DateTime,ICP,Prx", serial(AUTUMN_S - 9e3 + 60 * np.arange(12), 5), ramp(12), ramp(12)),
        "clock": table("time,abp", spelled(86_399 + np.arange(20) / 8, "%X.%f"), ramp(20)),
        "bare": table("t,icp,abp", np.arange(20) / 50, ramp(20), ramp(20)),
        "xml": '<ICMEvents><Event Name="a" StartTime="25/10/2026 02:10:00" EndTime="25/10/2026 03:00:00"/></ICMEvents>',
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    write_edf(folder / "edf", seconds=2)
    signals = {"waves/icp": (ramp(40), [(TIMES_S[0], 20, 4), (TIMES_S[20], 20, 4)], [(TIMES_S[3], 32768)])}
    summaries = {"datetime": TIMES_S / 86_400 + 25_569, "PRx": ramp(40)}
    write_hdf5(folder / "hdf5", signals, summaries=summaries, events=[("Turn", TIMES_S[0], 1)])
    pd.DataFrame({"time": pd.to_datetime(TIMES_S, unit="s"), "icp": ramp(40)}).to_parquet(folder / "parquet")
    for version, save in SAVERS.items():
        save(
            folder / version,
            {"icp": ramp(40), "fs": 50.0, "units": "mmHg"} | ({"t": np.arange(40) / 50} if version == "6" else {}),
        )
    for name in NAMES:
        assert read(folder / name, *[folder / "hdf5"] * (name == "xml"), timezone=BERLIN)[1]
    return folder


def try_to_read(path, options, *beside):
    with suppress(ReadError):
        assert read(path, *beside, **options)[0].channels
    with suppress(ReadError):
        list(read_new(path, ReadOptions(**options), None, is_settled=True))
    peek_start_us(path, ReadOptions(**options))


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=25)
@given(edits=EDITS, options=OPTIONS)
def test_a_damaged_file_gives_data_or_our_error(originals, name, edits, options):
    content = (originals / name).read_bytes()
    for place, length, token in edits:
        place = place * 7919 % (len(content) + 1)
        content = content[:place] + token + content[place + (len(token) if length is None else length) :]
    (originals / "damaged").write_bytes(content)
    try_to_read(originals / "damaged", options, *[originals / "edf"] * (name == "xml"))


@settings(max_examples=60)
@given(
    start=st.sampled_from(
        [b"DateTime,icp\n", b"time;ecg;abp\n1;2;3\n", b"<ICMEvents>", b"PAR1", b"MATLAB 5", b"\x89HDF\r\n"]
    ),
    rest=st.binary() | st.lists(WORDS, max_size=30).map(b"".join),
    repeats=st.sampled_from([1, 50]),
    options=OPTIONS,
)
def test_any_bytes_after_a_signature_give_data_or_our_error(originals, start, rest, repeats, options):
    (originals / "any").write_bytes(start + rest * repeats)
    try_to_read(originals / "any", options)


@settings(max_examples=50)
@given(
    steps_s=st.lists(
        st.tuples(st.sampled_from([0, 0.004, 0.01, 0.3, 1, 10, 60, 4000, -0.02, -3]), st.integers(1, 30)),
        min_size=1,
        max_size=8,
    ),
    decimals=st.sampled_from([4, 5, 6, 10]),
)
def test_any_times_give_each_row_once_or_say_that_it_was_left_out(originals, steps_s, decimals):
    times_s = AUTUMN_S + np.cumsum(np.repeat(*zip(*steps_s, strict=True)))
    (originals / "any").write_text(table("DateTime,icp", serial(times_s, decimals), np.arange(len(times_s))))
    with suppress(ReadError):
        recording, values = read(originals / "any")
        assert np.all(np.diff(np.sort(values["icp"])) > 0)
        assert len(values["icp"]) == len(times_s) or any("Left out" in note for note in recording.notes)
