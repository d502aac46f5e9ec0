"""Helpers that drive the dashboard in a browser."""

from playwright.sync_api import expect

from neurobeat_service.cli.client import SampleSender
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.support.signals import ago_s

MARKUP = "<img src=x onerror=alert(1)><b>x"

expect.set_options(timeout=60_000)


def sign_in(page, server, token=None):
    page.set_default_timeout(60_000)
    page.emulate_media(reduced_motion="reduce")
    page.goto(f"{server.url}/#token={token or server.token}")
    expect(page.get_by_role("heading", name="Ward", exact=True)).to_be_visible()


def visit(page, address):
    page.goto(f"{page.url.partition('#')[0]}#/{address}")


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def submit(page, verb, **fields):
    """Fill in the open dialog, by the names of its fields."""
    dialog = page.get_by_role("dialog")
    for name, value in fields.items():
        control = dialog.locator(f"[name={name}]")
        (control.select_option if control.evaluate("node => node.type") == "select-one" else control.fill)(value)
    press(dialog, verb)


def tile(page, bed):
    return page.locator(f'.tile[data-bed="{bed}"]')


def number(within, measure):
    return within.locator(f"[data-measure={measure}]")


def simulate(server, bed, length_s):
    """Send `length_s` of the plateau-wave scenario to a bed, ending now."""
    simulator = Simulator(SCENARIOS["plateau-waves"], start_us=ago_s(length_s) * SECOND_US, span_s=length_s)
    sender = SampleSender(server.url, server.token)
    for sent_s in range(0, length_s, 300):
        sender.send(bed, simulator.advance(min(300, length_s - sent_s)), simulated=True)
    sender.close()
    server.settle()


def open_window(page):
    press(page, "Last window")
    expect(page.get_by_role("dialog")).to_contain_text("Ljung-Box")
