import pytest

from tests.support.access import further_api


@pytest.fixture(scope="module")
def other(server):
    with further_api(server, origins=["https://Unit.example:443/"]) as url:
        yield url
