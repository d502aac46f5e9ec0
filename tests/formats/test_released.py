"""Data that a released version stored opens without loss, and its beds resume where they stopped."""

import json
from contextlib import ExitStack
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.tail import read_new
from tests.formats.contents import resume_recording, saved_classes
from tests.support.processes import COMMAND, environment, neurobeat, serving, started
from tests.support.results import api_snapshot


@pytest.fixture(params=[1])
def released(request, tmp_path):
    """Unpack a release's fixture into `tmp_path`, and return its expected values."""
    with ZipFile(Path(__file__).with_name(f"version-{request.param}.zip")) as archive:
        archive.extractall(tmp_path)
    return json.loads((tmp_path / "expected.json").read_text())


def only_known_fields(known, found):
    """Return `found` with only the fields that `known` has, since a later version may add fields."""
    if isinstance(known, dict):
        return {name: only_known_fields(value, found[name]) for name, value in known.items()}
    return [only_known_fields(*pair) for pair in zip(known, found, strict=True)] if isinstance(known, list) else found


@pytest.mark.parametrize("source", ["data", "restored"])
def test_a_data_folder_and_a_backup_open_without_loss_and_resume(released, tmp_path, source):
    data = tmp_path / source
    if source == "restored":
        neurobeat("restore", tmp_path / "backup.zip", "--data-dir", data)
    with serving(tmp_path, "--no-workers", data=data, ready=False) as server, ExitStack() as workers:
        assert only_known_fields(released["stored"], api_snapshot(server)) == released["stored"]
        assert server.api.get("/beds", headers={"Authorization": f"Bearer {released['token']}"}).is_success
        if source == "data":
            with server.follow(f"cursor={released['cursor']}") as socket:
                assert json.loads(socket.recv(30))["bed"] == "1"
        for role in ("monitor", "fitter", "recorder"):
            command = [*COMMAND, "worker", role, "--data-dir", data]
            workers.enter_context(started(command, tmp_path / "workers.log", env=environment()))
        found = resume_recording(server, released["rest"])
        assert server.get("/status")["set_aside"] == []
    for name, values in released["went_on"].items():
        assert found[name] == pytest.approx(values, abs=1e-3), name


def test_every_saved_class_takes_the_fields_that_it_was_saved_with(released):
    current = saved_classes()
    for name, fields in released["classes"].items():
        assert (
            {field for field, is_required in current[name].items() if is_required}
            <= fields.keys()
            <= current[name].keys()
        ), name


def test_a_watched_file_resumes_from_its_bookmark(released, tmp_path):
    export, path = released["export"], tmp_path / "export.csv"
    path.write_text(export["text"])
    progress = read_new(path, ReadOptions(timezone="UTC"), export["bookmark"], is_settled=True)
    values = np.hstack([chunk.values for item in progress for chunk in item.chunks])
    assert 0 < export["rows_read"] < 400
    assert values.tolist() == list(range(export["rows_read"], 400))
