"""Fixtures for the service's tests: a running service, a simulated record and a browser."""

import itertools
import os
import shutil

import pytest

from tests.support.processes import neurobeat, serving

_beds = itertools.count(1)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A running service that the tests share."""
    with serving(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def bed():
    """A bed ID that no other test uses."""
    return f"bed{next(_beds)}"


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A simulated record with plateau waves, and the folder that `analyze` made of it."""
    folder = tmp_path_factory.mktemp("simulated")
    neurobeat("simulate", "plateau-waves", "--minutes", 40, "--out", folder / "waves")
    neurobeat("analyze", folder / "waves.hea", "--out", folder / "out")
    return folder / "waves.hea", folder / "out"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = os.environ.get("NEUROBEAT_TEST_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("needs chromium on the PATH, or in NEUROBEAT_TEST_BROWSER")
    with sync_playwright() as playwright:
        # No name resolves, so a page that needs the outside world fails here too.
        flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def page(browser):
    """A browser page. `page.errors` collects its errors, and `page.addresses` the URLs that it requests."""
    with browser.new_context(viewport={"width": 1400, "height": 900}) as context:
        page = context.new_page()
        page.errors, page.addresses = [], []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.addresses.append(request.url))
        yield page
