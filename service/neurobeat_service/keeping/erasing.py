"""Erasing a past stay from everywhere that it is kept."""

import time

import redis

from neurobeat_service.store import journal, stays
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.backlog import samples_ahead
from neurobeat_streaming.transport.erasing import erase_traces
from neurobeat_streaming.transport.intake import Intake
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.transport.samples import committed_position

_LONGEST_WAIT_S = 5


def erase_stay(database: Database, client: redis.Redis, intake: Intake, stay_id: str, by: str) -> None:
    with database.reading() as connection:
        ids = stays.ledger_ids(connection, stay_id)
    # Redis first: if that fails, the stay is still listed and can be erased again.
    for ledger in intake.ledgers():
        if any(occupancy.stay.id in ids for occupancy in ledger.occupancies):
            intake.update(ledger.bed, lambda fresh: fresh.forget(ids))
            _wait_for_monitor(client, Partition.of(ledger.bed))
    erase_traces(client, ids)
    with database.writing() as connection:
        if row := stays.get(connection, stay_id, lock=True):
            journal.forget(connection, stay_id)
            stays.erase(connection, stay_id)
            journal.record(connection, by, "erase", row.bed, stay_id)
    database.drop_old_pages()


def _wait_for_monitor(client: redis.Redis, partition: Partition) -> None:
    number, deadline = samples_ahead(client, partition), time.monotonic() + _LONGEST_WAIT_S
    while committed_position(client, partition) < number and time.monotonic() < deadline:
        time.sleep(0.02)
