"""Helpers that run the real commands and the service as processes, on the loopback address."""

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

from tests.support.signals import chunk_json

TOKEN = "a-token-for-the-tests"
_INSTALLED = os.environ.get("NEUROBEAT_TEST_COMMAND")
COMMAND = [_INSTALLED] if _INSTALLED else [sys.executable, "-m", "neurobeat_service"]
_ports = iter(range(12_000 + os.getpid() % 100 * 200, 32_768))


def until(condition, timeout_s=90):
    """Poll `condition` until it returns a true value, and return that value. Fail the test on timeout."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"Still false after {timeout_s} s: {condition}")
        time.sleep(0.05)
    return result


def environment(**extra):
    """Return this process's environment without its NEUROBEAT_* variables, plus `extra`."""
    return {name: value for name, value in os.environ.items() if not name.startswith("NEUROBEAT_")} | extra


def neurobeat(*arguments, check=True, env=None, cwd=None):
    """Run a `neurobeat` command. It must succeed if `check` is true, and fail otherwise."""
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
    """Return a free port below the ephemeral range, so that no outgoing connection takes it first."""
    for port in _ports:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    pytest.fail("No port is free.")


@contextmanager
def started(command, log, **options):
    """Run a process while the block lasts, and append its output to the file `log`."""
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
    """Return whether a process has exited. A zombie counts as exited."""
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Server:
    """A running service, with an HTTP client that has its admin token."""

    def __init__(self, process, log, token):
        self.process, self.log = process, log
        self.url = self.wait_for_output(r"http://127\.0\.0\.1:\d+")[0]
        self.token = token or self.wait_for_output(r"token=(\w+)")[1]
        headers = {"Authorization": f"Bearer {self.token}"}
        self.api = httpx.Client(base_url=f"{self.url}/api/v1", headers=headers, trust_env=False, timeout=60)

    def wait_for_output(self, pattern):
        """Wait until the service's log matches a pattern, and return the match."""

        def found():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(pattern, self.log.read_text())

        return until(found, 240)

    def wait_until_ready(self):
        until(lambda: self.api.get("/readyz").is_success, 240)

    def get(self, path, **query):
        return self.api.get(path, params=query).raise_for_status().json()

    def items(self, path, **query):
        """Return the items of all pages of a list."""
        page = self.get(path, **query)
        return page["items"] + (self.items(path, **query | {"cursor": page["next"]}) if page["next"] else [])

    def settle(self):
        """Wait until all that was posted is stored."""
        pattern = r'backlog_entries\{stream="(?:samples|jobs|results)"\} [1-9]'

        def is_backlog_empty():
            reply = self.api.get("/metrics")
            return reply.is_success and not re.search(pattern, reply.text)

        # Check twice, because work can move from one stream to another during a check.
        until(lambda: is_backlog_empty() and is_backlog_empty())

    def feed(self, bed, *chunks):
        """Post chunks to a bed, wait until they are stored, and return the receipt."""
        receipt = self.send("POST", f"/beds/{bed}/samples", [chunk_json(chunk) for chunk in chunks])
        self.settle()
        return receipt

    def send(self, method, path, body=None):
        """Make a request that must succeed, and return its JSON reply."""
        reply = self.api.request(method, path, json=body)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    def follow(self, query="", token=None, **options):
        """Open the websocket of live events."""
        headers = {"Authorization": f"Bearer {token or self.token}"}
        address = f"ws{self.url.removeprefix('http')}/api/v1/live?{query}"
        return connect(address, additional_headers=headers, **{"proxy": None, "max_queue": None} | options)

    def replay(self, *arguments, check=True):
        return neurobeat("replay", *arguments, "--url", self.url, "--token", self.token, "--speed", "max", check=check)

    def children(self, word=""):
        """Return the service's running child processes whose command line contains `word`."""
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
    """Run `serve` or `demo` with its data in folder/data. With no token, use the one that the service prints."""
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
