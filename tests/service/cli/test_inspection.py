import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from neurobeat_service.cli import app
from neurobeat_service.errors import UserError
from neurobeat_service.settings import load_settings
from tests.streaming.readers.exports import PATIENT, START_S, serial, table, write_edf, write_hdf5


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False).output


@pytest.fixture
def export(tmp_path):
    times_s = START_S + np.r_[0:500, 1500:2000] / 100
    (tmp_path / "bed4").write_text(table("DateTime,P2", serial(times_s), [np.nan, *[2] * 999]))
    return [tmp_path / "bed4", "--channel", "P2=icp", "--unit", "P2=kPa", "--timezone", "Europe/Berlin"]


def test_it_shows_format_span_channels_and_gaps(export):
    shown = inspect(*export)
    assert "ICM+ text" in shown
    assert "from 2026-01-25T07:00:00" in shown
    assert "icp (from 'P2' in kPa): 100 Hz, 1,000 values, 1 missing, 15 to 15 mmHg" in shown
    assert "10 s at 2026-01-25T07:00:05" in shown


def test_json_has_the_same_facts(export):
    document = json.loads(inspect(*export, "--json"))
    (channel,) = document["channels"]
    assert (document["duration_s"], channel["name"], channel["rates_hz"]) == (20, "icp", [100])
    assert [(gap["elapsed_s"], gap["duration_s"]) for gap in channel["gaps"]] == [(5, 10)]


def test_events_and_beats_are_shown(real_data):
    assert "Infusion: 20 min" in inspect(real_data / "icmplus" / "events.xml")
    (beats,) = json.loads(inspect(real_data / "rr-files" / "rest_rri_ms.txt", "--json"))["channels"]
    rr_ms = np.loadtxt(real_data / "rr-files" / "rest_rri_ms.txt")
    assert (beats["values"], beats["lowest"], beats["highest"]) == (len(rr_ms) + 1, rr_ms.min(), rr_ms.max())


def test_the_patient_is_never_shown(tmp_path):
    rows = table("DateTime,ICP,Name,MRN", serial(START_S + 60 * np.arange(9)), [9] * 9, [PATIENT] * 9, [9434765] * 9)
    (tmp_path / "text").write_text(f"Patient,{PATIENT},,\n{rows}")
    write_hdf5(tmp_path / "hdf5", {"waves/icp": ([9] * 9, [(START_S, 9, 1)], [])}, events=[("Turn", START_S, 0)])
    write_edf(tmp_path / "edf")
    for name in ("text", "hdf5", "edf"):
        shown = inspect(tmp_path / name, "--json")
        assert b"Quill" in (tmp_path / name).read_bytes()
        assert '"icp"' in shown
        assert not re.search("(?i)quill|9434765", shown)


def test_a_file_that_cannot_be_read_is_refused(tmp_path):
    with pytest.raises(UserError, match="no such file"):
        inspect(tmp_path / "lost")


@pytest.mark.parametrize(
    "flags", [{"timezone": "Mars"}, {"channels": {"P2": "2"}}, {"channels": {"P2": "icp"}, "units": {"P2": "mV"}}]
)
def test_a_bad_mapping_is_refused_before_any_file_is_read(flags):
    with pytest.raises(UserError, match=f"setting {list(flags)[-1]} is wrong"):
        load_settings(None, **flags)
