from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from neurobeat_streaming.core.chunks import BeatTimes, Samples
from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport import jobs, live
from neurobeat_streaming.transport.client import LIVE, Partition, connect, is_durable
from neurobeat_streaming.transport.dead_letters import newest_dead_letters
from neurobeat_streaming.transport.health import read_backlog
from neurobeat_streaming.transport.producer import LIVE_LIMIT, BacklogFullError, BacklogLimit, SampleProducer, Update
from neurobeat_streaming.transport.results import commit_results, read_results
from neurobeat_streaming.transport.samples import OwnershipLostError
from neurobeat_streaming.workers import monitor as monitor_module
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


def post(client, *chunks, room=LIVE_LIMIT):
    return SampleProducer(client, {}).update(
        "1", lambda ledger: ledger.enter(chunks, 1, simulated=False, final=False), room
    )


def monitor(client):
    return MonitorWorker(client, PARTITION, HeartSettings())


def drain(worker, client):
    while read_backlog(client).samples:
        worker.step()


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
    room, second = BacklogLimit(sample_bytes=1, entries=10), levels("icp", (11, 10), start_s=10)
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
    drain(monitor(client), client)
    assert icp_means(client) == [10, 11]
    assert [(item.failure.role, item.failure.bed) for item in newest_dead_letters(client)] == [("monitor", "1")]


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


def test_an_entry_that_cannot_be_decoded_stops_neither_monitor_nor_fitter(client):
    for stream in ("samples", "jobs"):
        client.xadd(PARTITION.key(stream), {"at": 1, "data": b"\xff\xfe"}, "0-*")
    post(client, BeatTimes(np.cumsum(np.random.default_rng(0).normal(800_000, 9000, 1100)).astype(np.int64)))
    drain(monitor(client), client)
    FitterWorker(client, PARTITION, "numba").step()
    assert [item.fit.beats for item in results(client)[1:]] == [1024, 1088]
    assert sorted(item.failure.role for item in newest_dead_letters(client)) == ["fitter", "monitor"]


@pytest.mark.parametrize(
    ("known", "unknown", "message"),
    [
        (b"ChannelMeans", b"FutureStages", "unknown class 'FutureStages'"),
        (b"levels", b"future", "unknown field 'future'"),
    ],
)
def test_state_with_an_unknown_class_or_field_stops_the_monitor_and_loses_nothing(client, known, unknown, message):
    post(client, levels("icp", (10, 14)))
    monitor(client).step()
    ((name, state),) = client.hgetall(PARTITION.key("states")).items()
    client.hset(PARTITION.key("states"), name, state.replace(known, unknown))
    post(client, levels("icp", (20, 6), start_s=14))
    for _ in range(5):
        with pytest.raises(FormatError, match=message):
            monitor(client).step()
    assert (read_backlog(client).samples, read_backlog(client).set_aside) == (1, 0)
    client.hset(PARTITION.key("states"), name, state)
    drain(monitor(client), client)
    assert icp_means(client) == [10, 16]


def test_a_job_with_an_unknown_class_stops_the_fitter_and_waits(client):
    client.xadd(
        PARTITION.key("jobs"), {"at": 1, "data": dump(BedMonitor()).replace(b"BedMonitor", b"FutureJobs")}, "0-*"
    )
    with pytest.raises(FormatError, match="FutureJobs"):
        FitterWorker(client, PARTITION, "numba").step()
    assert (read_backlog(client).jobs, read_backlog(client).set_aside) == (1, 0)


def test_a_stay_whose_saved_state_is_broken_starts_afresh(client):
    post(client, levels("icp", (10, 10)))
    monitor(client).step()
    client.hset(PARTITION.key("states"), client.hkeys(PARTITION.key("states"))[0], b"\x01broken")
    for step in range(1, 6):
        post(client, levels("icp", (10 + step, 10), start_s=10 * step))
    drain(monitor(client), client)
    assert (icp_means(client), read_backlog(client).set_aside) == ([10, 14, 15], 3)


