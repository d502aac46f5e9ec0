"""Any bytes give data or a ReadError: never another exception, a warning or a hang."""

from contextlib import suppress

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.readers import ReadError
from tests.streaming.readers.reading import read

TOKENS = [
    *(
        b"",
        b"0",
        b"1",
        b"-",
        b"812",
        b"0.8",
        b"9" * 18,
        b"1e300",
        b"1e-300",
        b"e99",
        b"nan",
        b"inf",
        b"\0",
        b"\xff\xfe",
    ),
    *(bytes([mark]) for mark in b"\n\r\t ,;.:\"'#/x+(~|"),
    *(b"rr", b"ecg", b"time", b"(ms)", b"08:00:01", b"2026-01-05T", b"\x00\xec", b"\x05\xfc", b"\xe2\x80\xa8"),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 400), st.sampled_from([0, 1, 3, 999]), st.sampled_from(TOKENS) | st.binary(max_size=4)),
    min_size=1,
    max_size=4,
)
RATES = st.sampled_from([None, 250, 1e-300])


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    stored = np.random.default_rng(0).integers(-99, 99, (60, 1))
    wfdb.wrsamp("f", 250, ["mV"], ["II"], d_signal=stored, fmt=["516"], adc_gain=[9], baseline=[0], write_dir=folder)
    wfdb.wrann(
        "r",
        "atr",
        np.array([9, 200, 300, 400, 600, 3000]),
        list("NN+NNV"),
        aux_note=["", "", "(N", "", "", ""],
        write_dir=folder,
    )
    (folder / "r.dat").write_bytes(stored.tobytes())
    rr_s = [0.8 + 0.01 * (beat * 7 % 5) for beat in range(12)]
    texts = {
        "r.hea": "r 2 250 90 08:00:00 05/01/2026\n"
        "r.dat 212x2:1+3 200(4)/mV 12 0 0 0 0 II\nr.dat 212 9/mmHg 12 0 0 0 0 ICP",
        "m.hea": "m/3 2 250\nr 90\n~ 500\nf 60\n",
        "rr.txt": "".join(f"{value * 1000:.0f}\n" for value in rr_s),
        "times.txt": "time\n" + "".join(f"{value:.2f},N\n" for value in np.cumsum(rr_s)),
        "both.txt": "t;rr\n" + "".join(f"{0.82 * beat:.2f};{value:.2f}\n" for beat, value in enumerate(rr_s)),
        "dated.txt": "".join(f"2026-01-05 08:00:{0.82 * beat:05.2f},{value:.2f}\n" for beat, value in enumerate(rr_s)),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize("name", ["r.hea", "m.hea", "f.dat", "r.atr", "rr.txt", "times.txt", "both.txt", "dated.txt"])
@settings(max_examples=40)
@given(edits=EDITS, rate_hz=RATES)
def test_a_damaged_file_gives_data_or_our_error(originals, name, edits, rate_hz):
    path = originals / name
    assert read(path)[1]
    damaged = original = path.read_bytes()
    for place, length, token in edits:
        place %= len(damaged) + 1
        damaged = damaged[:place] + token + damaged[place + length :]
    path.write_bytes(damaged)
    try:
        with suppress(ReadError):
            assert read(path, rate_hz=rate_hz)[0].channels
    finally:
        path.write_bytes(original)


@settings(max_examples=150)
@given(
    content=st.binary() | st.lists(st.sampled_from(TOKENS), max_size=30).map(b"".join),
    repeats=st.sampled_from([1, 2, 200]),
    name=st.sampled_from(["any.hea", "any.txt", "r.qrs"]),
    rate_hz=RATES,
)
def test_any_bytes_give_data_or_our_error(originals, content, repeats, name, rate_hz):
    (originals / name).write_bytes(content * repeats)
    with suppress(ReadError):
        assert read(originals / name, rate_hz=rate_hz)[0].channels
