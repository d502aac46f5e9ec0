"""HL7 messages, read from files."""

import re
from contextlib import suppress
from datetime import datetime
from zoneinfo import ZoneInfo

import hl7
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.readers import ReadError
from neurobeat_streaming.readers.hl7.message import Hl7Segment, TimestampResolver
from neurobeat_streaming.readers.hl7.mllp_frames import MAX_FRAME_BYTES, MllpDecoder
from tests.streaming.readers.exports import AUTUMN_S, BERLIN, SPRING_S, START_S, ramp
from tests.streaming.readers.reading import assert_timed, has_note, read
from tests.support.hl7 import (
    ART,
    ICP,
    ICP_MEAN,
    LEAD_II,
    MILLIVOLT,
    PATIENT,
    frame,
    hl7_timestamp,
    message,
    numeric,
    waveform,
)

REAL = ["mindray_bedside_capture.hl7", "mindray_egateway_VitalTemplate.txt", "mindray_egateway_WaveFormTemplate.txt"]
PLAIN = message(START_S, waveform(ICP, [140, 32767, 142, 143], 4, 0.1), numeric("8867-4^HR^LN", 72, "/min"))


@pytest.fixture
def capture(saved):
    return lambda *messages, **options: read(saved("".join(messages)), **options)


def means(recording, channel):
    monitor = BedMonitor()
    found = [mean for batch in recording.batches() for mean in monitor.push(batch).means] + monitor.finish().means
    return {round(mean.end_us / 1e6 - START_S): mean.value for mean in found if mean.channel == channel}


def blocks(values, lengths, starts_s, ends_s):
    pieces = np.split(values, np.cumsum(lengths))
    for piece, start_s, end_s in zip(pieces, starts_s, ends_s, strict=False):
        yield message(START_S + start_s, waveform(LEAD_II, piece, 500, unit=MILLIVOLT), end=START_S + end_s)


@pytest.mark.parametrize("name", REAL)
def test_every_real_value_is_as_the_hl7_library_reads_it(real_data, name):
    path = real_data / "hl7" / name
    parsed = hl7.parse(hl7.split_file(path.read_text().replace("\n", "\r"))[-1])
    rows, expected = [[str(field) for field in row] for row in parsed.segments("OBX")], {}
    for index, row in enumerate(rows):
        if row[2] == "NA":
            rate, scale, invalid = (float(attribute[5]) for attribute in rows[index + 1 : index + 4])
            stored = np.array(row[5].split("^"), float)
            expected.setdefault(row[4], (np.where(stored == invalid, np.nan, stored * scale), rate))
        elif row[2] == "NM" and row[4].count(".") == 3:
            expected.setdefault(row[4], ([float(row[5])], 1))
    recording, values = read(path, channels={place: f"x{place.replace('.', '_')}" for place in expected})
    rates = {chunk.channel: chunk.rate_hz for batch in recording.batches() for chunk in batch}
    assert len(values) == len(expected) > 1
    for place, (wanted, rate) in expected.items():
        np.testing.assert_array_equal(values[f"x{place.replace('.', '_')}"], wanted)
        assert rates[f"x{place.replace('.', '_')}"] == rate


