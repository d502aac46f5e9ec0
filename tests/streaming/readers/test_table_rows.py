"""What a table's columns become, however the file was saved."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from neurobeat_streaming.readers import ReadError, ReadOptions, open_recording
from tests.streaming.readers.exports import PATIENT, START_S, ramp, serial, spelled, table
from tests.streaming.readers.reading import assert_timed, has_note, rates_hz, read

TIMES_S = START_S + np.arange(400) / 250
ECG, ICP = np.round(np.sin(np.arange(400)), 3), ramp(400) + 100
HEADING = "DateTime,ecg[mV],icp[mmHg]"
EXPORT = table(HEADING, serial(TIMES_S), ECG, ICP)
DATED = table(HEADING, spelled(TIMES_S, "%Y-%m-%d %H:%M:%S.%f"), ECG, ICP)


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


FILE_VARIANTS = {
    **{name: lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": lambda text: f"Größe\n{text}".encode("cp1252"),
    "semicolons": semicolons,
    "tabs with decimal commas": lambda text: semicolons(text).replace(";", "\t"),
    "spaces": lambda text: text.replace(" ", "T").replace(",", "   "),
    "quotes": lambda text: '"' + semicolons(text).replace(";", '","').replace("\n", '"\n"')[:-1],
    "whole rows in quotes": lambda text: "".join(f'"{line}"\n' for line in text.splitlines()),
    "padded with semicolons": lambda text: text.replace("\n", ";;\n"),
    "padded with commas": lambda text: semicolons(text).replace("\n", ",,\n"),
    "spaces that also part date from time": lambda text: text.replace(",", "  "),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "upper case": str.upper,
    "padding": lambda text: text.replace(",", " , ").replace("\n", " \n "),
    "titles": lambda text: f"sep=,\nPatient: {PATIENT},,\nExported 25/01/2026 09:00,,\n\n{text}",
    "units row": lambda text: text.replace(HEADING, "DateTime,ecg,icp\n,mV,mmHg"),
    "comment below the heading": lambda text: text.replace(HEADING, f"{HEADING}\n# Ward 4"),
    "units that say nothing": lambda text: text.replace(HEADING, "DateTime,ecg,icp\nlocal,?,N/A"),
    "cut by a restart": lambda text: text.replace(",110.0\n", f",110.0\n{text.splitlines()[1][:7]}\n"),
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n", 30) + "\n,,\n",
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "repeated heading": lambda text: text.replace(",110.0\n", f",110.0\n{PATIENT}\n{HEADING}\n"),
    "footer": lambda text: text + "End of export,400\n",
    "no last line end": str.rstrip,
    "cut in a value": lambda text: text + text.splitlines()[-1][:-3],
    "cut in the time": lambda text: text + text.splitlines()[-1][:7],
    "zeros after a power cut": lambda text: text + "\0" * 300,
    "row numbers": lambda text: "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(text.splitlines())),
    "R's row numbers": lambda text: "".join(
        f"{f'{n},' if n else ''}{line}\n" for n, line in enumerate(text.splitlines())
    ),
    "identifiers": lambda text: text.replace("\n", f",{PATIENT},9434765919,25/12/1950\n").replace(
        f",{PATIENT},9434765919,25/12/1950", ",Name,PatientID,DOB", 1
    ),
}


@pytest.mark.parametrize("variant", FILE_VARIANTS)
@pytest.mark.parametrize("clean", [EXPORT, DATED], ids=["serial", "dated"])
def test_the_way_a_table_was_saved_changes_nothing(saved, variant, clean):
    recording, values = read(saved(FILE_VARIANTS[variant](clean), "upload"))
    assert recording.channels == ("ecg", "icp")
    assert np.array_equal(values["ecg"], ECG)
    assert np.array_equal(values["icp"], ICP)
    assert_timed(recording, "icp", TIMES_S)
    assert "Quill" not in repr(recording)


@pytest.mark.parametrize(
    ("above", "last", "is_kept"),
    [
        ("9.50 10.31", "10.3", False),
        ("9.5 10.25 11.0", "10", False),
        ("9 10 11.5", "1", False),
        ("990 1012 1004", "101", False),
        ("10.1 10.2", '"10.2', False),
        ("10.1 10.0", "9.9", True),
        ("101 100", "99", True),
        ("101 100", "60", True),
        ("9 10.25 11.5", "11", True),
        ("10.25 11.50", "NaN", True),
    ],
)
def test_a_last_row_with_no_line_end_is_left_out_only_if_it_looks_cut(saved, above, last, is_kept):
    cells = [*above.split() * 10, last]
    recording, values = read(saved(table("DateTime,icp", serial(TIMES_S[: len(cells)]), cells).rstrip()))
    assert len(values["icp"]) == len(cells) - (not is_kept)
    assert has_note(recording, "may have lost decimals") == (last == "11")


def test_each_marker_of_a_missing_value_is_nan(saved):
    cells = np.array(ICP, object)
    cells[[0, 3, 4, 9, 50, 51, 399]] = ["", "-1.#IND", "NaN", "NAN", "-99999", "-99999.0", "#N/A"]
    expected = np.where(np.isin(np.arange(400), [0, 3, 4, 9, 50, 51, 399]), np.nan, ICP)
    assert np.array_equal(read(saved(table(HEADING, serial(TIMES_S), ECG, cells)))[1]["icp"], expected, equal_nan=True)


def test_a_trend_export_gives_each_column_of_numbers(saved):
    rows = "".join(
        f"{46027.333333 + n / 1440:.6f};14,{n};88,4;{'0,12' * (n > 1)};74;2;71;16;;Suction\n" for n in range(5)
    )
    recording, values = read(saved("DateTime;ICP;ART;Prx;CPP;AMP;HR;RR;PbtO2;Event\n" + rows.replace(".", ",")))
    assert rates_hz(recording) == {(name, 0.016666666666667) for name in ("icp", "abp", "prx", "cpp", "amp", "hr")}
    assert np.array_equal(values["prx"], [np.nan, np.nan, 0.12, 0.12, 0.12], equal_nan=True)
    assert has_note(recording, "column 10")


def trend(heading, *columns):
    return table(f"DateTime,{heading}", serial(START_S + 60 * np.arange(400), 6), *columns)


@pytest.mark.parametrize("breaths", [[14] * 9 + [-99999] * 391, [0] * 400, [800] * 400])
@pytest.mark.parametrize("label", ["ICP", "ICPm"])
def test_a_column_of_breaths_does_not_make_a_trend_an_rr_list(saved, breaths, label):
    assert np.array_equal(read(saved(trend(f"{label},RR", ICP, breaths)))[1]["icp"], ICP)


def test_an_arterial_line_that_changes_its_label_stays_one_signal(saved):
    is_early = np.arange(400) < 90
    path = saved(trend("ART,ABP", np.where(is_early, ICP, np.nan), np.where(is_early, np.nan, ICP)))
    recording, values = read(path)
    assert (recording.channels, values["abp"].tolist()) == (("abp",), ICP.tolist())
    assert np.isnan(read(path, channels={"ART": "radial"})[1]["abp"]).sum() == 90


def test_a_wave_gets_the_name_before_its_mean(saved):
    path = saved(table("DateTime,MAP,ART", serial(TIMES_S), np.where(np.arange(400) % 125, np.nan, 70), ICP))
    assert rates_hz(read(path)[0]) == {("abp", 250), ("abp_2", 2)}


def test_samples_that_are_mostly_lost_keep_their_times(saved):
    icp = np.where(np.random.default_rng(0).random(400) < 0.65, np.nan, ICP)
    assert np.array_equal(read(saved(table(HEADING, serial(TIMES_S), ECG, icp)))[1]["icp"], icp, equal_nan=True)


def test_of_two_time_columns_the_one_with_a_clock_is_used(saved):
    path = saved(table("elapsed,DateTime,icp", np.arange(400) / 250, serial(TIMES_S), ICP))
    assert_timed(read(path)[0], "icp", TIMES_S)


def test_a_column_for_each_field_of_the_time_is_refused(saved):
    with pytest.raises(ReadError, match="a column for each field"):
        read(saved(table("Hour,Minute,Second,icp", spelled(START_S + np.arange(400), "%H,%M,%S"), ICP)))


def test_a_row_for_each_value_is_refused(saved):
    with pytest.raises(ReadError, match="column 2 names a signal for each row"):
        read(saved(table("time,channel,value", np.arange(400) // 2 / 125, ["ICP", "ABP"] * 200, ECG)))


def test_three_decimals_are_not_thousands_beside_a_column_of_hundreds(saved):
    path = saved(table("time,hr,amp", spelled(START_S + np.arange(9), "%F %X"), [110] * 9, [1.234] * 9))
    assert read(path)[1]["amp"].tolist() == [1.234] * 9


def test_a_faulty_first_row_is_not_taken_for_a_title(saved):
    with pytest.raises(ReadError, match="line 2: the text in column ecg"):
        read(saved(EXPORT.replace(",0.0,", ",lead off,", 1)))


def test_rows_may_lack_their_last_empty_cells(saved):
    text = table("DateTime,ecg,hr", serial(TIMES_S), ECG, np.where(np.arange(400) % 125, np.nan, 70))
    assert rates_hz(read(saved(text.replace(",\n", "\n")))[0]) == {("ecg", 250), ("hr", 2)}


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_our_own_trend_tables_are_read_back(tmp_path, suffix, has_clock):
    elapsed_s = np.array([10.0, 20, 30, 60, 70])
    times = pd.to_datetime(START_S + elapsed_s if has_clock else np.full(5, np.nan), unit="s", utc=True)
    columns = {"icp": elapsed_s / 7, "d": [np.nan, 0.4, np.nan, np.nan, 1.2e-5], "u_plus_v": elapsed_s / 99}
    frame = pd.DataFrame({"time": times, "elapsed_s": elapsed_s, "cbf": np.nan, **columns})
    getattr(frame, f"to_{suffix}")(tmp_path / "trends", index=False)
    recording, values = read(tmp_path / "trends")
    assert recording.channels == tuple(columns)
    assert all(np.array_equal(values[name], column, equal_nan=True) for name, column in columns.items())
    assert_timed(recording, "d", START_S * has_clock + elapsed_s - 10)


def test_a_table_with_no_times_needs_its_rate(saved):
    path = saved(table("'sample #','II','ABP (kPa)'", np.arange(400), ECG, ICP))
    with pytest.raises(ReadError, match="--rate"):
        read(path)
    recording, values = read(path, rate_hz=250)
    assert rates_hz(recording) == {("ecg_ii", 250), ("abp", 250)}
    np.testing.assert_allclose(values["abp"], ICP * 7.500617)


def test_labels_and_units_can_be_mapped(saved):
    path = saved(table("DateTime,ICP,P2[cmH2O],Kanal 1,Temp", serial(TIMES_S), ECG, ICP, ECG, ICP))
    channels = {"p2": "icp", "kanal_1": "ECG II", "temp": "", "P3": "abp"}
    recording, values = read(path, channels=channels, units={"P2": "kPa", "Kanal 1": "uV"})
    assert recording.channels == ("icp_2", "icp", "ecg_ii")
    np.testing.assert_allclose([values["icp"], values["ecg_ii"]], [ICP * 7.500617, ECG / 1000])
    assert has_note(recording, "--channel names 'P3'")


def test_columns_with_no_headings_are_named_by_number(saved):
    path = saved(table("", np.arange(400) / 250, ECG, ICP))
    with pytest.raises(ReadError, match="--channel '2'=ecg"):
        read(path)
    assert np.array_equal(read(path, channels={"2": "ecg", "3": "icp"})[1]["icp"], ICP)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("46047.3333335,0.1,14;2", "line 102: '14;2' in column icp is not a number"),
        (f"46047.3333335,0.1,{PATIENT}", "line 102: the text in column icp"),
        ("46047.3333335,0.1,14,2", "line 102: it has 4 cells"),
        ("DateTime,icp[mmHg],ecg[mV]", "line 102: it heads other columns"),
        ("DateTime,ecg[mV],icp[kPa]", "line 102: it heads other columns"),
        ("NaN,0.1,14", "line 102: the .*time"),
        (",0.1,14", "line 102: '' is not a time"),
        ("46047.2,0.1,14", "line 102: the time is .* earlier"),
        ("0,0.1,14", "line 102: the time is missing, or not within"),
    ],
)
def test_a_faulty_row_is_refused_with_its_line(saved, line, words):
    lines = EXPORT.splitlines()
    with pytest.raises(ReadError, match=words):
        read(saved("\n".join([*lines[:101], line, *lines[101:]])))


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"dates": "dmy"}, "--dates"),
        ({"channels": {"P2": "2nd"}}, "--channel 'P2'"),
        ({"channels": {"P2": "icp"}, "units": {"p2": "mV"}}, "--unit 'p2'"),
        ({"units": {"ICP": ""}}, "--unit 'ICP'"),
    ],
)
def test_a_bad_mapping_names_its_flag(options, flag):
    with pytest.raises(ReadError, match=flag):
        ReadOptions(**options)


def test_a_long_export_keeps_its_times_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("neurobeat_streaming.readers.tabular.blocks.BLOCK_BYTES", 1 << 18)
    monkeypatch.setattr("neurobeat_streaming.readers.tabular.blocks._BLOCK_VALUES", 1 << 14)
    monkeypatch.setattr("neurobeat_streaming.readers.tabular.blocks._IN_MEMORY_BYTES", 1 << 18)
    times_s = START_S + np.arange(300_000) / 250
    (tmp_path / "long").write_text(table("DateTime,icp", serial(times_s, 6), ramp(300_000).tolist()))
    recording = open_recording([tmp_path / "long"])
    tracemalloc.start()
    spans = [(chunk.start_us, chunk.end_us) for (chunk,) in recording.batches()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert spans == [((START_S + 300 * n) * 1e6, (START_S + 300 * n + 300) * 1e6) for n in range(4)]
    assert peak < 8 * len(times_s)
