"""RR lists, beat times and single ECG columns give the same data, however the file was saved."""

import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from neurobeat_streaming.readers import ReadError, ReadOptions, open_recording
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.streaming.readers.exports import AUTUMN_S, BERLIN, serial, table, wall_s
from tests.streaming.readers.reading import has_note, read

SLOW_HEART = Simulator(SCENARIOS["stable"].adjusted(heart_rate_bpm=62, sdnn_ms=50))
RR_MS = np.rint(1000 * np.diff(SLOW_HEART.beat_times_s(300))).astype(int)
ENDS_MS = np.cumsum(RR_MS)
ECG_MV = SLOW_HEART.advance(12)[0].values.round(3)


def rows(template, **more):
    """A line for each beat. `i` counts, `ms` and `s` are its interval, and `t`, `t_ms` and `t0` its end and start."""
    beats = enumerate(zip(RR_MS, ENDS_MS, strict=True))
    fields = ({"i": i, "ms": ms, "s": ms / 1e3, "t": t / 1e3, "t_ms": t, "t0": (t - ms) / 1e3} for i, (ms, t) in beats)
    return "".join(template.format(**field, **{k: v(field) for k, v in more.items()}) + "\n" for field in fields)


def timestamped_rows(time_format, start, zone=UTC, delimiter=","):
    def stamp(field):
        return (start + timedelta(seconds=field["t"])).astimezone(zone).strftime(time_format)

    return rows("{stamp}" + delimiter + "{ms}", stamp=stamp)


def column(values, template="{}"):
    return "".join(template.format(value) + "\n" for value in values)


RR_LISTS = {
    "ms": rows("{ms}"),
    "s": rows("{s}"),
    "exponents": rows("{s:.6e}"),
    "heading": "RR (ms)\n" + rows("{ms}"),
    "commented heading": "# rr_s\n" + rows("{s}"),
    "units row": "Time\tRR\n[s]\t[ms]\n" + rows("{t}\t{ms}"),
    "units in cells": rows("{t},{ms} ms"),
    "start time": rows("{t0},{s}"),
    "times that look like thousands": rows("{t:.3f},{ms}"),
    "whole rows in quotes": rows('"{t_ms},{ms}"'),
    "time last": rows("{s}\tN\t{t}"),
    "time in ms": rows("{t_ms},{ms}"),
    "time in whole seconds": rows("{t:.0f},{ms}"),
    "time in minutes": rows("{m:.5f} {ms}", m=lambda field: field["t"] / 60),
    "index": rows("{i},{ms}"),
    "index with a lead's name": "i,ms\n" + rows("{i},{ms}"),
    "index and spaces": rows("{i} {ms}"),
    "pandas": ",0\n" + rows("{i},{s}"),
    "R": '"","x"\n' + rows('"{i}",{s}'),
    "label": rows("{ms},N"),
    "label first": rows("N {s}"),
    "code": rows("{s}\t{code}", code=lambda field: 1 + (field["i"] % 50 == 0)),
    "heart rate beside": rows("{ms};{hr:.1f}", hr=lambda field: 60 / field["s"]),
    "named among others": "HR,RR,SpO2\n" + rows("70,{ms},98"),
    "decimal comma": rows("{s:.3f}").replace(".", ","),
    "decimal comma in ms": rows("{ms:.1f}").replace(".", ","),
    "decimal comma and semicolon": rows("{t};{s}").replace(".", ","),
    "decimal comma and spaces": rows("{t}  {s}").replace(".", ","),
    "decimal comma in quotes": rows('"{t}"|"{s}"').replace(".", ",").replace("|", ","),
    "thousands comma": rows('"{ms:,}"'),
    "thousands point": rows("{ms:,}").replace(",", "."),
    "thousands space": rows("{ms:,}").replace(",", "\xa0"),
    "trailing separator": rows("{ms},"),
    "trailing semicolon": rows("{ms};"),
    "one line": ",".join(map(str, RR_MS)),
    "bracketed list": str((RR_MS / 1000).tolist()),
    "beat times": "0\n" + rows("{t}"),
    "beat times in ms": "0\n" + rows("{t_ms}"),
    "beat times with a decimal comma": ("0.000\n" + rows("{t:.3f}")).replace(".", ","),
    "beat times with thousands": "4000.0\n" + rows('"{late:,.3f}"', late=lambda field: field["t"] + 4000),
    "beat times among other marks": "0,N\n0.1,+\n" + rows("{t},N"),
    "midnight": timestamped_rows("%H:%M:%S.%f", datetime(2026, 1, 5, 23, 58, tzinfo=UTC)),
    "dates that could be either way": timestamped_rows("%d/%m/%Y %H:%M:%S", datetime(2026, 3, 4, tzinfo=UTC)),
}
FILE_VARIANTS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: f"Müller, März\n{text}".encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "doubled CR": lambda text: text.replace("\n", "\r\r\n"),
    "titles": lambda text: f'Export of 5 January 2026\nSubject: 12\n""\n-----\n{text}',
    "comments": lambda text: "% made by hand\n" + text.replace("\n", "\n# checked 2x\n", 3),
    "blank lines": lambda text: "\n \n" + text.replace("\n", "\n\n\t\n", 20) + "\n\n",
    "padding": lambda text: "  " + text.replace("\n", " \n  "),
    "footer": lambda text: text + "End of export\n",
    "no last line end": str.rstrip,
    "zeros after a power cut": lambda text: text + "\0" * 300,
    "DOS end mark": lambda text: text + "\x1a",
    "wide digits": lambda text: text.replace("1", "\uff11").replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", RR_LISTS)
