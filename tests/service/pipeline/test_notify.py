"""Webhook delivery from a running service to a local receiver."""

import base64
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook

from tests.support.processes import serving, until
from tests.support.signals import ago_s, levels

SECRET = "whsec_" + base64.b64encode(b"a secret for the tests").decode()


class WebhookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = self.rfile.read(int(self.headers["Content-Length"])), self.server.status
        self.server.calls.append(
            (self.path, status, self.headers["webhook-id"], Webhook(SECRET).verify(body, dict(self.headers)))
        )
        if self.path == "/hangs":
            self.server.done.wait()
            return
        self.send_response(status)
        self.send_header("Location", "/unlisted")
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), WebhookHandler) as server:
        server.calls, server.status, server.done = [], 307, threading.Event()
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server
        finally:
            server.done.set()
            server.shutdown()


def test_webhooks_are_signed_retried_and_survive_a_restart_while_another_hangs(tmp_path):
    def calls(status):
        return [call[2:] for call in pager.calls if call[:2] == ("/pager", status)]

    with receiver() as pager:
        config = tmp_path / "neurobeat.toml"
        hook = f'[[webhooks]]\nsecret = "{SECRET}"\nurl = "http://127.0.0.1:{pager.server_port}'
        config.write_text(
            f'{hook}/hangs"\n{hook}/pager"\npriorities = ["high"]\n[thresholds]\nplateau_wave_mmhg = 30\n'
        )
        with serving(tmp_path, "--config", config) as first:
            first.feed("history", levels("icp", (50, 70), (10, 200)))
            first.feed("shelved", levels("icp", (10, 10), start_s=ago_s(100)))
            first.send("PUT", "/beds/shelved/shelves/plateau_wave", {"minutes": 60})
            first.feed("shelved", levels("icp", (50, 70), start_s=ago_s(80)))
            first.feed("1", levels("icp", (35, 310), start_s=ago_s(310)))
            until(lambda: len(calls(307)) >= 2)
            first.process.kill()
        pager.status = 204
        with serving(tmp_path, "--config", config) as second:
            ((message_id, message),) = until(lambda: calls(204))
            second.send("POST", f"/alerts/{message['data']['id']}/acknowledge")
            until(lambda: len(calls(204)) == 2)
    assert (message["type"], message["data"]["bed"], message["data"]["threshold"]) == ("alert.raised", "1", 30)
    assert {json.dumps(call) for call in calls(307)} == {json.dumps([message_id, message])}
    assert calls(204)[1][1]["type"] == "alert.acknowledged"
    assert {call[0] for call in pager.calls} == {"/pager", "/hangs"}
