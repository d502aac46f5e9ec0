"""Durability, deduplication, backpressure and the limit on beds."""

import pytest

from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.client import is_durable
from neurobeat_streaming.transport.health import read_backlog
from neurobeat_streaming.transport.producer import BacklogFullError, BacklogLimit, LedgerUpdate, SampleProducer
from tests.streaming.transport.pipeline_steps import monitor_worker, send_chunks
from tests.support.signals import levels


def test_the_built_in_server_has_each_write_on_disk(client):
    assert is_durable(client)


def test_a_second_ingest_process_knows_what_the_first_took(client):
    send_chunks(client, levels("icp", (10, 10)))
    assert send_chunks(client, levels("icp", (10, 10)))[0].duplicate == 10
    assert read_backlog(client).samples == 1


def test_a_full_backlog_refuses_and_then_takes_the_same_data(client):
    limit, second = BacklogLimit(sample_bytes=1, entries=10), levels("icp", (11, 10), start_s=10)
    send_chunks(client, levels("icp", (10, 10)), limit=limit)
    with pytest.raises(BacklogFullError):
        send_chunks(client, second, limit=limit)
    monitor_worker(client).step()
    assert send_chunks(client, second, limit=limit)[0].accepted == 10


def test_beds_past_the_limit_are_refused_until_one_is_discharged(client):
    def admit(bed):
        return SampleProducer(client, {}, max_beds=2).update(bed, lambda ledger: ledger.admit(None, 1))

    admit("1")
    admit("2")
    with pytest.raises(StayConflictError, match="All 2 beds are taken"):
        admit("3")
    SampleProducer(client, {}).update("1", lambda ledger: ledger.discharge(None, 2))
    assert admit("3").bed == "3"


def test_one_bed_in_conflict_leaves_the_others_of_its_batch_alone(client):
    updates = [
        LedgerUpdate("1", lambda ledger: ledger.discharge(None, 1)),
        LedgerUpdate("2", lambda ledger: ledger.admit(None, 1)),
    ]
    SampleProducer(client, {}).apply(updates)
    assert isinstance(updates[0].outcome, StayConflictError)
    assert [ledger.stay for ledger in SampleProducer(client, {}).ledgers()] == [updates[1].result()]
