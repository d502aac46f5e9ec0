import csv
import io
import json
import stat
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import h5py
import numpy as np
import pandas as pd
import pytest

from neurobeat_service.cli.client import Downloader, service_client
from neurobeat_service.errors import UserError
from neurobeat_service.export.tables import TableRows, csv_lines
from neurobeat_service.files import escape_formulas
from tests.service.export.downloads import NOTE, download, read_csv
from tests.support.processes import neurobeat
from tests.support.signals import levels, read_table


def export(server, *arguments, check=True):
    return neurobeat("export", *arguments, "--url", server.url, "--token", server.token, check=check)


def test_the_command_writes_the_tables_of_analyze(ward, simulated, tmp_path):
    export(ward, "--bed", "exported", "--out", tmp_path)
    assert len(list(tmp_path.iterdir())) == 5
    for name in ("beats.csv", "windows.csv", "trends.csv", "alerts.csv"):
        ours, analyzed = (pd.read_csv(folder / name).drop(columns="time") for folder in (tmp_path, simulated[1]))
        # Only the service looks at the clock, and so at a feed.
        ours = ours[~ours.kind.str.startswith(("feed_", "pipeline_"))] if name == "alerts.csv" else ours
        assert len(analyzed)
        pd.testing.assert_frame_equal(ours.reset_index(drop=True), analyzed, check_dtype=False, atol=1e-9, rtol=0)
    assert read_table(tmp_path / "events.csv")[0]["note"] == "'=HYPERLINK(\"x\");'+1, é"
    assert stat.S_IMODE((tmp_path / "beats.csv").stat().st_mode) == 0o600


@pytest.mark.parametrize("table", ["trends", "windows", "beats", "alerts"])
def test_parquet_holds_what_csv_does(ward, table):
    frame = pd.read_parquet(io.BytesIO(download(ward, "exported", format="parquet", table=table).content))
    text = read_csv(download(ward, "exported", table=table).content, parse_dates=["time"])
    assert len(text)
    assert str(frame.time.dtype) == "datetime64[us, UTC]"
    cells = [table.astype(object).where(table.notna(), None).to_dict("list") for table in (frame, text)]
    assert cells[0] == cells[1]


def test_icm_files_hold_the_trends_with_the_latest_valid_window(ward):
    text = read_csv(download(ward, "exported", format="icm-text", decimal="comma").content, sep=";", decimal=",")
    trends, windows = (pd.DataFrame(ward.items(f"/beds/exported/{name}")) for name in ("trends", "windows"))
    for frame in (trends, windows):
        frame["time"] = pd.to_datetime(frame.time, format="ISO8601").dt.as_unit("us")
    expected = pd.merge_asof(trends, windows[["time", "valid", "d", "hfn"]], on="time")
    assert text.d.count() > 100
    np.testing.assert_array_equal(text[["d", "hfn"]], expected[["d", "hfn"]].where(expected.valid.eq(True), axis=0))
    np.testing.assert_array_equal(text[["icp[mmHg]", "prx"]], trends[["icp", "prx"]])
    with h5py.File(io.BytesIO(download(ward, "exported", format="icm-hdf5").content)) as file:
        rows, (event,) = file["summaries/minutes"][:], file["annotations/events"][:]
        assert (event["comment"].decode(), file.attrs["simulated"][0]) == (NOTE, "true")
    np.testing.assert_allclose(pd.DataFrame(rows).replace(-99999, np.nan), text, rtol=0, atol=1e-10)


def test_hdf5_has_the_types_of_a_real_export(ward, real_data):
    layout = json.loads((real_data / "icmplus/hdf5-layout.json").read_text())
    with h5py.File(io.BytesIO(download(ward, "exported", format="icm-hdf5").content)) as file:
        assert str(file["annotations/events"].dtype) == layout["objects"]["annotations/events"]["dtype"]
        for name in ("formatVersion", "invalidValue", "dateTimeFormat"):
            assert file.attrs[name].tolist() == [layout["root_attrs"][name]]


