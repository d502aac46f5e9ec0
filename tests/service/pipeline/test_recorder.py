"""Batch sizes and dead letters in the recorder."""

from contextlib import closing
from dataclasses import replace

import pytest

from neurobeat_service.pipeline import recorder
from neurobeat_service.store import series
from neurobeat_service.store.points import Span
from neurobeat_streaming.core.codec import dump
from neurobeat_streaming.core.heart import HeartStatus
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.transport import results
from neurobeat_streaming.transport.client import LIVE_STREAM_KEY, Partition, connect
from neurobeat_streaming.transport.health import read_backlog
from neurobeat_streaming.transport.messages import MonitorResult
from tests.support.servers import valkey
from tests.support.stores import STAY, new_store

PARTITION = Partition.of(STAY.bed)


@pytest.fixture
def recorder_setup(tmp_path):
    with valkey(tmp_path) as url, closing(connect(url)) as client, closing(new_store(tmp_path)) as database:
        yield client, database, recorder.RecorderWorker(client, PARTITION, recorder.Recorder(client, database))


def queue_means(client, times_us, stay=STAY, message=""):
    findings = MonitorOutput(means=[Mean("icp", time_us, 10.0, False) for time_us in times_us])
    client.xadd(
        PARTITION.key("results"), {"at": 1, "data": dump(MonitorResult(stay, HeartStatus("ok", message), findings))}
    )


def count_stored_means(database):
    with database.reading() as connection:
        return len(series.trends_in(connection, STAY.id, Span()).values)


def test_a_backfill_that_has_piled_up_is_stored_a_little_at_a_time(recorder_setup, monkeypatch):
    client, database, worker = recorder_setup
    monkeypatch.setattr(results, "MAX_BATCH_BYTES", 100_000)
    for first in range(0, 3000, 500):
        queue_means(client, range(first, first + 500))
    worker.step()
    assert 0 < count_stored_means(database) < 3000
    while read_backlog(client).results:
        worker.step()
    assert (count_stored_means(database), client.xlen(LIVE_STREAM_KEY)) == (3000, 3000)


@pytest.mark.parametrize(
    "fault",
    [{"times_us": [1], "message": ["the driver takes no list"]}, {"times_us": [2**61]}],
    ids=["cannot be stored", "cannot be published"],
)
def test_one_bad_result_holds_up_no_other(recorder_setup, fault):
    client, database, worker = recorder_setup
    queue_means(client, stay=replace(STAY, id="b" * 16, bed="other"), **fault)
    queue_means(client, [1])
    worker.step()
    backlog = read_backlog(client)
    assert (count_stored_means(database), client.xlen(LIVE_STREAM_KEY)) == (1, 1)
    assert (backlog.results, backlog.set_aside) == (0, 1)
