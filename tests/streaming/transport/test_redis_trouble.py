"""The transport when Redis fails over, runs out of memory, or loses power."""

import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest
import redis

from neurobeat_service.data_folder import DataFolder
from neurobeat_streaming.core.chunks import BeatTimes
from neurobeat_streaming.transport import live, producer
from neurobeat_streaming.transport.admin import erase_traces
from neurobeat_streaming.transport.client import LIVE, LIVE_POSITIONS, connect, is_durable, members_key, send_all
from neurobeat_streaming.transport.health import Membership, read_backlog
from neurobeat_streaming.transport.samples import Commit, OwnedSamples, OwnershipLostError
from neurobeat_streaming.workers.fitter import FitterWorker
from neurobeat_streaming.workers.runner import WorkerRunner
from tests.streaming.transport.test_transport import PARTITION, drain, icp_means, monitor, post
from tests.support.processes import free_port, started, until
from tests.support.servers import answers, redis_server, valkey
from tests.support.signals import levels


@pytest.fixture(params=["valkey", "redis"])
def client(request, tmp_path):
    with (valkey if request.param == "valkey" else debians)(tmp_path) as url, closing(connect(url)) as connected:
        yield connected


@contextmanager
def debians(folder):
    port = free_port()
    flags = ["--bind", "127.0.0.1", "--port", port, "--appendonly", "yes", "--appendfsync", "always"]
    with started([redis_server(), *flags], folder / "log", cwd=folder):
        until(lambda: answers(f"redis://127.0.0.1:{port}"))
        yield f"redis://127.0.0.1:{port}"


@contextmanager
def demoted(client):
    """A replica of a port where nobody listens, and then a primary again."""
    client.replicaof("127.0.0.1", free_port())
    yield
    client.replicaof("NO", "ONE")


@contextmanager
def forgotten(client, *keys):
    """What is written to these keys meanwhile is lost, as by a replica that lags and then takes over."""
    dumps = {key: client.dump(key) for key in keys}
    yield
    with demoted(client):
        pass
    for key, dump in dumps.items():
        client.restore(key, 0, dump, replace=True)


def test_a_monitor_does_not_pass_over_samples_that_took_the_numbers_of_lost_ones(client):
    post(client, levels("icp", (10, 10)))
    owned = OwnedSamples(client, PARTITION)
    with forgotten(client, *PARTITION.keys("samples", "ledgers", "counters")):
        post(client, levels("icp", (11, 10), start_s=10))
        batch = owned.read()
    post(client, levels("icp", (12, 10), start_s=20))
    with pytest.raises(OwnershipLostError):
        owned.commit(batch, Commit())
    drain(monitor(client), client)
    assert icp_means(client) == [10, 12]


def test_a_follower_is_told_to_reload_after_a_failover(client):
    announcer, news = live.LiveStream(client), [live.LiveEvent("trend", "1", "a", "{}")]
    announcer.announce(news)
    with forgotten(client, LIVE, LIVE_POSITIONS):
        announcer.announce(news)
        before = announcer.latest_cursor()
    after = announcer.latest_cursor()
    announcer.announce(news * 2)
    with pytest.raises(live.CursorLostError):
        announcer.after(before, wait=False)
    announcer.check(after)
    assert len(announcer.after(after, wait=False)) == 2


def test_announcements_need_no_right_to_info(client):
    client.execute_command("ACL", "SETUSER", "default", "-info")
    cursor = (announcer := live.LiveStream(client)).latest_cursor()
    announcer.announce([live.LiveEvent("trend", "1", "a", "{}")])
    assert len(announcer.after(cursor, wait=False)) == 1


def test_connections_to_a_former_primary_are_given_up(tmp_path):
    with debians(tmp_path) as url, closing(connect(url)) as client, demoted(client):
        first = client.client_id()
        with pytest.raises(redis.ReadOnlyError):
            post(client, levels("icp", (10, 10)))
        assert client.client_id() != first


def test_a_change_that_the_client_library_sends_twice_is_made_once(client, monkeypatch):
    monkeypatch.setattr(producer, "send_all", lambda *sent: send_all(*sent) and send_all(*sent))
    assert post(client, levels("icp", (10, 10)))[0].accepted == 10
    assert producer.SampleProducer(client, {}).update("1", lambda ledger: ledger.discharge(None, 2)).ended_us
    assert read_backlog(client).samples == 2


def test_workers_that_start_in_a_server_out_of_memory_work_off_the_backlog(client):
    client.xadd(PARTITION.key("jobs"), {"at": 1, "data": b"\xff"}, "0-*")
    post(client, BeatTimes(np.cumsum(np.random.default_rng(0).normal(800_000, 9000, 1100)).astype(np.int64)))
    client.config_set("maxmemory", 1)
    with pytest.raises(redis.OutOfMemoryError):
        post(client, levels("icp", (10, 10)))
    drain(monitor(client), client)
    for _ in range(2):
        worker = FitterWorker(client, PARTITION, "numba")
    worker.step()
    backlog = read_backlog(client)
    assert (backlog.jobs, backlog.results, backlog.set_aside) == (0, 3, 1)


def test_a_dead_worker_is_missed_though_the_clock_was_set_back(client):
    client.zadd(members_key("monitor"), {"dead": client.time()[0] + 3600})
    assert Membership(client, "monitor").beat("living") == ["living"]


def test_a_server_that_does_not_sync_during_a_rewrite_is_not_durable(client):
    assert is_durable(client)
    client.config_set("no-appendfsync-on-rewrite", "yes")
    assert not is_durable(client)


def test_an_erasure_is_not_content_with_a_rewrite_that_began_before_it(client):
    post(client, levels("icp", (10, 10)))
    client.config_set("rdb-key-save-delay", 50_000)
    client.bgrewriteaof()
    erase_traces(client, [])
    assert client.info("persistence")["aof_rewrites"] == 2


def test_a_failure_that_goes_on_is_logged_once(client, caplog):
    def hire(partition):
        hired.append(partition)
        if len(hired) > 20:
            stop.set()
        raise redis.ConnectionError(f"cause {partition.number % 2}")

    stop, hired = threading.Event(), []
    WorkerRunner(client, "fitter", "one", hire, exclusive=False).run(stop)
    assert len(caplog.records) == 2


@pytest.mark.parametrize("lost_bytes", [0, 100])
def test_the_built_in_server_starts_after_a_power_cut_with_each_write_whole_or_absent(tmp_path, lost_bytes):
    second, queue = levels("icp", (11, 10), start_s=10), DataFolder(tmp_path).queue
    with valkey(tmp_path) as url, closing(connect(url)) as client:
        post(client, levels("icp", (10, 10)))
        post(client, second)
    (log,) = queue.glob("appendonlydir/*.incr.aof")
    log.write_bytes(log.read_bytes()[: -lost_bytes or None] + bytes(100_000))
    (unfinished := queue / "temp-rewriteaof-1.aof").touch()
    with valkey(tmp_path) as url, closing(connect(url)) as client:
        assert post(client, second)[0].accepted == (10 if lost_bytes else 0)
        drain(monitor(client), client)
        assert (icp_means(client), unfinished.exists()) == ([10, 11], False)
