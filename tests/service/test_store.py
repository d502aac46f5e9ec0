from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select, text

from neurobeat_service.errors import RefusalError
from neurobeat_service.store import tables
from neurobeat_service.store.database import Database
from neurobeat_service.store.results import store
from neurobeat_streaming.core.fitting import unfitted
from neurobeat_streaming.core.monitor import BedMonitor, Findings
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.messages import Fitted, Observed
from tests.support.servers import postgres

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
    for _ in range(5):
        findings = monitor.push(simulator.advance(300))
        results += [Observed(STAY, monitor.heart.status, findings)]
        results += [Fitted(STAY, unfitted(window, "test")) for window in findings.windows]
    store(connection, results, 0)
    once = contents(connection)
    store(connection, results, 0)
    assert contents(connection) == once
    assert all(once[name] for name in ("stays", "beats", "means", "windows", "alerts"))


@pytest.mark.parametrize("order", [(True, False), (False, True)])
def test_a_supplied_mean_wins_whichever_comes_first(connection, order):
    for supplied in order:
        findings = Findings(means=[Mean("cpp", 10, 70.0 if supplied else 80.0, supplied)])
        store(connection, [Observed(STAY, BedMonitor().heart.status, findings)], 0)
    assert connection.scalars(select(tables.means.c.value)).all() == [70]


def test_a_database_from_a_newer_version_is_refused(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path}/store.sqlite")) as database:
        database.migrate()
        with database.writing() as connection:
            connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
        with pytest.raises(RefusalError, match="newer neurobeat"):
            database.migrate()
