"""Settings, fixtures and hooks for all tests."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings. A test that needs it is skipped if it is missing."""
    folder = Path(os.environ.get("NEUROBEAT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the real recordings: set NEUROBEAT_TEST_DATA to their folder")
    return folder.resolve()


def pytest_collection_modifyitems(items):
    """Run the slow tests with servers first, so that the short ones balance the xdist workers at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/service", "tests/formats")))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Report a skipped test as failed in CI."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI. {report.longrepr}"
    return report