def test_a_stay_whose_state_cannot_be_written_stops_no_monitor_and_starts_afresh(client, monkeypatch):
    worker, spoilt = monitor(client), []
    for step in range(2):
        post(client, levels("icp", (10 + step, 10), start_s=10 * step))
        worker.step()
    monkeypatch.setattr(monitor_module, "load", lambda data: spoilt.append(load(data)) or spoilt[-1])
    monkeypatch.setattr(
        monitor_module, "dump", lambda value: dump(object() if any(value is x for x in spoilt) else value)
    )
    (worker := monitor(client)).step()
    for step in range(2, 7):
        post(client, levels("icp", (10 + step, 10), start_s=10 * step))
    drain(worker, client)
    assert (icp_means(client), read_backlog(client).set_aside) == ([10, 11, 15, 16], 3)


def test_a_silent_stay_leaves_memory_and_goes_on_from_its_saved_state(client, monkeypatch):
    monkeypatch.setattr(monitor_module, "IDLE_S", 0)
    post(client, levels("icp", (10, 4)))
    (worker := monitor(client)).step()
    assert not worker._tended
    post(client, levels("icp", (20, 6), start_s=4))
    worker.step()
    assert icp_means(client) == [16]


def test_a_monitor_that_takes_over_between_saves_goes_on_exactly(client):
    simulator, whole, worker = Simulator(SCENARIOS["plateau-waves"]), BedMonitor(), monitor(client)
    expected = []
    for second in range(90):
        expected += whole.push(chunks := simulator.advance(1)).means
        post(client, *chunks)
        if second % 25 == 24:
            assert client.hlen(PARTITION.key("unsaved"))
            worker = monitor(client)
        worker.step()
    assert [mean for result in results(client) for mean in result.findings.means] == expected != []


def test_raw_waveforms_are_kept_for_half_a_minute_and_expire_once_the_state_is_saved(client, monkeypatch):
    monkeypatch.setattr(monitor_module, "SAVE_EVERY_S", 0)
    for second in range(100):
        post(client, levels("icp", (10, 1), start_s=second))
    monitor(client).step()
    (key,) = client.keys("*:recent:*")
    assert (client.llen(key), 0 < client.ttl(key) <= 300) == (30, True)


def test_beds_past_the_limit_are_refused_until_one_is_discharged(client):
    def admit(bed):
        return SampleProducer(client, {}, most_beds=2).update(bed, lambda ledger: ledger.admit(None, 1))

    admit("1"), admit("2")
    with pytest.raises(StayConflictError, match="All 2 beds are taken"):
        admit("3")
    SampleProducer(client, {}).update("1", lambda ledger: ledger.discharge(None, 2))
    assert admit("3").bed == "3"


def test_one_bed_in_conflict_leaves_the_others_of_its_batch_alone(client):
    updates = [Update("1", lambda ledger: ledger.discharge(None, 1)), Update("2", lambda ledger: ledger.admit(None, 1))]
    SampleProducer(client, {}).apply(updates)
    assert isinstance(updates[0].outcome, StayConflictError)
    assert [ledger.stay for ledger in SampleProducer(client, {}).ledgers()] == [updates[1].result()]


def test_two_recorders_announce_a_result_once(client):
    def batch():
        return replace(read_results(client, PARTITION), announcements=[live.LiveEvent("trend", "1", "a", "{}")])

    post(client, levels("icp", (10, 10)))
    monitor(client).step()
    first = batch()
    post(client, levels("icp", (10, 10), start_s=10))
    monitor(client).step()
    for each in (first, batch()):
        commit_results(client, [each])
    assert (client.xlen(LIVE), read_backlog(client).results) == (1, 1)


@pytest.mark.parametrize(
    "forget",
    [
        lambda client: client.xtrim(LIVE, 1, approximate=False),
        lambda client: client.xtrim(LIVE, 0, approximate=False),
        lambda client: client.flushall(),
    ],
)
def test_a_follower_is_told_when_it_has_missed_something(client, forget):
    announcer = live.LiveStream(client)
    cursor = announcer.latest_cursor()
    announcer.announce([live.LiveEvent("trend", "1", "a", "{}")] * 2)
    forget(client)
    with pytest.raises(live.CursorLostError):
        announcer.after(cursor, wait=False)
