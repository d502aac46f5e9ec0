import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.report import ReportData, render_report
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import HeartSettings, HeartStatus
from neurobeat_streaming.core.window_fit import CHARTED_MEASURES, WindowFit
from tests.support.processes import neurobeat
from tests.support.signals import ago_s, levels

MARKUP = '</script><img src=x onerror="alert(1)">$data'


def open_report(page, path, content=None):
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
    open_report(page, simulated[1] / "report.html")
    expect(page.locator(".stack canvas")).to_have_count(6)
    expect(page.locator("#listed")).to_contain_text("Plateau wave")
    expect(page.get_by_text("Simulated data")).to_be_visible()
    expect(page.get_by_role("banner")).to_contain_text("not a certified medical device")
    assert {"Summary", "Data quality", "Settings"} < set(page.locator("h2").all_text_contents())
    assert page.locator(".study img").first.evaluate("image => image.naturalWidth") > 0
    violations = Axe().run(page).response["violations"]
    assert [item["id"] for item in violations if item["impact"] in ("serious", "critical")] == []


def test_a_file_name_stays_text(page, tmp_path):
    source = tmp_path / "<img src=x>.txt"
    source.write_text("".join(f"{800 + beat * 7919 % 41}\n" for beat in range(200)))
    neurobeat("analyze", source, "--out", tmp_path, "--no-studies")
    expect(open_report(page, tmp_path / "report.html").get_by_role("heading", level=1)).to_have_text(source.name)
    expect(page.locator(".about")).to_contain_text("there is no clock")
    expect(page.get_by_text("A window needs an unbroken run of 1024 beats.")).to_be_visible()


def test_times_are_in_the_zone_given_and_an_event_given_is_listed(page, tmp_path):
    rows = "".join(f"2025-07-01 09:{second // 60:02}:{second % 60:02},12\n" for second in range(600))
    (tmp_path / "icp.csv").write_text(f"time,icp[mmHg]\n{rows}")
    flags = ["--timezone", "Asia/Tokyo", "--event", "craniectomy=2025-07-01T00:05Z"]
    neurobeat("analyze", tmp_path / "icp.csv", "--out", tmp_path, *flags)
    facts = open_report(page, tmp_path / "report.html").locator(".about dd").all_text_contents()
    assert facts[:4] == ["1 Jul 2025, 09:00", "1 Jul 2025, 09:10", "Asia/Tokyo", "10 min"]
    assert page.locator("#listed td").all_text_contents()[:2] == ["1 Jul 2025, 09:05:00", "Craniectomy"]


def test_on_paper_the_report_is_light_and_fits_the_width_of_a4(page, simulated):
    page.emulate_media(color_scheme="dark")
    open_report(page, simulated[1] / "report.html").evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 703, "height": 1000})
    expect(page.locator("html")).to_have_attribute("data-theme", "light")
    assert page.evaluate("document.documentElement.scrollWidth") == 703


def test_a_past_stay_has_an_audited_report_in_which_notes_stay_text(server, bed, page, tmp_path):
    server.feed(bed, levels("icp", (12, 100), (47, 100), start_s=ago_s(300)))
    server.send("POST", f"/beds/{bed}/events", {"note": MARKUP})
    stay = server.send("POST", f"/beds/{bed}/discharge")["id"]
    server.send("PATCH", f"/stays/{stay}", {"label": "<b>P1"})
    reply = server.api.get(f"/beds/{bed}/report", params={"stay": stay}).raise_for_status()
    open_report(page, tmp_path / "report.html", reply.content)
    expect(page.get_by_role("heading", level=1)).to_have_text(f"Bed {bed}, <b>P1")
    expect(page.locator("#listed td").last).to_have_text(MARKUP)
    expect(page.locator("#listed")).to_contain_text("Plateau wave")
    expect(page.locator(".box tr", has_text="ICP at or above 40").locator("td")).to_have_text(["1 min 40 s", "50.0%"])
    expect(page.locator(".cards li").first).to_have_text("ICP mmHg3012 to 47")
    assert server.items("/audit", stay=stay)[0]["details"] == {"format": "report"}


def test_a_stay_with_no_data_has_a_report_that_says_so(server, bed, page, tmp_path):
    server.send("POST", f"/beds/{bed}/admit")
    open_report(page, tmp_path / "report.html", server.api.get(f"/beds/{bed}/report").raise_for_status().content)
    expect(page.locator("#trends")).to_have_text("There is nothing to draw.")


def long_report_data(days):
    """Noise, with an ICP of 199 for the one mean in the very middle, and 120 beats a minute."""
    random, duration_us = np.random.default_rng(0), days * 86_400 * SECOND_US
    times_us = np.arange(0, duration_us + 1, 10 * SECOND_US)[1:]
    values = random.uniform(100, 120, (len(times_us), 5))
    values[len(times_us) // 2 - 1, 0] = 199
    fixed, ends_us = {"valid": True, "d_vlf": 0.5, "engine": "numba"}, range(0, duration_us, 32 * SECOND_US)
    rows = zip(ends_us, random.random((len(ends_us), len(CHARTED_MEASURES))).tolist(), strict=True)
    fits = [
        WindowFit(0, end_us, 1024, 0, None, fixed | dict(zip(CHARTED_MEASURES, row, strict=True)))
        for end_us, row in rows
    ]
    fits[1] = replace(fits[1], reason="noise", measures={"valid": False})
    means = TrendTable(["icp", "cpp", "prx", "hr", "pbto2"], times_us, values)
    patient = PatientData(0, True, None, means, fits, [], HeartSettings(), "numba")
    return ReportData([], patient, duration_us, False, [], Thresholds(), Counter(), HeartStatus("ok", ""))


def test_more_means_than_are_drawn_at_once_zoom_down_to_one(page, tmp_path):
    content = render_report("Long", long_report_data(2), [], "Asia/Tokyo")
    panels = open_report(page, tmp_path / "report.html", content).locator(".panels")
    keys = ["+"] * 10 + ["ArrowLeft"] * 50
    panels.evaluate(
        "(area, keys) => keys.forEach(key => area.dispatchEvent(new KeyboardEvent('keydown', {key})))", keys
    )
    expect(page.locator(".key b").first).to_have_text("199")
    expect(page.locator(".reading")).to_contain_text(re.compile("2 Jan 1970, (08:59:59|09:00:00)"))


def test_a_stay_of_over_two_weeks_is_thinned_and_keeps_its_peak():
    content = render_report("Longer", long_report_data(16), [], None)
    assert len(content) < 8e6
    assert b",199.0," in content
