from playwright.sync_api import expect

from tests.support.processes import neurobeat
from tests.support.signals import ago_s, levels, posted

expect.set_options(timeout=30_000)


def test_ward_shows_live_values_and_an_alert_can_be_acknowledged(server, bed, page):
    icp = levels("icp", (12, 10), (47, 70), start_s=ago_s(70))
    server.api.post(f"/beds/{bed}/samples", json=[posted(icp.cut(0, 10))])
    page.goto(f"{server.url}/#token={server.token}")
    tile = page.locator(".tile", has=page.get_by_role("heading", name=bed, exact=True))
    expect(tile.locator(".numbers dd").first).to_contain_text("12")
    expect(tile.locator(".numbers dd").first).to_have_class("stale")
    server.api.post(f"/beds/{bed}/samples", json=[posted(icp.cut(10))])
    expect(tile.locator(".numbers dd").first).to_have_text("47")
    expect(tile.locator(".alerts")).to_contain_text("Plateau wave")
    tile.get_by_role("button", name="Acknowledge").click()
    expect(tile.locator(".alerts")).to_contain_text("Acknowledged")
    assert not any(server.token in address for address in [page.url, *page.addresses[1:]])
    assert page.errors == []


def test_a_wrong_token_gets_the_sign_in_form(server, page):
    page.goto(f"{server.url}/#token=wrong")
    expect(page.get_by_text("That token is not known.")).to_be_visible()


def test_api_docs_work_offline(server, page):
    page.goto(f"{server.url}/docs")
    expect(page.get_by_text("Post Samples")).to_be_visible()
    assert all(address.startswith((server.url, "data:")) for address in page.addresses)
    assert page.errors == []


def test_report_opens_offline_and_shows_a_file_name_as_text(page, tmp_path):
    source = tmp_path / "<img src=x>.txt"
    source.write_text("".join(f"{800 + beat * 7919 % 41}\n" for beat in range(1200)))
    neurobeat("analyze", source, "--out", tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.get_by_role("heading", level=1)).to_have_text(source.name)
    expect(page.locator("canvas").first).to_be_visible()
    assert (page.errors, len(page.addresses)) == ([], 1)
