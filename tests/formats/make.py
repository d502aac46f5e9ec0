"""Write a fixture of this version's stored data, for later versions to open. Never replace a released fixture.

python -m tests.formats.make tests/formats/version-N.zip
"""

import json
import signal
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from zipfile import ZIP_LZMA, ZipFile

import numpy as np

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.tail import read_new
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.client import connect
from tests.formats.contents import resume_recording, saved_classes
from tests.support.processes import neurobeat, serving, until
from tests.support.results import api_snapshot
from tests.support.signals import chunk_json, levels

START_S = 1_767_600_000


def post(server, bed, chunks):
    server.send("POST", f"/beds/{bed}/samples?simulated=true", request_body(chunks))


def request_body(chunks):
    return [
        chunk_json(Samples(chunk.channel, chunk.start_us, chunk.rate_hz, chunk.values.round(3))) for chunk in chunks
    ]


def store_a_past_stay(server):
    """Store a discharged stay that has a label, a changed threshold and an event."""
    server.send("POST", "/beds/2/admit", {"label": "P-17", "time": to_iso((START_S - 9000) * 10**6)})
    server.send("PATCH", "/beds/2/thresholds", {"icp_high_mmhg": 25})
    supplied = {"icp": 30, "cpp": 55, "pbto2": 25}
    post(
        server,
        "2",
        [levels(name, (value, 7500), rate_hz=0.1, start_s=START_S - 9000) for name, value in supplied.items()],
    )
    server.settle()
    event = {"kind": "craniectomy", "note": "Ünï", "time": to_iso((START_S - 4000) * 10**6)}
    server.send("POST", "/beds/2/events", event)
    server.send("POST", "/beds/2/discharge", {"time": to_iso((START_S - 1000) * 10**6)})


def leave_work_on_every_stream(server, simulator):
    """Pause the workers one by one, so that each stream has a backlog. Return the paused processes."""
    frozen = [server.children(f"worker {role}")[0] for role in ("fitter", "recorder", "monitor")]
    for process, stream, seconds in zip(frozen, ("jobs", "results", "samples"), (70, 3, 2), strict=True):
        process.send_signal(signal.SIGSTOP)
        for _ in range(seconds):
            post(server, "1", simulator.advance(1))
        until(lambda stream=stream: server.get("/status")["backlog"][stream])
        until(lambda stream=stream: stream == "samples" or not server.get("/status")["backlog"]["samples"])
        if stream == "jobs":
            until(lambda: not server.get("/status")["backlog"]["results"])
    return frozen


def shrink_queue(folder):
    """Remove the workers' heartbeats, and compact Valkey's append-only file."""
    with closing(connect(f"unix://{folder.socket}")) as client:
        # These keys contain the host name.
        client.delete(*client.keys("neurobeat:{members}:*"))
        client.bgrewriteaof()
        until(lambda: not client.info("persistence")["aof_rewrite_in_progress"])


def make_half_read_export(path):
    """Read the first half of an ICM+ export, and return its whole text, the bookmark and the row count."""
    rows = "".join(f"{46027.5 + second / 86_400:.8f};{second}\n".replace(".", ",") for second in range(400))
    whole = f"DateTime;ICP\n{rows}"
    path.write_text(whole[: len(whole) // 2])
    progress = list(read_new(path, ReadOptions(timezone="UTC"), None, is_settled=False))
    values = np.hstack([chunk.values for item in progress for chunk in item.chunks])
    return {"text": whole, "bookmark": progress[-1].bookmark, "rows_read": len(values)}


def main(target):
    simulator = Simulator(SCENARIOS["plateau-waves"], start_us=START_S * 10**6, span_s=2400)
    with tempfile.TemporaryDirectory() as name, ZipFile(target, "x", ZIP_LZMA) as archive:
        work = Path(name)
        with serving(work) as server:
            token = server.send("POST", "/tokens", {"name": "screen", "role": "viewer"})["token"]
            store_a_past_stay(server)
            post(server, "1", simulator.advance(1200))
            server.settle()
            cursor = server.get("/beds")["cursor"]
            frozen = leave_work_on_every_stream(server, simulator)
            # An old alert that is still active appears a few seconds after the backfill ends.
            until(lambda: len(server.items("/alerts", bed="1", technical=False)) == 2)
            expected = {"stored": api_snapshot(server), "token": token, "cursor": cursor}
            neurobeat("backup", work / "backup.zip", "--data-dir", work / "data")
            shrink_queue(DataFolder(work / "data"))
        assert not any(process.is_running() for process in frozen)
        archive.write(work / "backup.zip", "backup.zip")
        for path in (work / "data").rglob("*"):
            if path.is_file() and path.suffix not in (".log", ".lock"):
                archive.write(path, path.relative_to(work))
        expected["rest"] = request_body(simulator.advance(75))
        with serving(work) as server:
            expected["went_on"] = resume_recording(server, expected["rest"])
        expected |= {"classes": saved_classes(), "export": make_half_read_export(work / "export.csv")}
        archive.writestr("expected.json", json.dumps(expected))


if __name__ == "__main__":
    main(sys.argv[1])
