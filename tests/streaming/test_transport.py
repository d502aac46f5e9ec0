import asyncio
from contextlib import closing

import numpy as np
import pytest

from neurobeat_streaming.core.chunks import BeatTimes, Samples
from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.core.saving import load
from neurobeat_streaming.transport import jobs, live
from neurobeat_streaming.transport.backlog import Backlog, read_backlog
from neurobeat_streaming.transport.connection import connect, connect_async, is_durable
from neurobeat_streaming.transport.intake import LIVE_ROOM, BacklogFullError, Intake, Room
from neurobeat_streaming.transport.keys import LIVE, Partition
from neurobeat_streaming.transport.results import Results
from neurobeat_streaming.transport.samples import OwnershipLostError
from neurobeat_streaming.workers.fitter import FitterWorker
from neurobeat_streaming.workers.monitor import MonitorWorker
from tests.support.servers import valkey
from tests.support.signals import levels

PARTITION = Partition.of("1")


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with valkey(tmp_path_factory.mktemp("valkey")) as address:
        yield address


@pytest.fixture
def client(url):
    with closing(connect(url)) as connected:
        connected.flushall()
        yield connected


def post(client, *chunks, room=LIVE_ROOM):
    return Intake(client, {}).update("1", lambda ledger: ledger.enter(chunks, 1, simulated=False, final=False), room)


def monitor(client):
    return MonitorWorker(client, PARTITION, HeartSettings())


def results(client):
    return [load(fields[b"data"]) for _, fields in client.xrange(PARTITION.key("results"))]


def icp_means(client):
    return [mean.value for result in results(client) for mean in result.findings.means if mean.channel == "icp"]


def test_the_built_in_server_has_each_write_on_disk(client):
    assert is_durable(client)


def test_a_second_ingest_process_knows_what_the_first_took(client):
    post(client, levels("icp", (10, 10)))
    assert post(client, levels("icp", (10, 10)))[0].duplicate == 10
    assert read_backlog(client).samples == 1


def test_a_full_backlog_refuses_and_then_takes_the_same_data(client):
    room, second = Room(sample_bytes=1, entries=10), levels("icp", (11, 10), start_s=10)
    post(client, levels("icp", (10, 10)), room=room)
    with pytest.raises(BacklogFullError):
        post(client, second, room=room)
    monitor(client).step()
    assert post(client, second, room=room)[0].accepted == 10


def test_a_former_owner_cannot_commit_and_the_new_one_goes_on_from_its_state(client):
    former = monitor(client)
    post(client, levels("icp", (10, 4)))
    former.step()
    successor = monitor(client)
    post(client, levels("icp", (20, 6), start_s=4))
    with pytest.raises(OwnershipLostError):
        former.step()
    successor.step()
    assert icp_means(client) == [16]


def test_an_entry_that_breaks_the_monitor_is_set_aside_and_the_bed_goes_on(client):
    post(client, levels("icp", (10, 10)))
    post(client, Samples("abp", 0, 1.0, np.array(["not a number"] * 10)))
    post(client, levels("icp", (11, 10), start_s=10))
    monitor(client).step()
    assert icp_means(client) == [10, 11]
    assert read_backlog(client) == Backlog(samples=0, jobs=0, results=2, set_aside=1)


def test_fits_leave_in_order_and_once_though_a_fitter_stalls(client, monkeypatch):
    post(client, BeatTimes(np.cumsum(np.random.default_rng(0).normal(800_000, 9000, 1500)).astype(np.int64)))
    monitor(client).step()
    waiting = read_backlog(client).jobs
    stalled = jobs.Jobs(client, PARTITION)
    taken = stalled.take()
    FitterWorker(client, PARTITION, "numba").step()
    assert len(results(client)) == 1
    monkeypatch.setattr(jobs, "ABANDONED_MS", 0)
    FitterWorker(client, PARTITION, "numba").step()
    stalled.finish({job_id: b"late" for job_id, _ in taken})
    assert [result.fit.beats for result in results(client)[1:]] == list(range(1024, 1024 + 64 * waiting, 64))
    assert waiting > len(taken)


def test_two_recorders_announce_a_result_once(client):
    post(client, levels("icp", (10, 10)))
    monitor(client).step()
    recorders = [Results(client, PARTITION), Results(client, PARTITION)]
    for recorder, batch in [(recorder, recorder.read()) for recorder in recorders]:
        recorder.commit(batch, [live.Announcement("trend", "1", "a", "{}")])
    assert (client.xlen(LIVE), read_backlog(client).results) == (1, 0)


@pytest.mark.parametrize(
    "forget", [lambda client: client.xtrim(LIVE, 1, approximate=False), lambda client: client.flushall()]
)
def test_a_follower_is_told_when_it_has_missed_something(client, url, forget):
    announcer = live.Announcer(client)
    cursor = announcer.latest_cursor()
    announcer.announce([live.Announcement("trend", "1", "a", "{}")] * 2)
    forget(client)

    async def first():
        async with connect_async(url) as follower:
            await anext(live.follow(follower, cursor))

    with pytest.raises(live.CursorLostError):
        asyncio.run(first())
