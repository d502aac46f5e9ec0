import pytest

from tests.service.export.downloads import NOTE


@pytest.fixture(scope="session")
def ward(server, simulated):
    """The bed `exported`, which holds the record that `analyze` was given."""
    server.replay(simulated[0], "--bed", "exported")
    server.settle()
    server.send("POST", "/beds/exported/events", {"note": NOTE})
    return server
