"""Runs the real commands and servers, on the loopback address."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pytest
from websockets.sync.client import connect

from tests.support.signals import posted

TOKEN = "a-token-for-the-tests"
_INSTALLED = os.environ.get("NEUROBEAT_TEST_COMMAND")
COMMAND = [_INSTALLED] if _INSTALLED else [sys.executable, "-m", "neurobeat_service"]
_ports = iter(range(12_000 + os.getpid() % 100 * 200, 32_768))


def until(condition, timeout_s=90):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"Still false after {timeout_s} s: {condition}")
        time.sleep(0.05)
    return result


def environment(**extra):
    return {name: value for name, value in os.environ.items() if not name.startswith("NEUROBEAT_")} | extra


def neurobeat(*arguments, check=True, env=None, cwd=None):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=environment(**env or {}),
        cwd=cwd or tempfile.gettempdir(),
        timeout=300,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert (done.returncode == 0) == check, done.stdout + done.stderr
    return done


def free_port():
    """Below the range that the system hands out, where any connection might take it before its server starts."""
    for port in _ports:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    pytest.fail("No port is free.")


@contextmanager
def started(command, log, **options):
    with Path(log).open("ab") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Server:
    def __init__(self, process, log, token):
        self.process, self.log = process, log
        self.url = self.wait_for_output(r"http://127\.0\.0\.1:\d+")[0]
        self.token = token or self.wait_for_output(r"token=(\w+)")[1]
        headers = {"Authorization": f"Bearer {self.token}"}
        self.api = httpx.Client(base_url=f"{self.url}/api/v1", headers=headers, trust_env=False, timeout=60)

    def wait_for_output(self, pattern):
        def found():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(pattern, self.log.read_text())

        return until(found, 240)

    def wait_until_ready(self):
        until(lambda: self.api.get("/readyz").is_success, 240)

    def get(self, path, **query):
        return self.api.get(path, params=query).raise_for_status().json()

    def items(self, path, **query):
        page = self.get(path, **query)
        return page["items"] + (self.items(path, **query | {"cursor": page["next"]}) if page["next"] else [])

    def settle(self):
        """Wait until all that was posted is stored. Twice, since work can move between streams during one look."""
        pattern = r'backlog_entries\{stream="(?:samples|jobs|results)"\} [1-9]'
        looks = (self.api.get("/metrics") for _ in iter(int, 1))
        until(lambda: all(look.is_success and not re.search(pattern, look.text) for look in (next(looks), next(looks))))

    def feed(self, bed, *chunks):
        receipt = self.send("POST", f"/beds/{bed}/samples", [posted(chunk) for chunk in chunks])
        self.settle()
        return receipt

    def send(self, method, path, body=None):
        reply = self.api.request(method, path, json=body)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    def follow(self, query="", token=None, **options):
        headers = {"Authorization": f"Bearer {token or self.token}"}
        address = f"ws{self.url.removeprefix('http')}/api/v1/live?{query}"
        return connect(address, additional_headers=headers, **{"proxy": None, "max_queue": None} | options)

    def replay(self, *arguments, check=True):
        return neurobeat("replay", *arguments, "--url", self.url, "--token", self.token, "--speed", "max", check=check)

    def children(self, word=""):
        found = []
        for child in psutil.Process(self.process.pid).children(recursive=True):
            try:
                if word in " ".join(child.cmdline()) and not is_gone(child):
                    found.append(child)
            except psutil.NoSuchProcess:
                continue
        return found


@contextmanager
def serving(folder, *flags, command="serve", token=TOKEN, env=None, port=0, ready=True, data=None):
    """`serve` or `demo`, with its data in folder/data. With no token, the one that it prints is used."""
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / f"{command}-{time.monotonic_ns()}.log"
    variables = environment(**env or {}) | ({"NEUROBEAT_ADMIN_TOKEN": token} if token else {})
    arguments = [*COMMAND, command, "--port", port, "--data-dir", data or folder / "data", *flags]
    with started(arguments, log, env=variables, cwd=folder) as process:
        server = Server(process, log, token)
        with server.api:
            if ready:
                server.wait_until_ready()
            yield server
