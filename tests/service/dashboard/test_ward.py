import os
import re

from playwright.sync_api import expect

from tests.service.dashboard.driving import MARKUP, number, press, sign_in, submit, tile
from tests.support.hl7 import ICP_MEAN, message, mllp_connection, numeric
from tests.support.processes import free_port, serving, until
from tests.support.signals import ago_s, levels

# Records the pitch of each alarm, and blocks sound until a click, as a browser on a ward does.
AUDIO_STUB = """
window.pitches = [];
OscillatorNode.prototype.start = function () { pitches.push(this.frequency.value) };
OscillatorNode.prototype.stop = () => {};
Object.defineProperty(BaseAudioContext.prototype, "state", { get() { return this.resumed ? "running" : "suspended" } });
AudioContext.prototype.resume = function () { this.resumed = true };
"""


def test_a_live_value_changes_and_a_plateau_wave_is_acknowledged_in_one_click(server, bed, screen):
    icp, ward_tile = levels("icp", (12, 10), (47, 80), start_s=ago_s(70)), tile(screen, bed)
    server.feed(bed, icp.cut(0, 10))
    expect(number(ward_tile, "icp").locator(".value")).to_have_text("12")
    expect(number(ward_tile, "icp")).to_have_class("stale")
    server.feed(bed, icp.cut(10))
    expect(number(ward_tile, "icp").locator(".value")).to_have_text("47")
    expect(number(ward_tile, "icp")).to_have_class("live alerting high past-threshold")
    expect(number(ward_tile, "cpp")).to_contain_text("no ABP")
    expect(number(ward_tile, "d")).to_contain_text("no ECG")
    expect(ward_tile.locator(".alert")).to_contain_text("▲HighPlateau wave")
    ward_tile.get_by_role("button", name="Acknowledge").click()
    expect(ward_tile.locator(".alert")).to_contain_text("Acknowledged")
    assert [alert["state"] for alert in server.items("/alerts", bed=bed)] == ["acknowledged"]
    server.feed(bed, levels("icp", (14, 10), start_s=icp.end_us / 1e6))
    expect(number(ward_tile, "icp")).to_have_class("live alerting high")


def test_a_feed_that_stops_goes_grey_and_shows_its_age(server, bed, screen):
    server.send("PATCH", f"/beds/{bed}/thresholds", {"feed_stalled_s": 5})
    # Ends 20 to 30 s ago, and is stale from 45 s.
    server.feed(bed, levels("icp", (15, 20), start_s=ago_s(40)))
    icp = number(tile(screen, bed), "icp")
    expect(icp).to_have_class("live")
    colour = icp.locator(".value").evaluate("node => getComputedStyle(node).color")
    expect(icp).to_have_class("stale")
    expect(icp).to_contain_text(re.compile(r"15\d+ s ago"))
    expect(icp.locator(".value")).not_to_have_css("color", colour)
    expect(tile(screen, bed)).to_contain_text("Feed stalled")


def test_an_admitted_bed_shows_its_label_as_text_and_keeps_its_place_when_empty(server, bed, screen):
    press(screen, "Admit a patient")
    submit(screen, "Admit", bed=bed, label=MARKUP)
    expect(screen.locator(".bed-heading .label")).to_have_text(MARKUP)
    screen.get_by_role("link", name="Ward").click()
    expect(tile(screen, bed).locator(".label")).to_have_text(MARKUP)
    bed_order = "tiles => tiles.map((tile) => tile.dataset.bed)"
    before = screen.locator(".tile").evaluate_all(bed_order)
    server.send("POST", f"/beds/{bed}/discharge")
    expect(tile(screen, bed)).to_contain_text("Empty")
    assert screen.locator(".tile").evaluate_all(bed_order) == before


def test_from_an_empty_ward_through_a_restart_to_an_alarm_and_an_unreadable_file(tmp_path, page):
    port, bar = free_port(), page.locator("#alert-bar")
    page.add_init_script(AUDIO_STUB)
    with serving(tmp_path, port=port) as server:
        sign_in(page, server)
        expect(page.get_by_text("No bed is connected yet")).to_be_visible()
        server.feed("1", levels("icp", (15, 20), start_s=ago_s(10)))
        expect(number(tile(page, "1"), "icp")).to_have_class("live")
    expect(page.locator("#banner")).to_contain_text("No connection")
    assert number(tile(page, "1"), "icp").get_attribute("class") == "stale"

    (watched := tmp_path / "watched" / "4").mkdir(parents=True)
    (watched / "broken.edf").write_bytes(b"0       " + bytes(range(256)))
    os.utime(watched / "broken.edf", (ago_s(3600),) * 2)
    with serving(tmp_path, "--watch", watched.parent, "--hl7-port", 0, port=port) as server:
        server.feed("2", levels("icp", (30, 330), start_s=ago_s(320)))
        expect(bar).to_contain_text("◆MediumBed 2 ICP high")
        expect(page.locator("#banner")).to_be_hidden()
        assert page.evaluate("pitches") == []
        press(bar, "Sound is blocked: click to allow")
        until(lambda: page.evaluate("pitches.includes(587)"))
        press(page, "Admit a patient")  # An open form must not block the alert bar.
        press(bar, "Pause sound 2 min")
        expect(bar).to_contain_text("Sound paused 1:5")
        server.feed("3", levels("icp", (47, 80), start_s=ago_s(70)))
        until(lambda: page.evaluate("pitches.includes(880)"))
        expect(bar.locator(".alert")).to_contain_text(["Bed 3 Plateau wave", "Bed 2 ICP high"])
        page.get_by_role("link", name="Status").click()
        expect(page.get_by_role("group", name="Unreadable files")).to_contain_text("broken.edf")
        with mllp_connection(int(server.wait_for_output(r"Taking HL7 on port (\d+)")[1])) as link:
            assert link.send(message(ago_s(10), numeric(ICP_MEAN, 12)))[0] == "AA"
        expect(page.get_by_role("group", name="HL7 senders")).to_contain_text("127.0.0.1ICU-4")
        assert [error for error in page.errors if "ERR_" not in error and "503" not in error] == []
