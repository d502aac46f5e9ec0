import json
import re
import select
from contextlib import ExitStack, suppress

import pytest
from websockets.exceptions import ConnectionClosedError

from neurobeat_service.api import auth, limits
from neurobeat_service.api.limits import GIB, KIB, MIB
from neurobeat_service.store.database import Database
from tests.support.access import (
    bearer,
    call,
    client,
    extra_api,
    grant,
    post_headers,
    raw_connection,
    read_status,
    request_status,
    websocket,
)
from tests.support.processes import TOKEN, until
from tests.support.signals import ago_s, chunk_json, levels

AUTHORIZATION = f"Authorization: Bearer {TOKEN}"
HEALTH = b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"


def send_slowly(connection, piece):
    """Send until the service answers or hangs up."""
    for _ in range(600):
        if select.select([connection], [], [], 0.05)[0]:
            return
        connection.sendall(piece)
    pytest.fail("The service is still waiting.")


def refusal_count(url, reason):
    metrics = call(url, TOKEN, "GET", "/metrics").text
    return sum(map(float, re.findall(rf'neurobeat_refusals_total{{reason="{reason}"}} (\S+)', metrics)))


@pytest.mark.parametrize(
    ("path", "max_bytes"), [("/beds/4/admit", 64 * KIB), ("/beds/4/samples", 16 * MIB), ("/beds/4/files", 4 * GIB)]
)
def test_a_body_is_refused_by_its_head_alone(other_api, path, max_bytes):
    asking, before = "Expect: 100-continue", refusal_count(other_api, "body_size")
    assert (
        request_status(other_api, post_headers(path, AUTHORIZATION, asking, f"Content-Length: {max_bytes + 1}")) == 413
    )
    assert request_status(other_api, post_headers(path, asking, "Content-Length: 10")) == 401
    until(lambda: refusal_count(other_api, "body_size") > before)


def test_a_body_of_no_stated_length_is_cut_off_at_the_limit(other_api):
    assert call(other_api, TOKEN, "POST", "/beds/4/admit", content=iter([b" " * KIB] * 65)).status_code == 413


def test_far_too_many_values_are_refused_unparsed(other_api, bed):
    no_json = "0," * 4_000_000
    assert "at most 2,000,000 values" in call(other_api, TOKEN, "POST", f"/beds/{bed}/samples", content=no_json).text
    with websocket(other_api, bearer(TOKEN), f"/api/v1/beds/{bed}/samples") as gateway:
        gateway.send(no_json)
        assert "at most 2,000,000 values" in gateway.recv(30)


def test_large_bodies_share_a_total_that_live_data_is_outside_of(other_api, bed, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RESERVED_BYTES", MIB)
    path, live = f"/beds/{bed}/samples", json.dumps([chunk_json(levels("icp", (10, 10), start_s=ago_s(30)))])
    large = live + " " * 100 * KIB
    with raw_connection(
        other_api, post_headers(path, AUTHORIZATION, "Expect: 100-continue", f"Content-Length: {MIB}")
    ) as holder:
        assert read_status(holder) == 100
        assert [call(other_api, TOKEN, "POST", path, content=body).status_code for body in (large, live)] == [429, 200]
        with websocket(other_api, bearer(TOKEN), f"/api/v1{path}") as gateway, pytest.raises(ConnectionClosedError):
            gateway.send(large), gateway.recv(30), gateway.recv(30)
    until(lambda: call(other_api, TOKEN, "POST", path, content=live.ljust(MIB)).is_success)


@pytest.mark.parametrize(
    ("start", "limit"),
    [
        (b"GET /healthz HTTP/1.1\r\nX-Slow: ", "HEADER_TIMEOUT_S"),
        (post_headers("/beds/4/samples", AUTHORIZATION, "Content-Length: 9999"), "BODY_TIMEOUT_S"),
        (post_headers("/beds/4/admit", AUTHORIZATION, "Content-Length: 9999"), "BODY_TIMEOUT_S"),
    ],
)
def test_a_request_that_only_drips_is_ended(other_api, monkeypatch, start, limit):
    monkeypatch.setattr(limits, limit, 0.3)
    with raw_connection(other_api, start) as connection:
        with suppress(ConnectionError):
            send_slowly(connection, b" ")
        assert read_status(connection) == 408


def test_neither_silence_nor_the_body_of_a_refused_request_keeps_a_connection(other_api, monkeypatch):
    monkeypatch.setattr(limits, "HEADER_TIMEOUT_S", 0.3)
    with (
        raw_connection(other_api) as silent,
        raw_connection(other_api, post_headers("/beds/4/samples", "Content-Length: 9999")) as stranger,
    ):
        with suppress(ConnectionError):
            while send_slowly(stranger, b" ") or stranger.recv(KIB):
                pass
        assert silent.recv(1) == b""


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (HEALTH[:-2] + b"X: " + b"x" * 31 * KIB + b"\r\n\r\n", 200),
        (HEALTH[:-2] + b"X: " + b"x" * 33 * KIB + b"\r\n\r\n", 431),
        (HEALTH[:-2] + b"X: " + b"x" * 33 * KIB, 431),
        (HEALTH[:-2] + b"X: x\r\n" * 6 * KIB, 431),
        (b"GET /" + b"x" * 33 * KIB, 431),
        (HEALTH.replace(b"z", b"z?" + b"a&" * 1000), 414),
        (HEALTH * 100, 400),
        (b"MSH|^~\\&|monitor\r", 400),
    ],
    ids=["within", "large", "endless", "many", "address", "query", "pipelined", "not HTTP"],
)
def test_a_head_has_its_limits(other_api, request_, status, caplog):
    assert request_status(other_api, request_) == status
    assert request_status(other_api, HEALTH) == 200
    assert "Exception in ASGI" not in caplog.text