def test_every_form_of_rr_list_gives_the_same_beats(saved, form):
    recording, values = read(saved(RR_LISTS[form]))
    np.testing.assert_allclose(values["beats"], np.append(0, ENDS_MS) / 1000, atol=1e-6, rtol=0)
    assert (recording.has_clock, recording.duration_us) == (False, ENDS_MS[-1] * 1000)


@pytest.mark.parametrize("variant", FILE_VARIANTS)
def test_the_way_a_file_was_saved_changes_nothing(saved, variant):
    for form in ("ms", "heading", "start time", "time last", "decimal comma", "beat times"):
        assert np.array_equal(
            np.rint(np.diff(read(saved(FILE_VARIANTS[variant](RR_LISTS[form])))[1]["beats"]) * 1e3), RR_MS
        )
    assert np.array_equal(read(saved(FILE_VARIANTS[variant](column(ECG_MV))), rate_hz=250)[1]["ecg"], ECG_MV)


@pytest.mark.parametrize(
    ("form", "tail"), [("ms", "9"), ("decimal comma", "0,9"), ("start time", "300.1"), ("start time", "300.1,")]
)
def test_a_cut_off_last_line_is_left_out_with_a_note(saved, form, tail):
    recording, values = read(saved(RR_LISTS[form] + tail))
    assert len(values["beats"]) == len(RR_MS) + 1
    assert has_note(recording, "cut off")


def test_a_list_with_its_newest_beat_first_is_refused(saved):
    with pytest.raises(ReadError, match="newest beat comes first"):
        read(saved("time;rr\n" + "\n".join(rows("{t};{ms}").splitlines()[::-1])))


def test_files_that_were_joined_end_to_end_are_read_through(saved):
    assert len(read(saved(("\ufeffrr_ms\n" + rows("{ms}")) * 2))[1]["beats"]) == 2 * len(RR_MS) + 1


@pytest.mark.parametrize("template", ["{t},{s}", "{t0},{s}"])
def test_removed_rows_stay_a_gap(saved, template):
    lines = rows(template).splitlines()
    recording, values = read(saved("\n".join(lines[:100] + lines[130:])))
    np.testing.assert_allclose(values["beats"], np.delete(np.append(0, ENDS_MS), range(101, 130)) / 1000, atol=1e-6)
    assert has_note(recording, "1 gap")


@pytest.mark.parametrize(
    "time_format",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S.%f%z",
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d %b %Y %X.%f",
    ],
)
@pytest.mark.parametrize("day", [(3, 29), (10, 25)])
def test_dated_rows_give_a_clock_and_pass_a_clock_change(saved, time_format, day):
    start = datetime(2026, *day, 0, 58, tzinfo=UTC)
    recording, values = read(
        saved(timestamped_rows(time_format, start, ZoneInfo("Europe/Berlin"))), timezone="Europe/Berlin"
    )
    assert recording.start_us == pytest.approx(start.timestamp() * 1e6, abs=1)
    assert len(values["beats"]) == len(RR_MS) + 1


def test_serial_days_give_a_clock_and_pass_a_clock_change(saved):
    path = saved(table("DateTime,RR", serial(wall_s(AUTUMN_S - 100 + ENDS_MS / 1000)), RR_MS))
    recording, values = read(path, timezone=BERLIN)
    assert recording.start_us == pytest.approx((AUTUMN_S - 100) * 1e6, rel=0, abs=10)
    assert len(values["beats"]) == len(RR_MS) + 1


def test_an_rr_list_honours_the_flags(saved):
    path = saved("When,HR,P2\n" + timestamped_rows("%d/%m/%Y %X.%f,70", datetime(2026, 4, 3, tzinfo=UTC)))
    recording, values = read(path, dates="day-first", channels={"P2": "rr"}, units={"P2": "ms"})
    assert recording.start_us == pytest.approx(datetime(2026, 4, 3, tzinfo=UTC).timestamp() * 1e6, rel=0, abs=1)
    assert len(values["beats"]) == len(RR_MS) + 1


