"""The order of fits, abandoned jobs and jobs that cannot be decoded."""

import numpy as np
import pytest

from neurobeat_streaming.core.chunks import BeatTimes
from neurobeat_streaming.core.codec import FormatError, dump
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.transport import jobs
from neurobeat_streaming.transport.dead_letters import newest_dead_letters
from neurobeat_streaming.transport.health import read_backlog
from neurobeat_streaming.workers.fitter import FitterWorker
from tests.streaming.transport.pipeline_steps import PARTITION, drain, monitor_worker, queued_results, send_chunks


def test_fits_leave_in_order_and_once_though_a_fitter_stalls(client, monkeypatch):
    send_chunks(client, BeatTimes(np.cumsum(np.random.default_rng(0).normal(800_000, 9000, 1500)).astype(np.int64)))
    monitor_worker(client).step()
    waiting = read_backlog(client).jobs
    stalled = jobs.FitJobQueue(client, PARTITION)
    taken = stalled.take()
    FitterWorker(client, PARTITION, "numba").step()
    assert len(queued_results(client)) == 1
    monkeypatch.setattr(jobs, "CLAIM_TIMEOUT_MS", 0)
    FitterWorker(client, PARTITION, "numba").step()
    stalled.finish({job_id: b"late" for job_id, _ in taken})
    assert [result.fit.beats for result in queued_results(client)[1:]] == list(range(1024, 1024 + 64 * waiting, 64))
    assert waiting > len(taken)


def test_an_entry_that_cannot_be_decoded_stops_neither_monitor_nor_fitter(client):
    for stream in ("samples", "jobs"):
        client.xadd(PARTITION.key(stream), {"at": 1, "data": b"\xff\xfe"}, "0-*")
    send_chunks(client, BeatTimes(np.cumsum(np.random.default_rng(0).normal(800_000, 9000, 1100)).astype(np.int64)))
    drain(monitor_worker(client), client)
    FitterWorker(client, PARTITION, "numba").step()
    assert [item.fit.beats for item in queued_results(client)[1:]] == [1024, 1088]
    assert sorted(item.failure.role for item in newest_dead_letters(client)) == ["fitter", "monitor"]


def test_a_job_with_an_unknown_class_stops_the_fitter_and_waits(client):
    client.xadd(
        PARTITION.key("jobs"), {"at": 1, "data": dump(BedMonitor()).replace(b"BedMonitor", b"FutureJobs")}, "0-*"
    )
    with pytest.raises(FormatError, match="FutureJobs"):
        FitterWorker(client, PARTITION, "numba").step()
    assert (read_backlog(client).jobs, read_backlog(client).set_aside) == (1, 0)
