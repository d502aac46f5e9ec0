from playwright.sync_api import expect

from tests.service.dashboard.driving import press, sign_in, tile, visit
from tests.support.access import grant
from tests.support.signals import ago_s, levels


def test_a_session_outlasts_a_reload_until_sign_out_and_keeps_no_token(server, page):
    page.goto(server.url)
    page.get_by_label("Token").fill(server.token)
    press(page, "Sign in")
    expect(page.get_by_role("heading", name="Ward", exact=True)).to_be_visible()
    page.reload()
    expect(page.get_by_role("heading", name="Ward", exact=True)).to_be_visible()
    kept = [page.context.storage_state(), page.addresses, page.content(), server.log.read_text()]
    assert server.token not in str(kept)
    assert page.errors == []
    press(page, "Sign out")
    expect(page.get_by_label("Token")).to_be_visible()
    assert page.request.get(f"{server.url}/api/v1/beds").status == 401


def test_a_wrong_token_gets_the_form_and_leaves_the_address_bar(server, page):
    page.goto(f"{server.url}/#token=wrong")
    expect(page.get_by_text("That token is not known.")).to_be_visible()
    assert page.url == f"{server.url}/"


def test_a_viewer_is_offered_nothing_to_change(server, bed, page):
    server.feed(bed, levels("icp", (47, 80), start_s=ago_s(80)))
    sign_in(page, server, grant(server, "viewer", bed)["token"])
    expect(tile(page, bed)).to_contain_text("Plateau wave")
    expect(page.locator("main").get_by_role("button")).to_have_count(0)
    for tab, words in {"thresholds": "A clinician can change", "files": "need a clinician", "alerts": "Active"}.items():
        visit(page, f"beds/{bed}/{tab}")
        expect(page.locator(".tab")).to_contain_text(words)
        expect(page.locator("main").get_by_role("button")).to_have_count(0)
    visit(page, "status")
    expect(page.get_by_text("Up to date")).to_be_visible()
    assert page.errors == []


def test_the_policy_stops_inline_script_and_markup_from_strings(server, page):
    policy = page.goto(server.url).headers["content-security-policy"]
    assert "default-src 'self'" in policy
    assert "unsafe" not in policy
    attempt = "() => { try { document.body.innerHTML = '<b>x</b>' } catch (error) { return error.name } }"
    assert page.evaluate(attempt) == "TypeError"
