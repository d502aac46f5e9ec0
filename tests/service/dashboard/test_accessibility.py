import re

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.service.dashboard.driving import open_window, press, tile, visit
from tests.support.signals import ago_s, levels

# Each view, and a selector that matches once it has loaded.
VIEWS = {
    "stays": "table",
    "status": ".definitions",
    "beds/patient/handover": "table",
    "beds/patient/alerts": "table",
    "beds/patient/studies": ".study table",
    "beds/patient/thresholds": "fieldset",
    "beds/patient/files": "form",
    "beds/patient": ".panel",
}
OVERFLOW = "() => [...document.querySelectorAll('html, main, dialog')].some((n) => n.scrollWidth > n.clientWidth)"


def check(page, ready):
    """Check accessibility in both themes, and that the page neither overflows nor shows a broken value."""
    for theme in ("dark", "light"):
        page.emulate_media(color_scheme=theme)
        expect(page.locator("html")).to_have_attribute("data-theme", theme)
        expect(page.locator(ready).first).to_be_visible()
        violations = Axe().run(page).response["violations"]
        serious = [found for found in violations if found["impact"] in ("serious", "critical")]
        assert [(found["id"], node["html"]) for found in serious for node in found["nodes"]] == [], (page.url, theme)
    assert not page.evaluate(OVERFLOW), page.url
    # A field that is missing from the API's response would show as one of these.
    assert not re.search(r"NaN|undefined|\[object", page.inner_text("body")), page.url


def test_no_view_has_a_serious_finding_or_runs_off_a_tablet(server, patient, bed, screen):
    screen.set_viewport_size({"width": 820, "height": 1180})
    server.feed(bed, levels("icp", (30, 330), start_s=ago_s(320)))
    expect(tile(screen, bed)).to_contain_text("ICP high")
    server.send("POST", f"/beds/{bed}/events", {"kind": "suction"})
    check(screen, ".tile")
    for address, ready in ({f"beds/{bed}/events": "table"} | VIEWS).items():
        visit(screen, address)
        check(screen, f"main {ready}")
    open_window(screen)
    check(screen, "dialog figure")
    press(screen, "Close")
    press(screen, "Help")
    check(screen, "dialog .help")
    press(screen, "Close")
    press(screen, "Mark event")
    check(screen, "dialog form")


def test_the_sign_in_form_has_no_serious_finding(server, page):
    page.goto(server.url)
    check(page, "form")
