"""The examples in docs/contributor/extending.md work when they are applied to a copy of the source."""

import csv
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support.processes import neurobeat, serving, until
from tests.support.signals import levels

ROOT = Path(__file__).parents[2]
SOURCE_FOLDERS = ("models", "streaming", "service")


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """The environment variables that make a command run the changed copy."""
    copy = tmp_path_factory.mktemp("extended")
    for name in SOURCE_FOLDERS:
        shutil.copytree(ROOT / name, copy / name)
    page = (ROOT / "docs/contributor/extending.md").read_text()
    for name, hunk in re.findall(r"^--- (\S+)\n((?:[ +].*\n)+)", page, re.MULTILINE):
        lines = hunk.splitlines(keepends=True)
        before = "".join(line[1:] for line in lines if line[0] == " ")
        after = "".join(line[1:] for line in lines)
        text = (copy / name).read_text() if before else ""
        assert text.count(before) == 1, name
        (copy / name).write_text(text.replace(before, after))
    return {"PYTHONPATH": os.pathsep.join(str(copy / name) for name in SOURCE_FOLDERS)}


def test_a_new_channel_alert_and_measure_reach_every_output(extended, tmp_path):
    rr_ms = np.random.default_rng(0).normal(800, 16, 1030)
    with serving(tmp_path, env=extended) as server:
        server.feed("1", levels("nirs", (35, 830)))
        intervals = {"channel": "rr", "start": "1970-01-01T00:00:00Z", "values": rr_ms.tolist()}
        server.send("POST", "/beds/1/samples?final=true", [intervals])
        server.settle()

        # An alert in old data is shown only once the backfill is over.
        (alert,) = until(lambda: server.items("/alerts", technical=False))
        assert alert["message"] == "rSO2 was 35.0 %, below 50 for 5 min."
        summary = server.get("/beds/1/summary", start="1970-01-01T00:00:00Z", end="1970-01-01T01:00:00Z")
        assert summary["channels"]["rso2"]["mean"] == 35
        assert [(item["channel"], item["threshold"]) for item in summary["excursions"]] == [("rso2", 50)]
        assert server.send("PATCH", "/beds/1/thresholds", {"rso2_low_percent": 30})["rso2_low_percent"] == 30

        (window,) = server.items("/beds/1/windows/trends")
        assert window["cv_rr"] == pytest.approx(2, abs=0.1)
        for code, value in {"rso2": 35, "cv_rr": window["cv_rr"]}.items():
            quantity = server.get("/fhir/Observation", bed="1", code=code)["entry"][0]["resource"]["valueQuantity"]
            assert (quantity["value"], quantity["unit"]) == (pytest.approx(value, abs=1e-3), "%")

        for page in (f"{server.url}/static/base/catalogue.js", "/beds/1/report"):
            text = server.api.get(page).raise_for_status().text
            assert all(f'"{name}": {{' in text for name in ("rso2", "rso2_low", "rso2_low_percent", "cv_rr"))


def test_a_new_file_format_is_analysed(extended, tmp_path):
    (tmp_path / "recording").write_text("PRESSURES 1\n" + "12\n" * 60)
    neurobeat("analyze", tmp_path / "recording", "--out", tmp_path / "out", env=extended)
    with (tmp_path / "out/trends.csv").open() as file:
        assert [float(row["icp"]) for row in csv.DictReader(file)] == [12] * 6
