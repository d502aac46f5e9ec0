import pytest
from websockets.exceptions import ConnectionClosedError

from neurobeat_service.store import tokens
from tests.support.access import bearer, call, client, extra_api, grant, handshake, session_cookie, websocket


def test_a_cookie_stands_in_for_the_token_until_sign_out(server, other_api):
    token = grant(server, "viewer", name="Night desk")["token"]
    reply = call(server.url, token, "POST", "/session")
    attributes = reply.headers["set-cookie"].lower().split("; ")
    assert {"httponly", "samesite=strict"} <= set(attributes)
    assert "secure" not in attributes
    assert token not in reply.headers["set-cookie"]
    with client(other_api) as browser:
        browser.headers.update(cookie := session_cookie(reply))
        who = {"name": "Night desk", "role": "viewer", "timezone": None, "demo": False}
        assert browser.get("/session").json() == reply.json() == who
        assert [browser.get(path).status_code for path in ("/beds", "/tokens")] == [200, 403]
        assert browser.post("/session").status_code == 401
        with websocket(server.url, cookie) as socket:
            assert "Max-Age=0" in browser.delete("/session").headers["set-cookie"]
            with pytest.raises(ConnectionClosedError, match="4401"):
                socket.recv(30)
        assert browser.get("/session").status_code == 401
    assert call(other_api, token, "GET", "/beds").is_success


def test_a_cookie_outlives_a_restart_but_not_the_first_tokens_replacement(server):
    cookie = session_cookie(call(server.url, server.token, "POST", "/session"))
    altered = {"Cookie": cookie["Cookie"][:-1] + "x"}
    assert call(server.url, None, "GET", "/session", headers=altered).status_code == 401
    for token, status in [(server.token, 200), ("its-replacement", 401)]:
        with extra_api(server, admin_token=token) as api:
            assert call(api, None, "GET", "/session", headers=cookie).status_code == status


def test_two_services_on_one_host_keep_their_own_cookies(server, other_api):
    ours, theirs = (
        session_cookie(call(url, server.token, "POST", "/session"))["Cookie"] for url in (server.url, other_api)
    )
    assert (name := theirs.partition("=")[0]) != ours.partition("=")[0]
    assert call(server.url, None, "GET", "/beds", headers={"Cookie": f"{name}=not.ours; {ours}"}).is_success


def test_a_tokens_oldest_session_makes_way(server, other_api, monkeypatch):
    monkeypatch.setattr(tokens, "MAX_SESSIONS_PER_TOKEN", 2)
    token = grant(server, "viewer")["token"]
    cookies = [session_cookie(call(other_api, token, "POST", "/session")) for _ in range(3)]
    assert [call(other_api, None, "GET", "/session", headers=cookie).status_code for cookie in cookies] == [
        401,
        200,
        200,
    ]


@pytest.mark.parametrize(
    ("origin", "is_let_in"),
    [
        ("{own}", True),
        ("https://unit.example", True),
        ("http://unit.example", False),
        ("https://unit.example.org", False),
        ("http://127.0.0.1:1", False),
        ("null", False),
    ],
)
def test_only_our_own_and_listed_sites_may_use_a_cookie_or_a_websocket(server, other_api, origin, is_let_in):
    page = {"Origin": origin.format(own=other_api)}
    cookie = session_cookie(call(other_api, server.token, "POST", "/session"))
    reply = call(other_api, None, "POST", "/alerts/none/acknowledge", headers=cookie | page)
    assert reply.status_code == (404 if is_let_in else 403)
    for offered in (cookie, bearer(server.token)):
        assert handshake(other_api, offered | page) == (101 if is_let_in else 403)


def test_cors_answers_listed_sites_alone(server, other_api):
    asking = {"Access-Control-Request-Method": "PATCH", "Access-Control-Request-Headers": "authorization,content-type"}
    for url, origin, allowed in [
        (other_api, "https://unit.example", "https://unit.example"),
        (other_api, "https://elsewhere.example", None),
        (server.url, "https://unit.example", None),
    ]:
        preflight = call(url, None, "OPTIONS", "/beds/4/thresholds", headers={"Origin": origin, **asking})
        refusal = call(url, None, "GET", "/beds", headers={"Origin": origin})
        assert preflight.is_success == bool(allowed)
        assert {reply.headers.get("access-control-allow-origin") for reply in (preflight, refusal)} == {allowed}


def test_replies_are_kept_out_of_caches_and_frames(server):
    for token in (server.token, None):
        headers = call(server.url, token, "GET", "/beds").headers
        assert (headers["cache-control"], headers["x-content-type-options"]) == ("no-store", "nosniff")
    assert server.api.get(f"{server.url}/docs").headers["x-frame-options"] == "DENY"
