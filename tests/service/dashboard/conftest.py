import pytest

from tests.service.dashboard.driving import sign_in, simulate


@pytest.fixture
def screen(server, page):
    """A signed-in page, which must log no error, contact no other host and put the token in no URL."""
    sign_in(page, server)
    yield page
    assert page.errors == []
    assert all(address.startswith((server.url, "data:", "blob:")) for address in page.addresses)
    assert not any(server.token in address for address in [page.url, *page.addresses[1:]])


@pytest.fixture(scope="session")
def patient(server):
    """A bed with 40 min of ECG, ICP and arterial pressure."""
    simulate(server, "patient", 2400)
    return "patient"
