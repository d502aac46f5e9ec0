import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from neurobeat_service.reporting.course import Course
from neurobeat_service.reporting.page import report_page
from neurobeat_service.store.series import CHARTED
from neurobeat_service.studies.subject import Subject
from neurobeat_service.thinning import TrendTable
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.fitting import WindowFit
from neurobeat_streaming.core.heart import HeartSettings, HeartStatus
from tests.support.processes import neurobeat
from tests.support.signals import ago_s, levels

MARKUP = '</script><img src=x onerror="alert(1)">$data'


def opened(page, path, content=None):
    if content:
        path.write_bytes(content)
    page.goto(path.as_uri())
    expect(page.locator("#listed > *")).to_have_count(2)
    fetched = [address for address in page.addresses if not address.startswith("data:")]
    assert (page.errors, fetched) == ([], [path.as_uri()])
    return page


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_report_of_analyze_opens_offline_with_every_part_and_is_accessible(page, simulated, theme):
    page.emulate_media(color_scheme=theme)
    opened(page, simulated[1] / "report.html")
    expect(page.locator(".stack canvas")).to_have_count(6)
    expect(page.locator("#listed")).to_contain_text("Plateau wave")
    expect(page.get_by_text("Simulated data")).to_be_visible()
    assert {"Summary", "Data quality", "Settings"} < set(page.locator("h2").all_text_contents())
    assert page.locator(".study img").first.evaluate("image => image.naturalWidth") > 0
    violations = Axe().run(page).response["violations"]
    assert [item["id"] for item in violations if item["impact"] in ("serious", "critical")] == []


def test_a_file_name_stays_text(page, tmp_path):
    source = tmp_path / "<img src=x>.txt"
    source.write_text("".join(f"{800 + beat * 7919 % 41}\n" for beat in range(200)))
    neurobeat("analyze", source, "--out", tmp_path)
    expect(opened(page, tmp_path / "report.html").get_by_role("heading", level=1)).to_have_text(source.name)
    expect(page.locator("#times")).to_contain_text("from the start")


def test_a_past_stay_has_an_audited_report_in_which_notes_stay_text(server, bed, page, tmp_path):
    server.feed(bed, levels("icp", (12, 100), (47, 100), start_s=ago_s(300)))
    server.send("POST", f"/beds/{bed}/events", {"note": MARKUP})
    stay = server.send("POST", f"/beds/{bed}/discharge")["id"]
    server.send("PATCH", f"/stays/{stay}", {"label": "<b>P1"})
    reply = server.api.get(f"/beds/{bed}/report", params={"stay": stay}).raise_for_status()
    opened(page, tmp_path / "report.html", reply.content)
    expect(page.get_by_role("heading", level=1)).to_have_text(f"Bed {bed}, <b>P1")
    expect(page.locator("#listed td").last).to_have_text(MARKUP)
    expect(page.locator("#listed")).to_contain_text("Plateau wave")
    expect(page.get_by_text("ICP at or above 40 for 1 min 40 s")).to_be_visible()
    assert server.items("/audit", stay=stay)[0]["details"] == {"format": "report"}


def test_a_stay_with_no_data_has_a_report_that_says_so(server, bed, page, tmp_path):
    server.send("POST", f"/beds/{bed}/admit")
    opened(page, tmp_path / "report.html", server.api.get(f"/beds/{bed}/report").raise_for_status().content)
    expect(page.locator("#trends")).to_have_text("There is nothing to draw.")


def long_course(days):
    """Noise, with an ICP of 199 for the one mean in the very middle, and 120 beats a minute."""
    random, duration_us = np.random.default_rng(0), days * 86_400 * SECOND_US
    times_us = np.arange(0, duration_us + 1, 10 * SECOND_US)[1:]
    values = random.uniform(100, 120, (len(times_us), 5))
    values[len(times_us) // 2 - 1, 0] = 199
    fixed, ends_us = {"valid": True, "d_vlf": 0.5, "engine": "numba"}, range(0, duration_us, 32 * SECOND_US)
    rows = zip(ends_us, random.random((len(ends_us), len(CHARTED))).tolist(), strict=True)
    fits = [WindowFit(0, end_us, 1024, 0, None, fixed | dict(zip(CHARTED, row, strict=True))) for end_us, row in rows]
    fits[1] = replace(fits[1], reason="noise", measures={"valid": False})
    means = TrendTable(["icp", "cpp", "prx", "hr", "pbto2"], times_us, values)
    subject = Subject(0, True, None, means, fits, [], HeartSettings(), "numba")
    return Course([], subject, duration_us, False, [], Thresholds(), Counter(), HeartStatus("ok", ""))


def test_two_weeks_stay_small_and_zoom_down_to_one_mean(page, tmp_path):
    content = report_page("Long", long_course(14), [], "Asia/Tokyo")
    assert len(content) < 8e6
    panels = opened(page, tmp_path / "report.html", content).locator(".panels")
    keys = ["+"] * 13 + ["ArrowLeft"] * 50
    panels.evaluate(
        "(area, keys) => keys.forEach(key => area.dispatchEvent(new KeyboardEvent('keydown', {key})))", keys
    )
    expect(page.locator(".key b").first).to_have_text("199")
    expect(page.locator(".reading")).to_contain_text(re.compile("8 Jan 1970, (08:59:59|09:00:00)"))


def test_a_longer_stay_is_thinned_and_keeps_its_peak():
    content = report_page("Longer", long_course(30), [], None)
    assert len(content) < 8e6
    assert b",199.0," in content
