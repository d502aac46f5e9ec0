"""Fencing, checkpoints, replay and dead letters in the monitor worker."""

import numpy as np
import pytest

from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.stays.stay import Stay, StayUpdate
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.dead_letters import newest_dead_letters
from neurobeat_streaming.transport.health import read_backlog
from neurobeat_streaming.transport.samples import OwnershipLostError
from neurobeat_streaming.workers import monitor as monitor_module
from tests.streaming.transport.pipeline_steps import (
    PARTITION,
    drain,
    icp_means,
    monitor_worker,
    queued_results,
    send_chunks,
)
from tests.support.signals import levels


def test_a_former_owner_cannot_commit_and_the_new_one_goes_on_from_its_state(client):
    former = monitor_worker(client)
    send_chunks(client, levels("icp", (10, 4)))
    former.step()
    successor = monitor_worker(client)
    send_chunks(client, levels("icp", (20, 6), start_s=4))
    with pytest.raises(OwnershipLostError):
        former.step()
    successor.step()
    assert icp_means(client) == [16]


def test_an_entry_that_breaks_the_monitor_becomes_a_dead_letter_and_the_bed_goes_on(client):
    send_chunks(client, levels("icp", (10, 10)))
    send_chunks(client, Samples("abp", 0, 1.0, np.array(["not a number"] * 10)))
    send_chunks(client, levels("icp", (11, 10), start_s=10))
    drain(monitor_worker(client), client)
    assert icp_means(client) == [10, 11]
    assert [(item.failure.role, item.failure.bed) for item in newest_dead_letters(client)] == [("monitor", "1")]


@pytest.mark.parametrize(
    ("known", "unknown", "message"),
    [
        (b"ChannelMeans", b"FutureStages", "unknown class 'FutureStages'"),
        (b"levels", b"future", "unknown field 'future'"),
    ],
)
def test_state_with_an_unknown_class_or_field_stops_the_monitor_and_loses_nothing(client, known, unknown, message):
    send_chunks(client, levels("icp", (10, 14)))
    monitor_worker(client).step()
    ((name, state),) = client.hgetall(PARTITION.key("states")).items()
    client.hset(PARTITION.key("states"), name, state.replace(known, unknown))
    send_chunks(client, levels("icp", (20, 6), start_s=14))
    for _ in range(5):
        with pytest.raises(FormatError, match=message):
            monitor_worker(client).step()
    assert (read_backlog(client).samples, read_backlog(client).set_aside) == (1, 0)
    client.hset(PARTITION.key("states"), name, state)
    drain(monitor_worker(client), client)
    assert icp_means(client) == [10, 16]


def test_a_threshold_that_a_later_version_added_stops_the_monitor_and_loses_nothing(client):
    stay = Stay("0" * 16, "1", revision=1, start_us=0, thresholds={"future_mmhg": 30})
    data = dump([StayUpdate(stay, [levels("icp", (10, 10))])])
    client.xadd(PARTITION.key("samples"), {"at": 1, "us": 0, "bed": "1", "data": data}, "0-*")
    with pytest.raises(FormatError, match="unknown threshold 'future_mmhg'"):
        monitor_worker(client).step()
    assert (read_backlog(client).samples, read_backlog(client).set_aside) == (1, 0)


def test_a_stay_whose_saved_state_is_broken_starts_afresh(client):
    send_chunks(client, levels("icp", (10, 10)))
    monitor_worker(client).step()
    client.hset(PARTITION.key("states"), client.hkeys(PARTITION.key("states"))[0], b"\x01broken")
    for step in range(1, 6):
        send_chunks(client, levels("icp", (10 + step, 10), start_s=10 * step))
    drain(monitor_worker(client), client)
    assert (icp_means(client), read_backlog(client).set_aside) == ([10, 14, 15], 3)


def test_a_stay_whose_state_cannot_be_written_stops_no_monitor_and_starts_afresh(client, monkeypatch):
    worker, unwritable = monitor_worker(client), []
    for step in range(2):
        send_chunks(client, levels("icp", (10 + step, 10), start_s=10 * step))
        worker.step()
    monkeypatch.setattr(monitor_module, "load", lambda data: unwritable.append(load(data)) or unwritable[-1])
    monkeypatch.setattr(
        monitor_module, "dump", lambda value: dump(object() if any(value is x for x in unwritable) else value)
    )
    worker = monitor_worker(client)
    worker.step()
    for step in range(2, 7):
        send_chunks(client, levels("icp", (10 + step, 10), start_s=10 * step))
    drain(worker, client)
    assert (icp_means(client), read_backlog(client).set_aside) == ([10, 11, 15, 16], 3)


def test_a_silent_stay_leaves_memory_and_goes_on_from_its_saved_state(client, monkeypatch):
    monkeypatch.setattr(monitor_module, "IDLE_TIMEOUT_S", 0)
    send_chunks(client, levels("icp", (10, 4)))
    worker = monitor_worker(client)
    worker.step()
    assert not worker._monitors
    send_chunks(client, levels("icp", (20, 6), start_s=4))
    worker.step()
    assert icp_means(client) == [16]


def test_a_monitor_that_takes_over_between_checkpoints_goes_on_exactly(client):
    simulator = Simulator(SCENARIOS["plateau-waves"])
    reference = BedMonitor()
    worker = monitor_worker(client)
    expected = []
    for second in range(90):
        chunks = simulator.advance(1)
        expected += reference.push(chunks).means
        send_chunks(client, *chunks)
        if second % 25 == 24:
            assert client.hlen(PARTITION.key("unsaved"))
            worker = monitor_worker(client)
        worker.step()
    assert [mean for result in queued_results(client) for mean in result.findings.means] == expected != []


def test_raw_waveforms_are_kept_for_half_a_minute_and_expire_once_the_state_is_saved(client, monkeypatch):
    monkeypatch.setattr(monitor_module, "CHECKPOINT_INTERVAL_S", 0)
    for second in range(100):
        send_chunks(client, levels("icp", (10, 1), start_s=second))
    monitor_worker(client).step()
    (key,) = client.keys("*:recent:*")
    assert (client.llen(key), 0 < client.ttl(key) <= 300) == (30, True)
