import pytest

from tests.support.access import extra_api


@pytest.fixture(scope="module")
def other_api(server):
    with extra_api(server, origins=["https://Unit.example:443/"]) as url:
        yield url
