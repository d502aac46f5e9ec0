"""What a released version stored opens whole, and its beds go on where they stopped."""

import json
from contextlib import ExitStack
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.tail import read_new
from tests.formats.contents import saved_classes, went_on
from tests.support.processes import COMMAND, environment, neurobeat, serving, started
from tests.support.results import all_answers


@pytest.fixture(params=[1])
def released(request, tmp_path):
    with ZipFile(Path(__file__).with_name(f"version-{request.param}.zip")) as archive:
        archive.extractall(tmp_path)
    return json.loads((tmp_path / "expected.json").read_text())


def as_far_as(known, found):
    """A later version may add fields."""
    if isinstance(known, dict):
        return {name: as_far_as(value, found[name]) for name, value in known.items()}
    return [as_far_as(*pair) for pair in zip(known, found, strict=True)] if isinstance(known, list) else found


@pytest.mark.parametrize("source", ["data", "restored"])
def test_a_data_folder_and_a_backup_open_whole_and_go_on(released, tmp_path, source):
    data = tmp_path / source
    if source == "restored":
        neurobeat("restore", tmp_path / "backup.zip", "--data-dir", data)
    with serving(tmp_path, "--no-workers", data=data, ready=False) as server, ExitStack() as workers:
        assert as_far_as(released["stored"], all_answers(server)) == released["stored"]
        assert server.api.get("/beds", headers={"Authorization": f"Bearer {released['token']}"}).is_success
        if source == "data":
            with server.follow(f"cursor={released['cursor']}") as socket:
                assert json.loads(socket.recv(30))["bed"] == "1"
        for role in ("monitor", "fitter", "recorder"):
            command = [*COMMAND, "worker", role, "--data-dir", data]
            workers.enter_context(started(command, tmp_path / "workers.log", env=environment()))
        found = went_on(server, released["rest"])
        assert server.get("/status")["set_aside"] == []
    for name, values in released["went_on"].items():
        assert found[name] == pytest.approx(values, abs=1e-3), name


def test_every_saved_class_takes_the_fields_that_it_was_saved_with(released):
    now = saved_classes()
    for name, fields in released["classes"].items():
        assert {field for field, is_needed in now[name].items() if is_needed} <= fields.keys() <= now[name].keys(), name


def test_a_watched_file_is_read_on_from_its_bookmark(released, tmp_path):
    export, path = released["export"], tmp_path / "export.csv"
    path.write_text(export["text"])
    steps = read_new(path, ReadOptions(timezone="UTC"), export["bookmark"], is_settled=True)
    values = np.hstack([chunk.values for step in steps for chunk in step.chunks])
    assert 0 < export["rows_read"] < 400
    assert values.tolist() == list(range(export["rows_read"], 400))