def test_real_files_give_our_channels(real_data):
    (bedside, leads), (vitals, numerics), (_, waves) = (read(real_data / "hl7" / name) for name in REAL)
    assert bedside.start_us == datetime.fromisoformat("2026-01-24T13:15:39+08:00").timestamp() * 1e6
    assert {name: len(values) for name, values in leads.items()} == {"ecg_i": 500, "pleth": 58}
    wanted = {"abp": 93, "abp_sys": 120, "abp_dia": 80, "hr": 87, "etco2": 38, "spo2": 97, "cvp": 9}
    assert {name: values.item() for name, values in numerics.items()} == wanted
    assert not vitals.has_clock
    assert has_note(vitals, "DEMO")
    assert has_note(vitals, "unknown measures")
    assert len([name for name in waves if name.startswith("ecg_")]) == 12
    assert waves["abp"][0] == pytest.approx(85.5)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\r", "\n").encode(),
        PLAIN.replace("\r", "\r\n\r\n").encode("utf-16"),
        PLAIN.encode("utf-8-sig").rstrip(),
        frame(PLAIN) + frame(PLAIN),
        frame(PLAIN.rstrip()) + frame(PLAIN.rstrip()),
        f"Capture of São João\nFHS|^~\\&\n{PLAIN}".encode("cp1252"),
        PLAIN.replace("000+0000", ".0000+0000").encode(),
        PLAIN.replace("20260125080000000+0000", "202601251330+0530").encode(),
        PLAIN.replace(
            "MDC_ATTR_SAMP_RATE^MDC|1.1.1.153608.1|4|264640^MDC_DIM_HZ",
            "MDC_ATTR_TIME_PD_SAMP^MDC|1.1.1.153608.1|250|264338",
        ).encode(),
        PLAIN.replace("|0.1|", "|0,1|").replace("^32767^", "^^").encode(),
        PLAIN.replace("32767", "-1").encode(),
        PLAIN.replace("|", "#").encode(),
        (PLAIN + message(START_S + 1, waveform(ICP, [1, 2, 3, 4], 4, 0.125))[:-130]).encode(),
    ],
    ids=lambda _: "",
)
def test_other_spellings_give_the_same(saved, content):
    recording, values = read(saved(content))
    assert recording.start_us == START_S * 1e6
    np.testing.assert_allclose(values["icp"], [14, np.nan, 14.2, 14.3])
    assert values["hr"].tolist() == [72]


