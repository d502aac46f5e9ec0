import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner
from websockets.exceptions import ConnectionClosedError

from neurobeat_service import cli
from neurobeat_service.errors import UserError
from neurobeat_service.store import tokens
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import HOUR_US
from tests.support.access import (
    as_subprotocols,
    bearer,
    call,
    data_dir,
    extra_api,
    grant,
    handshake,
    session_cookie,
    websocket,
)
from tests.support.processes import neurobeat, until
from tests.support.signals import ago_s, chunk_json, levels


def command(folder, *words):
    return CliRunner().invoke(cli.app, ["token", *words, "--data-dir", str(folder)], catch_exceptions=False).stdout


def assert_signed_out(socket):
    with pytest.raises(ConnectionClosedError, match="4401"):
        socket.recv(30)


def test_a_token_and_a_cookie_are_shown_once_and_never_stored(server):
    made = grant(server, "viewer", name="Ward screen é")
    cookie = session_cookie(call(server.url, made["token"], "POST", "/session"))["Cookie"]
    (listed,) = [item for item in server.items("/tokens", limit=3) if item["id"] == made["id"]]
    assert listed | {"token": made["token"]} == made
    files = [server.log, *data_dir(server).glob("neurobeat.sqlite*")]
    kept = b"".join(path.read_bytes() for path in files)
    assert made["id"].encode() in kept
    assert not any(secret[-40:].encode() in kept for secret in (made["token"], cookie, server.token))


def test_a_revoked_token_loses_its_cookies_and_websockets_in_every_process(server, other_api):
    made, spared = grant(server, "viewer"), grant(server, "viewer")
    cookie = session_cookie(call(server.url, made["token"], "POST", "/session"))
    with (
        websocket(server.url, bearer(made["token"])) as here,
        websocket(other_api, cookie) as by_cookie,
        websocket(other_api, {}, subprotocols=as_subprotocols(made["token"])) as by_subprotocol,
        websocket(other_api, bearer(spared["token"])) as untouched,
    ):
        assert by_subprotocol.subprotocol == "neurobeat"
        server.send("DELETE", f"/tokens/{made['id']}")
        assert call(server.url, made["token"], "GET", "/beds").status_code == 401
        for socket in (here, by_cookie, by_subprotocol):
            assert_signed_out(socket)
        assert untouched.ping().wait(30)
    assert call(other_api, None, "GET", "/beds", headers=cookie).status_code == 401
    assert handshake(other_api, bearer(made["token"])) == 401


def test_a_revoked_gateway_is_cut_off(server, other_api, bed):
    made = grant(server, "feeder", beds=[bed])
    with websocket(other_api, bearer(made["token"]), f"/api/v1/beds/{bed}/samples") as gateway:
        gateway.send('{"id": 1, "chunks": []}')
        assert '"accepted":0' in gateway.recv(30)
        command(data_dir(server), "revoke", made["id"])
        assert_signed_out(gateway)


def test_all_in_the_data_folder_is_private(server, bed):
    server.feed(bed, levels("icp", (10, 30), start_s=ago_s(60)))
    server.api.get(f"/beds/{bed}/export?format=parquet").raise_for_status()
    paths = [data_dir(server), *data_dir(server).rglob("*")]
    assert {"neurobeat.sqlite-wal", "valkey", "exports"} <= {path.name for path in paths}
    assert [path for path in paths if path.lstat().st_mode & 0o077] == []


def test_an_expired_token_loses_them_too(server, other_api, monkeypatch):
    token = grant(server, "viewer", expires_at=to_iso(now_us() + HOUR_US))["token"]
    cookie = session_cookie(call(other_api, token, "POST", "/session"))
    with websocket(other_api, cookie) as socket:
        monkeypatch.setattr(tokens, "now_us", lambda: now_us() + HOUR_US)
        assert_signed_out(socket)
    assert call(other_api, token, "GET", "/beds").status_code == 401


@pytest.mark.parametrize(
    ("wrong", "word"),
    [
        ({"role": "root"}, "body.role"),
        ({"name": " "}, "body.name"),
        ({"name": "a\x00b"}, "control"),
        ({"beds": []}, "body.beds"),
        ({"beds": ["a b"]}, "body.beds[0]"),
        ({"beds": ["4"], "role": "viewer"}, "Only a feeder"),
        ({"expires_at": "2020-01-05T08:00:00Z"}, "expired already"),
    ],
)
def test_a_senseless_token_is_not_made(server, wrong, word):
    reply = server.api.post("/tokens", json={"name": "gateway", "role": "feeder"} | wrong)
    assert (reply.status_code, word in reply.json()["detail"]) == (422, True)


def test_the_command_line_manages_tokens_with_no_token_of_its_own(server):
    folder = data_dir(server)
    token = neurobeat("token", "create", "way back", "--role", "admin", "--expires", "2h", "--data-dir", folder).stdout
    assert call(server.url, token.strip(), "GET", "/session").json()["name"] == "way back"
    assert "active until" in next(line for line in command(folder, "list").splitlines() if "way back" in line)
    command(folder, "revoke", "way back")
    until(lambda: call(server.url, token.strip(), "GET", "/session").status_code == 401)
    assert server.get("/audit", action="revoke_token")["items"][0]["made_by"].endswith("(command line)")


def test_the_command_line_needs_no_service_and_says_what_is_wrong(tmp_path):
    with pytest.raises(UserError, match="holds no store"):
        command(tmp_path, "list")
    (tmp_path / "neurobeat.sqlite").touch()
    for _ in range(2):
        command(tmp_path, "create", "gateway", "--role", "feeder", "--bed", "4,5", "--expires", "2999-01-05")
    assert command(tmp_path, "list").count("feeder  active until 2999-01-05 00:00 UTC  4,5") == 2
    for words, cause in [
        ("revoke gateway", "2 tokens have"),
        ("revoke nobody", "No tokens have"),
        ("create x --role viewer --bed 4", "Only a feeder"),
        ("create x --role viewer --expires soon", "--expires: 'soon'"),
    ]:
        with pytest.raises(UserError, match=cause):
            command(tmp_path, *words.split())


def test_known_tokens_go_on_feeding_while_the_database_is_away(server, bed, tmp_path):
    url = f"sqlite:///{tmp_path}/neurobeat.sqlite"
    with closing(Database(url)) as database:
        database.migrate()
    token = command(tmp_path, "create", "gateway", "--role", "feeder").strip()
    body = [chunk_json(levels("icp", (10, 10), start_s=ago_s(30)))]
    with extra_api(server, database_url=url) as api, closing(sqlite3.connect(tmp_path / "neurobeat.sqlite")) as store:
        assert call(api, token, "GET", "/session").is_success
        store.execute("ALTER TABLE tokens RENAME TO away")
        assert call(api, "not-yet-seen", "GET", "/session").status_code == 503
        assert call(api, token, "POST", f"/beds/{bed}/samples", json=body).json()["accepted"] == 10
        store.execute("ALTER TABLE away RENAME TO tokens")
        assert call(api, "not-yet-seen", "GET", "/session").status_code == 401
