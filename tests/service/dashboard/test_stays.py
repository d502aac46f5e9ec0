from playwright.sync_api import expect

from neurobeat_service.times import to_iso
from tests.service.dashboard.driving import number, press, submit, visit
from tests.support.signals import ago_s, levels, read_table


def expect_http_error(page, status):
    """Check and clear the console error that the browser logs for a failed request."""
    (error,) = page.errors
    assert str(status) in error
    page.errors.clear()


def test_a_stay_is_taken_over_moved_discharged_and_read_afterwards(server, bed, screen):
    server.feed(bed, levels("icp", (47, 80), start_s=ago_s(90)))
    visit(screen, f"beds/{bed}")
    press(screen, "Admit")
    submit(screen, "Admit", existing="keep", label="P-17")
    press(screen, "Move")
    submit(screen, "Move", to=f"{bed}-new")
    expect(screen.get_by_role("heading", level=1)).to_have_text(f"{bed}-new")
    press(screen, "Discharge")
    submit(screen, "Discharge")
    expect(screen.get_by_text("This bed is empty.")).to_be_visible()
    screen.get_by_role("link", name="P-17").click()
    expect(screen.get_by_text("This stay has ended.")).to_be_visible()
    screen.get_by_role("link", name="Alerts").click()
    screen.get_by_role("row").filter(has_text="Plateau wave").get_by_role("link").click()
    expect(screen.locator(".panel")).to_have_count(1)


def test_a_provisional_stay_is_joined_to_the_one_before(server, bed, screen):
    server.feed(bed, levels("icp", (12, 30), start_s=ago_s(7200)))
    first = server.get(f"/beds/{bed}")["stay"]["id"]
    server.feed(bed, levels("icp", (14, 30), start_s=ago_s(30)))
    visit(screen, f"beds/{bed}")
    press(screen, "Join to the stay before")
    submit(screen, "Join")
    expect(screen.get_by_role("button", name="Join to the stay before")).to_have_count(0)
    assert server.get(f"/beds/{bed}")["stay"]["id"] == first


def test_a_dialog_closes_when_the_bed_gets_a_new_patient(server, bed, screen):
    server.send("POST", f"/beds/{bed}/admit", {"label": "First"})
    visit(screen, f"beds/{bed}")
    press(screen, "Discharge")
    server.send("POST", f"/beds/{bed}/discharge")
    server.send("POST", f"/beds/{bed}/admit", {"label": "Second"})
    expect(screen.locator(".bed-heading .label")).to_have_text("Second")
    expect(screen.get_by_role("dialog")).to_have_count(0)


def test_every_threshold_can_be_set_and_an_error_uses_the_labels_of_the_form(server, bed, screen):
    server.send("POST", f"/beds/{bed}/admit")
    defaults = server.get(f"/beds/{bed}/thresholds")
    visit(screen, f"beds/{bed}/thresholds")
    screen.locator("[name=icp_high_mmhg]").fill("55")
    assert screen.locator(".tab form").evaluate("form => [...new FormData(form).keys()].sort()") == sorted(defaults)
    press(screen, "Save")
    expect(screen.locator(".problem")).to_contain_text("“ICP high: ICP above” (55) cannot exceed")
    expect_http_error(screen, 422)
    screen.locator("[name=icp_high_mmhg]").fill("25")
    press(screen, "Save")
    expect(screen.locator("#toast")).to_contain_text("saved")
    assert server.get(f"/beds/{bed}/thresholds") == defaults | {"icp_high_mmhg": 25}


def test_a_kind_of_alert_is_shelved_and_unshelved(server, bed, screen):
    server.feed(bed, levels("icp", (47, 80), start_s=ago_s(70)))
    visit(screen, f"beds/{bed}/alerts")
    press(screen, "Shelve alerts")
    submit(screen, "Shelve", kind="plateau_wave")
    row = screen.get_by_role("row").filter(has_text="Plateau wave")
    expect(row).to_contain_text("Shelved until")
    press(screen, "End shelving")
    expect(row).to_contain_text("Active")


def test_a_file_is_uploaded_and_exported(server, bed, screen, tmp_path):
    start_s, source = ago_s(3600), tmp_path / "icp.csv"
    source.write_bytes(b"")
    press(screen, "Upload a recording")
    screen.locator("[name=file]").set_input_files(source)
    submit(screen, "Upload", bed=bed)
    expect(screen.get_by_role("dialog").locator(".problem")).to_contain_text("empty")
    expect_http_error(screen, 422)
    source.write_text("time,icp\n" + "".join(f"{to_iso((start_s + s) * 10**6)},18\n" for s in range(600)))
    screen.locator("[name=file]").set_input_files(source)
    submit(screen, "Upload")
    expect(screen.get_by_role("dialog")).to_contain_text("600 new")
    server.settle()
    screen.get_by_role("link", name=f"See {bed}").click()
    expect(number(screen, "icp").locator(".value")).to_have_text("18")
    screen.get_by_role("link", name="Files").click()
    with screen.expect_download() as export:
        press(screen, "Export")
    assert [float(row["icp"]) for row in read_table(export.value.path())] == [18] * 60
    with screen.expect_download() as report:
        press(screen, "Download the report")
    assert report.value.suggested_filename.endswith("_report.html")
