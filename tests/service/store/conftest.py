"""Each test that asks for a store runs on both SQLite and PostgreSQL."""

from contextlib import closing

import pytest

from neurobeat_service.store.database import Database
from tests.support.servers import postgres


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
