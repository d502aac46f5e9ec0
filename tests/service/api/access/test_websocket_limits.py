import asyncio
import json
from contextlib import ExitStack

import pytest
from websockets.exceptions import ConnectionClosedError

from neurobeat_service.api import limits
from neurobeat_service.api.limits import KIB, MIB
from neurobeat_service.api.server import raise_open_file_limit
from neurobeat_service.api.uvicorn_limits import LimitedWebSocketProtocol
from neurobeat_service.pipeline.ingest import Ingest
from tests.support.access import (
    bearer,
    extra_api,
    grant,
    handshake,
    raw_connection,
    read_status,
    upgrade_request,
    websocket,
)
from tests.support.processes import TOKEN, until

MESSAGE = '{"id": 1, "chunks": []}'


def delay_ingest_until(monkeypatch, is_ready):
    async def take(*_, **__):
        while not is_ready():
            await asyncio.sleep(0.01)
        return []

    monkeypatch.setattr(Ingest, "take", take)


def record_calls(monkeypatch, name):
    calls, method = [], getattr(LimitedWebSocketProtocol, name)
    monkeypatch.setattr(LimitedWebSocketProtocol, name, lambda self: calls.append(method(self)))
    return calls


def test_a_gateway_that_sends_ahead_is_not_charged_for_messages_that_are_done(other_api, bed, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RESERVED_BYTES", MIB)
    arrived, answers = record_calls(monkeypatch, "send_receive_event_to_app"), []
    delay_ingest_until(monkeypatch, lambda: len(arrived) >= len(answers) + 2)
    with websocket(other_api, bearer(TOKEN), f"/api/v1/beds/{bed}/samples") as gateway:
        gateway.send(MESSAGE.ljust(200 * KIB))
        for _ in range(10):
            gateway.send(MESSAGE.ljust(200 * KIB))
            answers.append(json.loads(gateway.recv(30)).get("accepted"))
        assert answers == [0] * 10
        answers.clear()


def test_a_gateway_that_waits_for_us_is_kept_and_a_dead_one_is_closed(server, bed, monkeypatch):
    monkeypatch.setattr(limits, "PING_INTERVAL_S", 0.5)
    overdue = record_calls(monkeypatch, "keepalive_timeout")
    delay_ingest_until(monkeypatch, lambda: len(overdue) >= 2)
    with extra_api(server) as url:
        with websocket(url, bearer(TOKEN), f"/api/v1/beds/{bed}/samples") as gateway:
            for _ in range(3):
                gateway.send(MESSAGE.ljust(300 * KIB))
            assert [json.loads(gateway.recv(30))["accepted"] for _ in range(3)] == [0] * 3
        with raw_connection(url, upgrade_request(bed, TOKEN)) as dead:
            assert b"ping timeout" in b"".join(iter(lambda: dead.recv(KIB), b""))


def test_a_websocket_message_is_as_large_as_its_route_allows(other_api, bed, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RESERVED_BYTES", 3 * MIB)
    with websocket(other_api, bearer(TOKEN), f"/api/v1/beds/{bed}/samples") as gateway:
        for _ in range(5):
            gateway.send("[]".ljust(MIB))
            assert gateway.recv(30)
    with websocket(other_api, bearer(TOKEN)) as follower:
        follower.send(" " * (64 * KIB + 1))
        with pytest.raises(ConnectionClosedError, match="1009"):
            follower.recv(30)


def test_websockets_are_limited_for_a_token_and_in_all(server, other_api, monkeypatch):
    monkeypatch.setattr(limits, "MAX_OTHER_WEBSOCKETS_PER_TOKEN", 2)
    monkeypatch.setattr(limits, "MAX_WEBSOCKETS", 3)
    first, second = (bearer(grant(server, "viewer")["token"]) for _ in range(2))
    with websocket(other_api, first), websocket(other_api, first):
        assert handshake(other_api, first) == 429
        with websocket(other_api, second):
            assert handshake(other_api, second) == 429
    until(lambda: handshake(other_api, first) == 101)


def test_one_gateway_can_hold_a_thousand_websockets(server):
    token = grant(server, "feeder")["token"]
    raise_open_file_limit()
    with ExitStack() as stack:
        connections = [
            stack.enter_context(raw_connection(server.url, upgrade_request(f"many{n}", token))) for n in range(1000)
        ]
        assert {read_status(connection) for connection in connections} == {101}