def test_a_past_stay_over_several_days_is_named_cut_and_audited(server, bed, tmp_path):
    stay = server.send("POST", f"/beds/{bed}/admit", {"time": "2025-01-01T00:00:00Z", "label": 'a"b/c'})["id"]
    unbroken = levels("temperature", (37, 6 * 86_400), rate_hz=1 / 1800, start_s=1_735_689_600)
    midnights = [levels("icp", (day, 60), start_s=1_735_689_600 + day * 86_400 - 30) for day in (1, 2, 5)]
    server.feed(bed, unbroken, *midnights)
    server.send("POST", f"/beds/{bed}/discharge")
    server.settle()
    reply = download(server, bed, stay=stay, start="2025-01-02T00:00:00Z", end="2025-01-06T00:00:00Z")
    assert read_csv(reply.content).icp.dropna().tolist() == [1] * 4 + [2] * 6 + [5] * 3
    assert reply.headers["content-disposition"] == f'attachment; filename="{bed}_{stay}_trends.csv"'
    change = server.items("/audit", stay=stay)[0]
    assert (change["action"], change["details"]["start"]) == ("export", "2025-01-02T00:00:00Z")
    assert f"--stay {stay}" in export(server, "--bed", bed, "--out", tmp_path, check=False).stderr
    export(server, "--stay", stay, "--out", tmp_path / "stay.h5")
    with h5py.File(tmp_path / "stay.h5") as file:
        assert [icp for icp in file["summaries/minutes"]["icp"] if icp != -99999] == [1] * 6 + [2] * 6 + [5] * 6


def test_an_empty_stay_gives_empty_tables_and_a_wrong_choice_is_named(server, bed):
    server.send("POST", f"/beds/{bed}/admit")
    assert download(server, bed, table="beats").text == "time,elapsed_s,rr_ms,status\n"
    assert pd.read_parquet(io.BytesIO(download(server, bed, format="parquet").content)).empty
    with h5py.File(io.BytesIO(download(server, bed, format="icm-hdf5").content)) as file:
        assert len(file["summaries/minutes"]) == 0
    for field, query in {
        "table": "format=icm-text&table=beats",
        "decimal": "decimal=comma",
        "timezone": "timezone=../x",
    }.items():
        assert server.api.get(f"/beds/{bed}/export?{query}").json()["errors"][0]["field"] == f"query.{field}"


def test_the_command_saves_a_report_and_names_a_wrong_flag(server, bed, tmp_path):
    server.send("POST", f"/beds/{bed}/admit")
    export(server, "--bed", bed, "--out", tmp_path / "stay.html")
    assert f"<h1>Bed {bed}</h1>" in (tmp_path / "stay.html").read_text()
    assert (
        "--decimal: Only" in export(server, "--bed", bed, "--out", tmp_path, "--decimal", "comma", check=False).stderr
    )


def test_a_download_that_is_interrupted_leaves_the_folder_as_it_was(tmp_path):
    class TruncatingHandler(BaseHTTPRequestHandler):
        def do_GET(self):
            length = 4 if "trends" in self.path else 99
            self.wfile.write(f"HTTP/1.0 200 OK\r\nContent-Length: {length}\r\n\r\nhalf".encode())

    (tmp_path / "trends.csv").write_text("earlier")
    queries = {f"{table}.csv": {"table": table} for table in ("trends", "beats")}
    with HTTPServer(("127.0.0.1", 0), TruncatingHandler) as mock:
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        client = service_client(f"http://127.0.0.1:{mock.server_port}", "token")
        with client, pytest.raises(UserError, match="was interrupted"):
            Downloader(client).save({"bed": "1", "id": "a"}, tmp_path, queries)
        mock.shutdown()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"trends.csv": "earlier"}


@pytest.mark.parametrize("note", ["a\rb", "a\r\nb", "a\nb", 'a,"b"'])
def test_a_note_stays_one_cell(note):
    text = csv_lines({"note": str}, TableRows(np.zeros(1, np.int64), [[note]]), 0)
    assert [row[2:] for row in csv.reader(io.StringIO(text, newline=""))] == [[note]]


@pytest.mark.parametrize(
    ("cell", "safe"),
    [("=1", "'=1"), (" @a", "' @a"), ("\uff1d1", "'\uff1d1"), ("\tx", "'\tx"), ("a\n-1", "a\n'-1"), ("a; -1", "a; -1")],
)
def test_text_never_starts_a_formula(cell, safe):
    assert escape_formulas(cell) == safe