@pytest.mark.parametrize(
    ("row", "options", "expected"),
    [
        (numeric("60956-0^Intracranial pressure^LN", 14, "mm[Hg]^^UCUM"), {}, {"icp": 14}),
        (numeric("8478-0^Mean blood pressure^LN", 90), {}, {"abp": 90}),
        (numeric("153604", "^70"), {}, {"cpp": 70}),
        (numeric("0^MDC_PRESS_INTRA_CRAN_MEAN^MDC", 2, "265987^MDC_DIM_KILO_PASCAL^MDC"), {}, {"icp": 15.001234}),
        (numeric("0002-580b^ICPm^MDIL", 20, "cm[H2O]"), {}, {"icp": 14.71118}),
        (numeric("147842^HR^MDC", 61, "{beat}/min"), {}, {"hr": 61}),
        (numeric("153609^ICP^MDC", 25), {"channels": {"ICP": "icp"}}, {"icp_sys": 25}),
        (numeric("150034^ART^MDC", 60), {}, {"abp_dia": 60}),
        (numeric("150023^MAP^MDC", 90), {}, {}),
        (numeric("8478-0^NIBP mean^LN", 90), {}, {}),
        (numeric("8480-6^ART^LN", 120), {}, {}),
        (numeric("ART^ART^L", 120, place="SYS"), {}, {}),
        (numeric("77^P2^L", 2, ""), {"channels": {"p2": "ICP"}, "units": {"P2": "kPa"}}, {"icp": 15.001234}),
        (numeric(ICP_MEAN, 14), {"channels": {"153611": ""}}, {}),
        (numeric("151708", 5, "%"), {}, {}),
        (numeric("151708", "zeroing"), {}, {}),
        (numeric(ICP_MEAN, 14, status="X"), {}, {"icp": np.nan}),
        (numeric(ICP_MEAN, "---"), {}, {"icp": np.nan}),
    ],
)
def test_codes_names_and_units(capture, row, options, expected):
    _, values = capture(message(START_S, row, numeric("150456", 97, "%", place="2")), **options)
    assert {name: one.item() for name, one in values.items()} == pytest.approx(expected | {"spo2": 97}, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (message(START_S, numeric(ICP_MEAN, PATIENT)), "Segment 5, OBX-5: this is no number"),
        (message(START_S, waveform(ICP, [1, PATIENT], 2)), "a sample is no number"),
        (message(START_S, waveform(ICP, [1, "inf"], 2)), "must lie within"),
        (message(START_S, waveform(ICP, [1], 0)), "above 0"),
        (message(START_S, waveform(ICP, [1], 2).split("\r")[0]), "has no rate"),
        (message(START_S, *waveform(ICP, [1], 2).split("\r")[:2]), "has no scale"),
        (message(START_S, waveform(LEAD_II, [1], 50, unit=MILLIVOLT)), "cannot be sampled at 50 Hz"),
        (message(START_S, numeric(ICP_MEAN, 1, "psi")), "is not a unit of icp"),
        (message("20260230080000", numeric(ICP_MEAN, 1)), "OBR-7: this is no time"),
        (message("", numeric(ICP_MEAN, 1)), "has no time"),
        (message(START_S, kind="ADT^A01"), "no ORU"),
        (PLAIN + PLAIN.replace("ICU^^4", "ICU^^5"), "several beds"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named_without_quoting_the_message(capture, text, words):
    with pytest.raises(ReadError, match=re.escape(words)) as caught:
        capture(text)
    assert PATIENT not in str(caught.value)


@pytest.mark.parametrize("change_s", [SPRING_S, AUTUMN_S])
def test_local_times_pass_a_clock_change(capture, change_s):
    times_s = change_s - 4000 + 10 * np.arange(800)
    rows = [numeric(ICP_MEAN, value) for value in ramp(800)]
    texts = [
        message(hl7_timestamp(time_s, ZoneInfo(BERLIN), ""), row) for time_s, row in zip(times_s, rows, strict=True)
    ]
    recording, values = capture(*texts, timezone=BERLIN)
    assert_timed(recording, "icp", [times_s[0], times_s[0] + 1, *times_s[1:]])
    np.testing.assert_array_equal(values["icp"][1:], ramp(800))


@pytest.mark.parametrize("time_s", [AUTUMN_S - 1800, AUTUMN_S + 1800])
def test_a_live_feed_that_starts_in_the_repeated_hour_goes_by_our_clock(time_s):
    clock = TimestampResolver(ZoneInfo(BERLIN), now_us=round(time_s + 2) * 10**6)
    assert clock.read(Hl7Segment(1, ["OBR", "20261025023000"]), 1) == time_s * 1e6


def test_the_headers_offset_holds_for_times_with_none(capture):
    recording, _ = capture(message("20260125160000", numeric(ICP_MEAN, 9), sent="20260125160001+0800"), timezone=BERLIN)
    assert recording.start_us == START_S * 1e6


@pytest.mark.parametrize("kind", ["jitter", "shared jitter", "drift", "carried over"])
def test_uneven_blocks_lose_and_add_no_sample(capture, kind):
    seconds, lengths, jitter_s = np.arange(61.0), [500] * 60, np.random.default_rng(0).uniform(-0.04, 0.04, 61)
    starts_s, ends_s = {
        "jitter": (seconds + jitter_s, seconds + jitter_s + 1),
        "shared jitter": (seconds + jitter_s, (seconds + jitter_s)[1:]),
        "drift": (seconds * 1.0005, seconds[1:] * 1.0005),
        "carried over": (seconds, seconds[1:]),
    }[kind]
    lengths = [497, 503, 502, 498] * 15 if kind == "carried over" else lengths
    texts = list(blocks(stored := np.arange(30_000), lengths, starts_s[:60], ends_s))
    _, values = capture(*texts[:30], texts[29], texts[5], *texts[30:])
    np.testing.assert_array_equal(values["ecg_ii"], stored)


def test_samples_that_never_come_leave_their_place_empty(capture):
    starts_s = np.array([0, 1, 2, 4])
    _, values = capture(*blocks(np.arange(1994), [497, 497, 500, 500], starts_s, starts_s + 1))
    assert np.flatnonzero(np.isnan(values["ecg_ii"])).tolist() == [497, 498, 499, 997, 998, 999, *range(1500, 2000)]


@pytest.mark.parametrize("period_s", [1, 2, 5, 10, 30, 60])
def test_numerics_hold_for_their_period_from_the_first(capture, period_s):
    times_s = range(0, 240, period_s)
    recording, _ = capture(*(message(START_S + time_s, numeric(ICP_MEAN, 10 + time_s // 60)) for time_s in times_s))
    assert means(recording, "icp") == {end_s: 10 + (end_s - 1) // 60 for end_s in range(10, 241, 10)}


def test_a_lost_numeric_is_a_gap_and_jitter_is_none(capture):
    times_s = [0, 10, 20.4, 29.7, 50, 60.3, 70]
    recording, _ = capture(*(message(START_S + time_s, numeric(ICP_MEAN, 12)) for time_s in times_s))
    assert list(means(recording, "icp")) == [10, 20, 30, 40, 60, 70, 80]


def test_a_numeric_mean_gives_way_to_its_waveform_and_takes_over_when_that_ends(capture):
    texts = []
    for second in range(120):
        pulse = np.rint(1500 + 200 * np.sin(np.arange(50) / 50 * 2 * np.pi)).astype(int)
        texts += [message(START_S + second, waveform(ICP, pulse, 50, 0.01))] if second < 40 else []
        texts.append(message(START_S + second + 1, numeric(ICP_MEAN, 19)))
    found = means(capture(*texts)[0], "icp")
    assert [found[end_s] for end_s in (10, 40, 80, 120)] == [15, 15, 19, 19]


def test_a_second_sensor_never_mixes_with_the_first(capture):
    first, second = waveform(ART, [90] * 4, 4), waveform("150036^MDC_PRESS_BLD_ART_ABP^MDC", [50] * 4, 4)
    recording, values = capture(message(START_S, first, second), message(START_S + 1, second, first))
    assert values["abp"].tolist() == [90] * 8
    assert has_note(recording, "another sensor gives abp")


@given(st.lists(st.binary().map(lambda data: re.sub(b"[\x0b\x1c]", b"", data))), st.lists(st.integers(0, 200)))
def test_frames_survive_any_cut(contents, cuts):
    stream, deframer, edges = b"".join(b"\x0b%b\x1c\r" % one for one in contents), MllpDecoder(), sorted(cuts)
    pieces = [stream[first:stop] for first, stop in zip([0, *edges], [*edges, None], strict=True)]
    assert [one.content for piece in pieces for one in deframer.push(piece)] == contents


def test_an_endless_frame_is_not_kept_whole():
    long, short = MllpDecoder().push(b"\x0b" + bytes(2 * MAX_FRAME_BYTES) + b"\x1c\r\x0bMSH\x1c\r")
    assert (long.is_too_long, len(long.content)) == (True, MAX_FRAME_BYTES + 1)
    assert (short.is_too_long, short.content) == (False, b"MSH")


TOKENS = [*"|^~\\&\r\n\x0b\x1c\0.-+09 ", "", "MSH|^~\\&", "OBX|", "NA", "1e99", "1e-99", "nan", "9" * 30, "{{.X}}", "٣"]
EDITS = st.lists(st.tuples(st.integers(0, 1100), st.sampled_from([0, 1, 4, 30]), st.sampled_from(TOKENS)), max_size=5)


def edited(text, edits):
    for at, length, token in edits:
        text = text[: at + 8] + token + text[at + 8 + length :]
    return text


@given(st.lists(st.lists(st.sampled_from([b"\x0b", b"\x1c", b"\r", b"MSH", b"\xff"])).map(b"".join)))
def test_any_bytes_give_the_same_frames_however_they_are_cut(pieces):
    deframer, expected = MllpDecoder(), re.findall(b"\x0b([^\x0b\x1c]*)\x1c", b"".join(pieces))
    assert [one.content for piece in pieces for one in deframer.push(piece)] == expected


@settings(max_examples=400)
@given(EDITS, st.binary(max_size=8))
def test_any_bytes_give_data_or_our_own_error(tmp_path_factory, edits, tail):
    text = edited(PLAIN + PLAIN.replace("080000", "080001"), edits)
    (path := tmp_path_factory.getbasetemp() / "edited.hl7").write_bytes(text.encode() + tail)
    with suppress(ReadError):
        _, values = read(path)
        assert not any(np.isinf(one).any() for one in values.values())
