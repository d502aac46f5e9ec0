import numpy as np
import pytest
import wfdb

from neurobeat_models import fit, simulate
from tests.support.processes import neurobeat
from tests.support.signals import read_table


def test_d_is_within_a_tenth_of_that_of_the_reference_beats(real_data, tmp_path):
    neurobeat("analyze", real_data / "mitdb/122.hea", "--out", tmp_path)
    labels = wfdb.rdann(str(real_data / "mitdb/122"), "atr")
    beats_s = labels.sample[np.array(labels.symbol) == "N"] / 360
    windows = read_table(tmp_path / "windows.csv")
    assert [int(row["beats"]) for row in windows] == [min(beats, 2048) for beats in range(1024, len(beats_s), 64)]
    for row in windows:
        within = beats_s[(beats_s > float(row["start_s"]) - 0.15) & (beats_s < float(row["elapsed_s"]) + 0.15)]
        assert float(row["d"]) == pytest.approx(fit(np.diff(within) * 1000).d, abs=0.1)


def test_record_with_a_date_has_times_in_utc(real_data, tmp_path):
    neurobeat("analyze", real_data / "icu-long/03700181.hea", "--out", tmp_path, "--timezone", "America/New_York")
    first = read_table(tmp_path / "trends.csv")[0]
    assert (first["time"], first["elapsed_s"]) == ("1994-08-15T21:27:50.000000Z", "5.0")


def test_the_arch_engine_gives_the_same_d_and_says_that_it_made_the_row(tmp_path):
    rr_ms = simulate(1040, d=0.6, u=0.15, v=0.8, seed=3).round(3)
    np.savetxt(tmp_path / "rr.txt", rr_ms, "%.3f")
    neurobeat("analyze", tmp_path / "rr.txt", "--out", tmp_path, "--engine", "arch")
    (row,) = read_table(tmp_path / "windows.csv")
    assert (row["engine"], float(row["d"])) == ("arch", pytest.approx(fit(rr_ms[:1024]).d, abs=0.01))


def test_tables_hold_no_nan(simulated):
    for table in simulated[1].glob("*.csv"):
        cells = {cell.lower() for row in read_table(table) for cell in row.values()}
        assert cells
        assert not cells & {"nan", "none", "inf"}


def test_flat_ecg_gives_no_beats_and_a_reason(tmp_path):
    (tmp_path / "flat.csv").write_text("0.0\n" * 15_000)
    done = neurobeat("analyze", tmp_path / "flat.csv", "--rate", 250, "--out", tmp_path / "out")
    assert "The ECG is flat" in done.stdout
    assert read_table(tmp_path / "out/beats.csv") == read_table(tmp_path / "out/windows.csv") == []


def test_unreadable_file_is_named_and_leaves_earlier_results_alone(tmp_path):
    (tmp_path / "beats.csv").write_text("earlier")
    (tmp_path / "rr.txt").write_text("800\n810\n" * 300 + "8l0\n" + "805\n" * 300)
    error = neurobeat("analyze", tmp_path / "rr.txt", "--out", tmp_path, check=False).stderr
    assert "rr.txt, line 601" in error
    assert {path.name for path in tmp_path.iterdir()} == {"beats.csv", "rr.txt"}
    assert (tmp_path / "beats.csv").read_text() == "earlier"


def test_input_is_never_overwritten(tmp_path):
    (tmp_path / "beats.csv").write_text("800\n810\n790\n" * 100)
    assert "overwrite the input" in neurobeat("analyze", tmp_path / "beats.csv", "--out", tmp_path, check=False).stderr
