"""One Valkey server for each test module, emptied before each test."""

from contextlib import closing

import pytest

from neurobeat_streaming.transport.client import connect
from tests.support.servers import valkey


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with valkey(tmp_path_factory.mktemp("valkey")) as address:
        yield address


@pytest.fixture
def client(url):
    with closing(connect(url)) as connected:
        connected.flushall()
        yield connected
