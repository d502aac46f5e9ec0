import ssl
from contextlib import ExitStack, closing

import pytest
import trustme
from cryptography.hazmat.primitives import serialization
from typer.testing import CliRunner

from neurobeat_service import cli
from neurobeat_service.api import limits
from neurobeat_service.cli.client import SampleSender
from neurobeat_service.errors import UserError
from neurobeat_service.settings import Settings, load_settings
from neurobeat_service.tls import check_exposure
from tests.support.access import bearer, call, extra_api, handshake, raw_connection
from tests.support.processes import neurobeat
from tests.support.signals import ago_s, levels


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    ours = authority.issue_cert("127.0.0.1")
    blobs = {"ca": authority.cert_pem, "cert": ours.cert_chain_pems[0], "key": ours.private_key_pem}
    blobs |= {"both": ours.private_key_and_cert_chain_pem, "other": authority.issue_cert("a.example").private_key_pem}
    for name, blob in blobs.items():
        blob.write_to_path(folder / name)
    key, lock = serialization.load_pem_private_key(blobs["key"].bytes(), None), serialization.BestAvailableEncryption
    (folder / "locked").write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock(b"passphrase"))
    )
    return folder


def test_https_serves_those_who_trust_its_authority(server, bed, files):
    chunks = [levels("icp", (10, 10), start_s=ago_s(30))]
    with extra_api(server, tls_cert=files / "cert", tls_key=files / "key") as url:
        with closing(SampleSender(url, server.token)) as sender, pytest.raises(UserError, match="Set --ca-cert"):
            sender.send(bed, chunks, simulated=False)
        (files / "rr.csv").write_text("rr_ms\n" + "800\n810\n" * 10)
        words = ["replay", files / "rr.csv", "--bed", bed, "--speed", "max", "--url", url, "--token", server.token]
        done = CliRunner().invoke(cli.app, [*map(str, words), "--ca-cert", str(files / "ca")], catch_exceptions=False)
        assert "21 new values" in done.stdout
        server.settle()
        words = ["export", "--bed", bed, "--out", files / "stay.csv", "--url", url, "--token", server.token]
        CliRunner().invoke(cli.app, [*map(str, words), "--ca-cert", str(files / "ca")], catch_exceptions=False)
        assert (files / "stay.csv").read_text().startswith("time,elapsed_s,icp")
        assert "; Secure" in call(url, server.token, "POST", "/session").headers["set-cookie"]
        trust = ssl.create_default_context(cafile=files / "ca")
        for origin, status in [(url, 101), (url.replace("https", "http"), 403)]:
            assert handshake(url, bearer(server.token), ssl=trust, origin=origin) == status


def test_handshakes_that_stall_make_way_and_are_ended(server, files, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TLS_HANDSHAKES", 2)
    monkeypatch.setattr(limits, "HEADER_TIMEOUT_S", 600)
    with ExitStack() as stack, extra_api(server, tls_cert=files / "both") as url:
        first, _ = (stack.enter_context(raw_connection(url, b"\x16\x03")) for _ in range(2))
        assert call(url, None, "GET", "/healthz").is_success
        assert b"HTTP" not in b"".join(iter(lambda: first.recv(99), b""))
        monkeypatch.setattr(limits, "HEADER_TIMEOUT_S", 0.3)
        assert stack.enter_context(raw_connection(url)).recv(1) == b""


@pytest.mark.parametrize(
    ("cert", "key", "cause"),
    [
        ("absent", "key", "--tls-cert: .*absent cannot be read"),
        ("cert", "absent", "--tls-key: .*absent cannot be read"),
        ("key", "cert", "holds no PEM certificate"),
        ("cert", None, "holds no PEM key"),
        ("cert", "other", "KEY_VALUES_MISMATCH"),
        ("cert", "locked", "has a passphrase"),
        (None, "key", "needs --tls-cert"),
    ],
)
def test_bad_files_are_named(files, cert, key, cause):
    with pytest.raises(UserError, match=cause):
        check_exposure(Settings(tls_cert=cert and files / cert, tls_key=key and files / key))


def test_serve_refuses_bad_files_before_anything_starts(files, tmp_path):
    done = neurobeat("serve", "--port", 0, "--data-dir", tmp_path / "data", "--tls-cert", files / "key", check=False)
    assert ("holds no PEM certificate" in done.stderr, (tmp_path / "data").exists()) == (True, False)


def test_plain_http_beyond_this_machine_and_a_short_token_get_a_warning(files, caplog):
    check_exposure(Settings(admin_token="x" * 20))
    check_exposure(Settings(host="0.0.0.0", tls_cert=files / "both"))
    assert not caplog.text
    check_exposure(Settings(host="0.0.0.0", admin_token="secret"))
    assert ("plain HTTP" in caplog.text, "could be guessed" in caplog.text) == (True, True)


def test_forwarded_headers_are_believed_from_listed_proxies_alone(server):
    forwarded = {"X-Forwarded-For": "198.51.100.1, 192.0.2.7", "X-Forwarded-Proto": "https"}
    with extra_api(server, proxies=["127.0.0.1"]) as proxied:
        for url, address, is_secure in [(proxied, "192.0.2.7", True), (server.url, "127.0.0.1", False)]:
            cookie = call(url, server.token, "POST", "/session", headers=forwarded).headers["set-cookie"]
            (row,) = server.get("/audit", action="sign_in", limit=1)["items"]
            assert (row["details"]["address"], "; Secure" in cookie) == (address, is_secure)


@pytest.mark.parametrize("wrong", [{"proxies": ["nginx"]}, {"origins": ["*"]}, {"origins": ["https://a.example/ward"]}])
def test_a_proxy_or_origin_that_could_never_match_is_refused(wrong):
    with pytest.raises(UserError, match="such as"):
        load_settings(None, **wrong)
