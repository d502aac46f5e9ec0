from playwright.sync_api import expect

from tests.support.processes import neurobeat

expect.set_options(timeout=30_000)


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