def test_a_client_that_offers_http_2_keeps_its_body(other_api, bed):
    body = json.dumps([chunk_json(levels("icp", (10, 10), start_s=ago_s(30)))]).encode()
    offer = ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABkAAQAAP__"]
    with raw_connection(other_api) as connection:
        for _ in range(2):
            connection.sendall(
                post_headers(f"/beds/{bed}/samples", AUTHORIZATION, *offer, f"Content-Length: {len(body)}") + body
            )
            reply = b""
            while not reply.endswith(b"}"):
                reply += connection.recv(KIB) or pytest.fail("Closed.")
            assert reply.startswith(b"HTTP/1.1 200")


def test_a_failure_does_not_cost_the_next_request(other_api, monkeypatch):
    monkeypatch.setattr(Database, "writing", None)
    with client(other_api, TOKEN) as caller:
        failed = caller.post("/session")
        assert (failed.status_code, failed.headers["connection"]) == (500, "close")
        assert caller.get("/session").is_success


def test_a_trailer_is_not_taken_for_a_header(other_api):
    assert (
        request_status(
            other_api, post_headers("/session", "Transfer-Encoding: chunked") + f"0\r\n{AUTHORIZATION}\r\n\r\n".encode()
        )
        == 401
    )


def test_a_query_covers_only_so_many_days_of_data(server, other_api, bed, monkeypatch):
    monkeypatch.setattr(limits, "MAX_QUERY_DAYS", 1)
    server.send("POST", f"/beds/{bed}/admit", {"time": "1960-01-01T00:00:00Z"})
    server.feed(bed, levels("icp", (10, 25 * 3600), rate_hz=0.01))
    spans = [{}, {"start": "1970-01-01T00:30:00Z"}, {"start": "1970-01-01T01:30:00Z"}, {"end": "1970-01-01T23:00:00Z"}]
    for route in ("trends", "windows/trends", "summary"):
        replies = [call(other_api, TOKEN, "GET", f"/beds/{bed}/{route}", params=span) for span in spans]
        assert [reply.status_code for reply in replies] == [422, 422, 200, 200]


def test_at_the_limit_idle_connections_make_way_and_busy_ones_do_not(server, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 3)
    with extra_api(server) as url, ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(raw_connection(url))
        for _ in range(3):
            stack.enter_context(websocket(url, bearer(TOKEN)))
        assert request_status(url, b"") == 503


def test_guessing_is_cut_short_and_locks_nobody_out(server):
    with extra_api(server, proxies=["127.0.0.1"], admin_token="short") as url, client(url) as caller:

        def statuses(address, *tokens):
            asked = ({"X-Forwarded-For": address, **bearer(token)} for token in tokens)
            return [caller.get("/session", headers=headers).status_code for headers in asked]

        assert statuses("192.0.2.1", *range(21), "short") == [401] * 20 + [429, 429]
        assert statuses("192.0.2.1", grant(server, "viewer")["token"]) == [200]
        assert statuses("192.0.2.2", "short", *range(21), "short") == [200] + [401] * 20 + [429, 200]
        assert statuses("192.0.2.3", *["revoked"] * 25) == [401] * 25


def test_failed_sign_ins_are_forgotten_in_time_and_past_a_number_of_addresses(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WRONG_TOKENS_PER_MINUTE", 1)
    monkeypatch.setattr(limits, "MAX_TRACKED_ADDRESSES", 2)
    throttle = auth.SignInThrottle()
    for address in "abc":
        throttle.record_failure(address, "guess")
    assert [throttle.wait_s(address) > 0 for address in "abc"] == [False, True, True]
    monkeypatch.setattr(auth, "_THROTTLE_PERIOD_S", 0)
    throttle.record_failure("d", "guess")
    assert throttle.wait_s("d") == 0
