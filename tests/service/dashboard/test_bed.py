import re
from datetime import datetime
from urllib.parse import parse_qs, urlsplit

import numpy as np
from playwright.sync_api import expect

from neurobeat_streaming.core.chunks import Samples
from tests.service.dashboard.driving import MARKUP, number, open_window, press, simulate, submit, visit
from tests.support.processes import until
from tests.support.signals import ago_s, levels

# Counts the beat markers: the runs of pixel columns that have their colour at the top of the canvas.
BEAT_MARKS = """canvas => {
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, 20);
  const columns = new Set();
  const isBlue = (i) => data[i + 3] > 200 && data[i + 2] - data[i] > 60;
  for (let i = 0; i < data.length; i += 4) if (isBlue(i)) columns.add((i / 4) % width);
  return [...columns].filter((column) => !columns.has(column - 1)).length;
}"""


def fetched_s(address):
    start, end = (datetime.fromisoformat(parse_qs(urlsplit(address).query)[name][0]) for name in ("start", "end"))
    return (end - start).total_seconds()


def point_at(page, panel, share):
    box = page.locator(".panel .u-over").nth(panel).bounding_box()
    page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2)


def test_a_drag_zooms_every_panel_and_fetches_that_span(patient, screen):
    visit(screen, f"beds/{patient}")
    expect(screen.locator(".panel")).to_have_count(6)
    whole_s = fetched_s(next(address for address in screen.addresses if f"{patient}/trends?" in address))
    point_at(screen, 0, 0.5)
    screen.mouse.down()
    point_at(screen, 0, 0.6)
    with screen.expect_request(
        lambda request: "/windows/trends?" in request.url and fetched_s(request.url) < whole_s / 3
    ):
        screen.mouse.up()
    expect(screen.get_by_text("Zoomed: the chart does not move")).to_be_visible()
    screen.mouse.down(click_count=2)
    screen.mouse.up(click_count=2)
    expect(screen.get_by_role("button", name="4 h", exact=True)).to_have_attribute("aria-pressed", "true")


def test_a_window_opens_with_the_numbers_that_were_stored(server, patient, screen):
    visit(screen, f"beds/{patient}")
    with screen.expect_response(re.compile("windows/detail")) as reply:
        open_window(screen)
    shown, dialog = reply.value.json()["window"], screen.get_by_role("dialog")
    (stored,) = (window for window in server.items(f"/beds/{patient}/windows") if window["time"] == shown["time"])
    expect(dialog).to_contain_text(f"{stored['d']:.2f} ± {1.96 * stored['d_se']:.2f}")
    expect(dialog.locator("figure canvas")).to_have_count(7)
    screen.keyboard.press("Escape")
    point_at(screen, 3, 0.75)
    screen.mouse.down()
    screen.mouse.up()
    expect(dialog).to_contain_text("Conditional volatility")


def test_the_waveform_card_marks_the_beats_of_the_ecg(server, bed, screen):
    simulate(server, bed, 60)
    visit(screen, f"beds/{bed}")
    expect(screen.locator(".trace h3")).to_have_text(["ECG (mV), with beats marked ▾", "ICP (mmHg)", "ABP (mmHg)"])
    # 8 s at about 76 a minute, less the last few, which are not decided yet.
    until(lambda: 3 <= screen.locator(".trace canvas").first.evaluate(BEAT_MARKS) <= 11)


def test_an_event_is_marked_shown_as_text_handed_over_and_removed(server, patient, screen):
    visit(screen, f"beds/{patient}/handover")
    press(screen, "Mark event")
    submit(screen, "Mark", kind="osmotherapy", note=MARKUP)
    sheet = screen.locator(".handover")
    expect(sheet).to_contain_text(f"Osmotherapy: {MARKUP}")
    summary = server.get(f"/beds/{patient}/summary")
    expect(sheet).to_contain_text(
        f"Plateau waves{summary['plateau_waves']}ICP dose above 22 mmHg{summary['icp_dose']:.1f}"
    )
    screen.emulate_media(media="print")
    expect(sheet.get_by_text("not a certified medical device")).to_be_visible()
    expect(screen.locator("button:visible, nav:visible")).to_have_count(0)
    screen.emulate_media(media="screen")
    screen.get_by_role("link", name="Events").click()
    press(screen.get_by_role("row").filter(has_text=MARKUP), "Remove")
    submit(screen, "Remove")
    expect(screen.get_by_text("No event has been marked.")).to_be_visible()


def test_the_cppopt_card_names_the_optimum_of_a_u_shaped_curve(server, bed, screen):
    cpp, start_us = 75 + 20 * np.sin(np.arange(1080) / 50), ago_s(10_800) * 10**6
    server.feed(bed, Samples("cpp", start_us, 0.1, cpp), Samples("prx", start_us, 0.1, ((cpp - 72) / 30) ** 2 - 0.2))
    visit(screen, f"beds/{bed}")
    expect(screen.locator(".cppopt h2")).to_have_text("CPPopt 72 mmHg")
    expect(screen.locator(".cppopt canvas")).to_be_visible()


def test_a_study_is_drawn_and_its_table_downloads(patient, screen):
    visit(screen, f"beds/{patient}/studies")
    expect(screen.locator(".study img").first).to_have_js_property("complete", True)
    assert screen.locator(".study img").first.evaluate("image => image.naturalWidth") > 0
    with screen.expect_download() as download:
        screen.get_by_role("button", name="Download CSV").first.click()
    heading = download.value.path().read_text().splitlines()[0]
    assert heading.split(",") == screen.locator(".study table").first.locator("th").all_text_contents()


def test_an_old_recording_is_drawn_up_to_its_end_in_local_time_and_never_looks_live(server, bed, screen):
    start_s = 1_500_000_000
    beats = start_s + np.cumsum(np.random.default_rng(1).normal(0.8, 0.02, 1300))
    server.feed(bed, levels("icp", (17, 1100), start_s=start_s))
    server.send(
        "POST",
        f"/beds/{bed}/samples",
        [{"channel": "beats", "start": "2017-07-14T02:40:00Z", "values": (beats - start_s).tolist()}],
    )
    server.settle()
    screen.context.new_cdp_session(screen).send("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kolkata"})
    screen.reload()
    visit(screen, f"beds/{bed}")
    expect(screen.locator(".clock")).to_contain_text("Asia/")
    expect(screen.locator(".reading")).to_have_text("14 Jul 2017, 08:10 to 14 Jul 2017, 08:28")
    expect(screen.get_by_text("Ends at the last data")).to_be_visible()
    expect(number(screen, "icp")).to_have_class("stale")
    expect(screen.locator(".numbers .live")).to_have_count(0)
    point_at(screen, 0, 0.5)
    expect(screen.locator(".key b")).to_contain_text(["17", "\N{EN DASH}"])
    screen.mouse.move(0, 0)
    for key in ("+", "Shift+ArrowRight", "ArrowLeft"):
        screen.get_by_role("application").press(key)
    expect(screen.locator(".reading")).to_contain_text("14 Jul 2017, 08:28:")
    for key in ("0", "Tab", "Enter"):
        screen.get_by_role("application").press(key)
    expect(screen.get_by_role("dialog")).to_contain_text("14 Jul 2017, 08:10")
