"""Backup, restore and retention, through the command line and a running service."""

import json
import signal
import stat
import zipfile
from contextlib import closing

import pytest

from neurobeat_service.cli.client import SampleSender
from neurobeat_streaming.readers import open_recording
from tests.support.processes import neurobeat, serving, until
from tests.support.results import api_snapshot, assert_as_analyzed
from tests.support.signals import ago_s, levels


def send(server, bed, batches, final=False):
    with closing(SampleSender(server.url, server.token)) as sender:
        for batch in batches:
            sender.send(bed, batch, simulated=True)
        sender.send(bed, [], simulated=True, final=final)


@pytest.fixture(scope="module")
def backed_up(tmp_path_factory, simulated):
    """A backup that caught work on every stream, and what the service said once that work was done."""
    folder, batches = tmp_path_factory.mktemp("first"), list(open_recording([simulated[0]]).batches())
    with serving(folder) as server:
        server.send("POST", "/tokens", {"name": "screen", "role": "viewer"})
        server.feed("past", levels("icp", (30, 9000), start_s=ago_s(20 * 86_400)))
        server.send("POST", "/beds/past/events", {"kind": "note", "note": "Ünï"})
        server.send("POST", "/beds/past/discharge", {"time": server.get("/beds/past")["stay"]["latest"]})
        server.send("PATCH", "/beds/past/thresholds", {"icp_high_mmhg": 25})
        send(server, "1", batches[:4])
        server.settle()
        frozen = [server.children(f"worker {role}")[0] for role in ("fitter", "recorder", "monitor")]
        for process, batch, stream in zip(frozen, batches[4:], ("jobs", "results", "samples"), strict=False):
            process.send_signal(signal.SIGSTOP)
            send(server, "1", [batch[:1], batch[1:]])
            until(lambda stream=stream: server.get("/status")["backlog"][stream])
        neurobeat("backup", folder / "backup.zip", "--data-dir", folder / "data")
        for process in frozen:
            process.send_signal(signal.SIGCONT)
        send(server, "1", batches[7:], final=True)
        server.settle()
        assert_as_analyzed(server, "1", simulated[1])
        return folder, batches[7:], api_snapshot(server)


def test_a_restored_service_goes_on_to_the_same_answers_and_then_applies_its_retention(backed_up, simulated, tmp_path):
    folder, rest, answers = backed_up
    neurobeat("restore", folder / "backup.zip", "--data-dir", tmp_path / "data")
    with serving(tmp_path) as server:
        send(server, "1", rest, final=True)
        server.settle()
        assert_as_analyzed(server, "1", simulated[1])
        assert api_snapshot(server) == answers
    with serving(tmp_path, env={"NEUROBEAT_KEEP_STAYS_DAYS": "19", "NEUROBEAT_KEEP_BEATS_DAYS": "30"}) as server:
        until(lambda: not server.items("/beds/1/beats"))
        assert [stay["bed"] for stay in server.items("/stays")] == ["1"]
        assert_as_analyzed(server, "1", simulated[1])
        assert [server.items("/audit")[0][name] for name in ("made_by", "action")] == ["retention", "erase"]


def test_a_stopped_service_is_backed_up_too_and_every_file_is_private(backed_up):
    folder = backed_up[0]
    neurobeat("backup", folder / "data" / "stopped.zip", "--data-dir", folder / "data")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in [folder / "data", *(folder / "data").rglob("*")]}
    assert "stopped.zip" in modes
    assert {name for name, mode in modes.items() if mode & 0o077} == set()


def test_nothing_is_overwritten_and_no_empty_service_is_backed_up(backed_up, tmp_path):
    folder, notes = backed_up[0], tmp_path / "notes.txt"
    notes.write_text("mine")
    for command, file, data, expected_error in [
        ("restore", folder / "backup.zip", folder / "data", "There is data here already"),
        ("backup", notes, folder / "data", "is not a backup to replace"),
        ("backup", tmp_path / "new.zip", tmp_path / "typo", "No service has its queue"),
    ]:
        assert expected_error in neurobeat(command, file, "--data-dir", data, check=False).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_damaged_or_newer_backup_is_refused_and_leaves_room_for_a_good_one(backed_up, tmp_path):
    good, bad, into = backed_up[0] / "backup.zip", tmp_path / "bad.zip", ["--data-dir", tmp_path / "data"]
    content = good.read_bytes()
    bad.write_bytes(content[:-3000] + bytes(100) + content[-2900:])
    assert "it is damaged" in neurobeat("restore", bad, *into, check=False).stderr
    with zipfile.ZipFile(bad, "w") as archive:
        archive.writestr("neurobeat-backup.json", json.dumps({"format": 2}))
    assert "newer neurobeat" in neurobeat("restore", bad, *into, check=False).stderr
    neurobeat("restore", good, *into)


def test_a_data_folder_from_a_newer_version_is_refused(tmp_path):
    (tmp_path / "neurobeat.json").write_text('{"format": 2, "kind": "ward"}')
    assert "newer neurobeat" in neurobeat("serve", "--port", 0, "--data-dir", tmp_path, check=False).stderr
