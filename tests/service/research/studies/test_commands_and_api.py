import csv
import io

import numpy as np
import pytest

from neurobeat_service.research.options import STUDY_TITLES
from neurobeat_service.times import to_iso
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.patients import simulated_beats_s, simulated_icp
from tests.support.processes import neurobeat
from tests.support.signals import ago_s, read_table


def assert_api_matches_folder(folder, server, bed, *, but=(), **query):
    """Holds every table of the API against the file of `analyze`, and returns those that have rows."""

    def compared(rows):
        return [{name: cell for name, cell in row.items() if name not in but} for row in rows]

    filled = set()
    for name in STUDY_TITLES:
        study = server.get(f"/beds/{bed}/studies/{name}", **query)
        drawn = {path.stem for path in folder.glob(f"{name}-*.svg")}
        assert {f"{name}-{figure['name']}" for figure in study["figures"]} == drawn
        for table in study["tables"]:
            cells = (["" if cell is None else str(cell) for cell in row] for row in table["rows"])
            rows = [dict(zip(table["columns"], row, strict=True)) for row in cells]
            assert compared(rows) == compared(read_table(folder / f"{name}-{table['name']}.csv")), table["title"]
            filled |= {f"{name}-{table['name']}"} if rows else set()
    return filled


def test_a_stay_fed_with_ecg_has_the_studies_of_analyze(server, bed, simulated):
    record, out = simulated
    server.replay(record, "--bed", bed)
    server.settle()
    assert {"plateau_waves-fits", "daily_volatility-days"} <= assert_api_matches_folder(
        out / "studies", server, bed, but=["time"]
    )
    reply = server.api.get(f"/beds/{bed}/studies/plateau_waves/tables/periods")
    sdnn_ms = [row["sdnn_ms"] for row in read_table(out / "studies/plateau_waves-periods.csv")]
    assert [row["sdnn_ms"] for row in csv.DictReader(io.StringIO(reply.text))] == sdnn_ms
    assert (out / "report.html").read_text().count("data:image/svg+xml") >= len(list(out.glob("studies/*.svg"))) > 0
    for path in "model_quality/tables/nothing", "before_after?event=craniectomy":
        assert server.api.get(f"/beds/{bed}/studies/{path}").status_code == 404


def test_a_stay_with_ectopic_beats_a_gap_and_a_mark_has_the_adaptive_studies_of_analyze(server, bed, tmp_path):
    start_us, beats_s = ago_s(3 * 3600) * 10**6, simulated_beats_s(SCENARIOS["plateau-waves"], 2.5)
    beats_s[100::300] -= 0.25
    ends_us = start_us + np.rint(beats_s * 10**6).astype(int)
    rr = [
        f"{to_iso(end_us)},{rr_us / 1000}" for end_us, rr_us in zip(ends_us[1:].tolist(), np.diff(ends_us), strict=True)
    ]
    icp = [
        f"{to_iso(start_us + k * 10**7)},{v:.2f}"
        for k, v in enumerate(simulated_icp(SCENARIOS["plateau-waves"], 2.5).values)
    ]
    (tmp_path / "rr.csv").write_text("\n".join(["time,rr_ms", *rr[:3000], *rr[3040:], ""]))
    (tmp_path / "icp.csv").write_text("\n".join(["DateTime,ICP", *icp, ""]))
    files, mark = [tmp_path / "rr.csv", tmp_path / "icp.csv"], to_iso(start_us + 4500 * 10**6)
    neurobeat("analyze", *files, "--out", tmp_path, "--segments", "adaptive", "--event", f"zero_flow={mark}")
    server.replay(*files, "--bed", bed)
    server.settle()
    server.send("POST", f"/beds/{bed}/events", {"kind": "zero_flow", "time": mark})
    filled = assert_api_matches_folder(tmp_path / "studies", server, bed, segments="adaptive")
    assert filled == {path.stem for path in tmp_path.glob("studies/*.csv")}


def test_the_real_rise_of_icp_is_one_wave_and_a_later_run_removes_only_its_own_files(real_data, tmp_path):
    neurobeat("analyze", real_data / "icp/ABPICP.mat", "--out", tmp_path)
    (wave,) = read_table(tmp_path / "studies/plateau_waves-waves.csv")
    assert (float(wave["duration_s"]), wave["confirmed"]) == (pytest.approx(120, abs=20), "False")
    assert {row["reason"] for row in read_table(tmp_path / "studies/plateau_waves-fits.csv")} == {"no_beats"}
    (tmp_path / "studies/mine.csv").write_text("mine")
    neurobeat("analyze", real_data / "icp/ABPICP.mat", "--out", tmp_path, "--no-studies")
    assert [path.name for path in (tmp_path / "studies").iterdir()] == ["mine.csv"]
