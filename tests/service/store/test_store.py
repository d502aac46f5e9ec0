import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select, text

from neurobeat_service.errors import UserError
from neurobeat_service.pipeline.recorder import store
from neurobeat_service.store import audit, points, series, tables
from neurobeat_service.store import database as database_module
from neurobeat_service.store import database as databases
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.core.window_fit import unfitted
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.messages import FitResult, MonitorResult
from tests.support.processes import until
from tests.support.servers import postgres
from tests.support.stores import new_store

STAY = Stay("a" * 16, "1", revision=1, start_us=0)


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def url(request, tmp_path_factory):
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path_factory.mktemp('store')}/store.sqlite"
    else:
        with postgres("password") as port:
            yield f"postgresql://neurobeat:password@127.0.0.1:{port}/neurobeat"


@pytest.fixture
def connection(url):
    with closing(Database(url)) as database:
        database.migrate()
        with database.writing() as opened:
            yield opened
            opened.rollback()


def contents(connection):
    return {name: sorted(map(str, connection.execute(select(table)))) for name, table in tables.metadata.tables.items()}


def test_migrations_build_the_tables_that_the_code_uses(connection):
    assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_a_second_delivery_stores_nothing_new(connection):
    monitor, results = BedMonitor(), []
    simulator = Simulator(SCENARIOS["plateau-waves"], span_s=600)
    for _ in range(15):
        findings = monitor.push(simulator.advance(300))
        results += [MonitorResult(replace(STAY, latest_us=simulator.time_us), monitor.heart.status, findings)]
        results += [FitResult(STAY, unfitted(window, "test")) for window in findings.windows]
    store(connection, results, 0)
    once = contents(connection)
    store(connection, results, 0)
    assert contents(connection) == once
    assert all(once[name] for name in ("stays", "points", "blocks", "windows", "alerts"))


@pytest.mark.parametrize("order", [(True, False), (False, True)])
def test_a_supplied_mean_wins_whichever_comes_first(connection, order):
    for supplied in order:
        findings = MonitorOutput(means=[Mean("cpp", 10, 70.0 if supplied else 80.0, supplied)])
        store(connection, [MonitorResult(STAY, BedMonitor().heart.status, findings)], 0)
    assert series.trends_in(connection, STAY.id, series.Span()).values.tolist() == [[70]]
    assert series.last_value(connection, STAY.id, "cpp") == 70


@pytest.mark.parametrize("seed", range(4))
def test_a_series_reads_the_same_however_much_of_it_is_packed(connection, seed):
    random, expected = np.random.default_rng(seed), {}
    for _ in range(12):
        times_us = (random.choice(3000, 80, replace=False) * 10**7 - 10**10).tolist()
        rows = [
            {
                "stay": "s",
                "series": "icp",
                "time_us": time_us,
                "value": random.random(),
                "flag": int(random.integers(2)),
            }
            for time_us in times_us
        ]
        points.add(connection, rows)
        for row in rows:
            if row["flag"] > expected.get(row["time_us"], (0, -1))[1]:
                expected[row["time_us"]] = row["value"], row["flag"]
        points.pack(connection, "s", points.packed_until_us("s", times_us[0]))
        span, limit = series.Span(*sorted(times_us[1:3])), [None, 3, 300][random.integers(3)]
        found = points.read(connection, "s", "icp", span, limit)
        wanted = sorted(
            (time_us, *rest) for time_us, rest in expected.items() if span.start_us <= time_us <= span.end_us
        )
        assert list(zip(*(column.tolist() for column in vars(found).values()), strict=True)) == wanted[:limit]


def test_a_database_from_a_newer_version_is_refused(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path}/store.sqlite")) as database:
        database.migrate()
        with database.writing() as connection:
            connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
        with pytest.raises(UserError, match="newer neurobeat"):
            database.migrate()


def test_any_cursor_fits_the_audit_trails_numbers(connection):
    audit.record(connection, "someone", "admit", "1", STAY.id)
    assert len(audit.newest_changes(connection, 10**18 - 1, 10, series.Span(), of_beds_only=False)) == 1


def test_a_commit_waits_for_the_disk_whatever_the_servers_default(url):
    if url.startswith("sqlite"):
        asked, expected = "PRAGMA synchronous", 2
    else:
        url, asked, expected = f"{url}?options=-csynchronous_commit%3Doff", "SHOW synchronous_commit", "on"
    with closing(Database(url)) as database, database.writing() as connection:
        assert connection.scalar(text(asked)) == expected


def test_sqlites_log_is_emptied_though_someone_is_always_reading(tmp_path, monkeypatch):
    def read():
        """Each read begins before the last one ends."""
        readers = [sqlite3.connect(tmp_path / "store.sqlite") for _ in range(2)]
        while not stop.wait(0.01):
            readers[0].executescript("BEGIN; SELECT * FROM changes LIMIT 1")
            reading.set()
            readers.reverse()
            readers[0].rollback()
        for reader in readers:
            reader.close()

    def log_shrinks():
        before = (log := tmp_path / "store.sqlite-wal").stat().st_size
        with database.writing() as connection:
            audit.record(connection, "someone", "admit", "1", STAY.id)
        return log.stat().st_size < before

    stop, reading = threading.Event(), threading.Event()
    monkeypatch.setattr(databases, "_LOOK_AT_LOG_S", 0)
    with closing(new_store(tmp_path)) as database, ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(database_module, "LOG_BYTES", 2**18)
        pool.submit(read)
        try:
            assert reading.wait(30)
            until(log_shrinks, 30)
        finally:
            stop.set()


def test_an_erasure_does_not_keep_writers_waiting_for_a_long_read(tmp_path, monkeypatch):
    monkeypatch.setattr(database_module, "WAIT_S", 3600)
    monkeypatch.setattr(database_module, "SHORT_WAIT_S", 0.01)
    with closing(new_store(tmp_path)) as database, database.reading() as reader:
        reader.exec_driver_sql("BEGIN")
        reader.execute(select(tables.stays)).all()
        (erasure := threading.Thread(target=database.drop_old_pages, daemon=True)).start()
        erasure.join(30)
        assert not erasure.is_alive()
