"""The transport when Redis fails over, runs out of memory, or loses power."""

import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest
import redis

from neurobeat_service.data_folder import DataFolder
from neurobeat_streaming.core.chunks import BeatTimes
from neurobeat_streaming.transport import live, producer
from neurobeat_streaming.transport.admin import purge_stays
from neurobeat_streaming.transport.client import (
    LIVE_POSITIONS_KEY,
    LIVE_STREAM_KEY,
    connect,
    execute_pipeline,
    is_durable,
    members_key,
)
from neurobeat_streaming.transport.health import Membership, read_backlog
from neurobeat_streaming.transport.samples import Commit, OwnershipLostError, SampleConsumer
from neurobeat_streaming.workers.fitter import FitterWorker
from neurobeat_streaming.workers.runner import WorkerRunner
from tests.streaming.transport.pipeline_steps import PARTITION, drain, icp_means, monitor_worker, send_chunks
from tests.support.processes import free_port, started, until
from tests.support.servers import redis_responds, redis_server, valkey
from tests.support.signals import levels


@pytest.fixture(params=["valkey", "redis"])
def client(request, tmp_path):
    with (valkey if request.param == "valkey" else system_redis)(tmp_path) as url, closing(connect(url)) as connected:
        yield connected


@contextmanager
def system_redis(folder):
    port = free_port()
    flags = ["--bind", "127.0.0.1", "--port", port, "--appendonly", "yes", "--appendfsync", "always"]
    with started([redis_server(), *flags], folder / "log", cwd=folder):
        until(lambda: redis_responds(f"redis://127.0.0.1:{port}"))
        yield f"redis://127.0.0.1:{port}"


@contextmanager
def demoted(client):
    """Make the server a replica of an unused port, and afterwards a primary again."""
    client.replicaof("127.0.0.1", free_port())
    yield
    client.replicaof("NO", "ONE")


@contextmanager
def lossy_failover(client, *keys):
    """Lose what the block writes to these keys, as when a lagging replica takes over."""
    dumps = {key: client.dump(key) for key in keys}
    yield
    with demoted(client):
        pass
    for key, dump in dumps.items():
        client.restore(key, 0, dump, replace=True)


def test_a_monitor_does_not_pass_over_samples_that_took_the_numbers_of_lost_ones(client):
    send_chunks(client, levels("icp", (10, 10)))
    consumer = SampleConsumer(client, PARTITION)
    with lossy_failover(client, *PARTITION.keys("samples", "ledgers", "counters")):
        send_chunks(client, levels("icp", (11, 10), start_s=10))
        batch = consumer.read()
    send_chunks(client, levels("icp", (12, 10), start_s=20))
    with pytest.raises(OwnershipLostError):
        consumer.commit(batch, Commit())
    drain(monitor_worker(client), client)
    assert icp_means(client) == [10, 12]


def test_a_subscriber_is_told_to_reload_after_a_failover(client):
    stream = live.LiveStream(client)
    events = [live.LiveEvent("trend", "1", "a", "{}")]
    stream.publish(events)
    with lossy_failover(client, LIVE_STREAM_KEY, LIVE_POSITIONS_KEY):
        stream.publish(events)
        before = stream.latest_cursor()
    after = stream.latest_cursor()
    stream.publish(events * 2)
    with pytest.raises(live.CursorLostError):
        stream.read_after(before, wait=False)
    stream.check(after)
    assert len(stream.read_after(after, wait=False)) == 2


def test_live_events_need_no_right_to_info(client):
    client.execute_command("ACL", "SETUSER", "default", "-info")
    stream = live.LiveStream(client)
    cursor = stream.latest_cursor()
    stream.publish([live.LiveEvent("trend", "1", "a", "{}")])
    assert len(stream.read_after(cursor, wait=False)) == 1


def test_connections_to_a_former_primary_are_given_up(tmp_path):
    with system_redis(tmp_path) as url, closing(connect(url)) as client, demoted(client):
        first = client.client_id()
        with pytest.raises(redis.ReadOnlyError):
            send_chunks(client, levels("icp", (10, 10)))
        assert client.client_id() != first


def test_a_change_that_the_client_library_sends_twice_is_made_once(client, monkeypatch):
    monkeypatch.setattr(producer, "execute_pipeline", lambda *sent: execute_pipeline(*sent) and execute_pipeline(*sent))
    assert send_chunks(client, levels("icp", (10, 10)))[0].accepted == 10
    assert producer.SampleProducer(client, {}).update("1", lambda ledger: ledger.discharge(None, 2)).ended_us
    assert read_backlog(client).samples == 2


def test_workers_that_start_in_a_server_out_of_memory_work_off_the_backlog(client):
    client.xadd(PARTITION.key("jobs"), {"at": 1, "data": b"\xff"}, "0-*")
    send_chunks(client, BeatTimes(np.cumsum(np.random.default_rng(0).normal(800_000, 9000, 1100)).astype(np.int64)))
    client.config_set("maxmemory", 1)
    with pytest.raises(redis.OutOfMemoryError):
        send_chunks(client, levels("icp", (10, 10)))
    drain(monitor_worker(client), client)
    for _ in range(2):
        worker = FitterWorker(client, PARTITION, "numba")
    worker.step()
    backlog = read_backlog(client)
    assert (backlog.jobs, backlog.results, backlog.set_aside) == (0, 3, 1)


def test_a_dead_worker_is_missed_though_the_clock_was_set_back(client):
    client.zadd(members_key("monitor"), {"dead": client.time()[0] + 3600})
    assert Membership(client, "monitor").heartbeat("living") == ["living"]


def test_a_server_that_does_not_sync_during_a_rewrite_is_not_durable(client):
    assert is_durable(client)
    client.config_set("no-appendfsync-on-rewrite", "yes")
    assert not is_durable(client)


def test_an_erasure_is_not_content_with_a_rewrite_that_began_before_it(client):
    send_chunks(client, levels("icp", (10, 10)))
    client.config_set("rdb-key-save-delay", 50_000)
    client.bgrewriteaof()
    purge_stays(client, [])
    assert client.info("persistence")["aof_rewrites"] == 2


def test_a_failure_that_goes_on_is_logged_once(client, caplog):
    def make_worker(partition):
        attempts.append(partition)
        if len(attempts) > 20:
            stop.set()
        raise redis.ConnectionError(f"cause {partition.number % 2}")

    stop, attempts = threading.Event(), []
    WorkerRunner(client, "fitter", "one", make_worker, exclusive=False).run(stop)
    assert len(caplog.records) == 2


@pytest.mark.parametrize("lost_bytes", [0, 100])
def test_the_built_in_server_starts_after_a_power_cut_with_each_write_whole_or_absent(tmp_path, lost_bytes):
    second, queue = levels("icp", (11, 10), start_s=10), DataFolder(tmp_path).valkey_dir
    with valkey(tmp_path) as url, closing(connect(url)) as client:
        send_chunks(client, levels("icp", (10, 10)))
        send_chunks(client, second)
    (log,) = queue.glob("appendonlydir/*.incr.aof")
    log.write_bytes(log.read_bytes()[: -lost_bytes or None] + bytes(100_000))
    unfinished = queue / "temp-rewriteaof-1.aof"
    unfinished.touch()
    with valkey(tmp_path) as url, closing(connect(url)) as client:
        assert send_chunks(client, second)[0].accepted == (10 if lost_bytes else 0)
        drain(monitor_worker(client), client)
        assert (icp_means(client), unfinished.exists()) == ([10, 11], False)