def test_unix_times_give_a_clock(saved):
    recording, _ = read(saved(column(1_800_000_000_000 + ENDS_MS)))
    assert (recording.has_clock, recording.start_us) == (True, (1_800_000_000_000 + ENDS_MS[0]) * 1000)


def test_sample_numbers_need_their_rate(saved):
    path = saved(column(ENDS_MS // 4))
    assert np.array_equal(read(path, rate_hz=250)[1]["beats"], ENDS_MS // 4 / 250)
    with pytest.raises(ReadError, match="--rate"):
        read(path)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (0.5, 0.8), (-200, 1024), (100, 512)])
def test_ecg_is_never_taken_for_rr(saved, scale, offset):
    path = saved(column(ECG_MV * scale + offset))
    assert np.array_equal(read(path, rate_hz=250)[1]["ecg"], ECG_MV * scale + offset)
    with pytest.raises(ReadError, match="--rate"):
        read(path)


def test_rr_is_never_taken_for_ecg_unless_a_heading_says_so(saved):
    with pytest.raises(ReadError, match="leave out --rate"):
        read(saved(rows("{ms}")), rate_hz=250)
    assert read(saved("rr\n" + rows("{ms}")), rate_hz=250)[0].channels == ("beats",)
    assert read(saved("ecg\n" + rows("{ms}")), rate_hz=250)[0].channels == ("ecg",)


def test_constant_values_follow_the_flag(saved):
    path = saved("0.8\n" * 500)
    assert (read(path)[0].channels, read(path, rate_hz=250)[0].channels) == (("beats",), ("ecg",))


def test_ecg_keeps_its_unit_and_its_missing_samples(saved):
    cells = [f"{value * 1000:.0f}" for value in ECG_MV]
    cells[5:11] = ["NaN", '""', "NA", "-99999", "#DIV/0!", "inf"]
    recording, values = read(saved("ECG [µV]\n" + column(cells)), rate_hz=250)
    np.testing.assert_allclose(values["ecg"], np.where(np.isin(np.arange(3000), range(5, 11)), np.nan, ECG_MV))
    assert (recording.notes, recording.duration_us) == ((), 12e6)


def test_a_blank_line_in_ecg_is_mentioned(saved):
    assert has_note(read(saved(column(ECG_MV) + "\n" + column(ECG_MV)), rate_hz=250)[0], "1 blank line")


def test_a_long_ecg_column_is_read_in_bounded_memory(saved):
    path = saved(column(ECG_MV) * 700)
    recording = open_recording([path], ReadOptions(250))
    tracemalloc.start()
    counts = [np.sum(chunk.values == np.resize(ECG_MV, len(chunk))) for (chunk,) in recording.batches()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(counts) == 700 * len(ECG_MV)
    assert peak < 8 * sum(counts) / 4


def with_line(text, number, line):
    lines = text.splitlines()
    return column([*lines[: number - 1], line, *lines[number:]])


@pytest.mark.parametrize(
    ("text", "rate_hz", "words"),
    [
        (with_line(rows("{ms}"), 212, "8l2"), None, "line 212: '8l2' is not a number"),
        (with_line(rows("{t},{s}"), 1, "1,O.8x").replace("O.", "0."), None, "line 1: .* in column 2 is not a number"),
        (with_line(rows("{t},{s}"), 9, "9.1,0,9"), None, "line 9: it has 3 cells"),
        (with_line(rows("{t},{s}"), 9, "9.1"), None, "line 9: it has 1 cell"),
        ("rr\n\n" + with_line(rows("{ms}"), 9, "-800"), None, "line 11: an interval cannot be negative"),
        (with_line(rows("{ms}"), 9, "0.812"), None, "line 9: 0.812 is not in the unit"),
        (with_line(rows("{t}"), 90, "3.5"), None, "line 90: the time is earlier"),
        (with_line(column(ECG_MV) * 40, 110_000, "lead off"), 250, "line 110000: the text is not a number"),
        ("rr (ms)\n" + rows("{s}"), None, "no RR interval in ms"),
        ("t,rr\n" + rows("{q},{s}", q=lambda field: field["i"] / 4), None, "do not keep pace"),
        ("ICP\n" + rows("{s}"), None, "no time column.*--rate"),
        (rows("{hr:.0f}", hr=lambda field: 60 / field["s"]), None, "not RR intervals"),
        (column(1024 + np.rint(ECG_MV * 200), "{0:.0f},{0:.0f}"), 250, "do not say what they are.*--channel"),
        (column(ECG_MV), 20, "--rate is out of range"),
        ("rr_ms\n", None, "no rows of numbers"),
        ("", None, "empty"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_invalid_file_is_refused_with_its_place_and_cause(saved, text, rate_hz, words):
    with pytest.raises(ReadError, match=rf"file\.txt.*{words}"):
        read(saved(text), rate_hz=rate_hz)
