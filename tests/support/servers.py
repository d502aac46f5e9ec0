"""Redis, Valkey and PostgreSQL servers that belong to one test."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import pytest
import redis

from neurobeat_service.cli.supervisor import valkey_command
from neurobeat_service.data_folder import DataFolder
from neurobeat_streaming.transport.client import connect
from tests.support.processes import free_port, started, until


def redis_responds(url):
    """Return whether a Redis server replies to PING."""
    with closing(connect(url)) as client:
        return _pings(client)


def _pings(client):
    try:
        return client.ping()
    except redis.RedisError:
        return False


@contextmanager
def valkey(folder):
    """Run the built-in Valkey server in a folder, and yield its URL."""
    data = DataFolder(folder)
    with started(valkey_command(data), folder / "valkey.out"):
        url = f"unix://{data.socket}"
        until(lambda: redis_responds(url))
        yield url


def redis_server():
    """Return the path of the system's Redis server, or skip the test."""
    return shutil.which("redis-server") or pytest.skip("needs redis-server on the PATH")


@contextmanager
def redis_cluster(folder):
    """Run a Redis Cluster of three nodes. Yield the URL of one, and a function that kills and restarts a node."""
    with ExitStack() as stack:
        ports = [(free_port(), free_port()) for _ in range(3)]
        nodes = {}

        def restart(index):
            if index in nodes:
                nodes[index].kill()
                nodes[index].wait()
            home = folder / f"node{index}"
            home.mkdir(exist_ok=True)
            address = ["--bind", "127.0.0.1", "--port", ports[index][0], "--cluster-port", ports[index][1]]
            flags = ["--cluster-enabled", "yes", "--appendonly", "yes", "--appendfsync", "always", "--save", ""]
            nodes[index] = stack.enter_context(started([redis_server(), *address, *flags], home / "log", cwd=home))

        clients = [stack.enter_context(redis.Redis("127.0.0.1", port, protocol=2)) for port, _ in ports]
        for index, client in enumerate(clients):
            restart(index)
            until(partial(_pings, client))
            client.execute_command("CLUSTER", "ADDSLOTSRANGE", 16384 * index // 3, 16384 * (index + 1) // 3 - 1)
            client.execute_command("CLUSTER", "MEET", "127.0.0.1", *ports[0])
        until(lambda: all(client.execute_command("CLUSTER INFO")["cluster_state"] == "ok" for client in clients))
        yield f"redis://127.0.0.1:{ports[0][0]}", restart


class Postgres:
    """A PostgreSQL server with the user and database `neurobeat`."""

    def __init__(self, folder, password):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
        if not found[-1]:
            pytest.skip("needs PostgreSQL's initdb")
        self.folder = folder
        self.password = password
        self.programs = Path(found[-1]).resolve().parent
        self.port = free_port()
        self.running = ExitStack()
        self.url = f"postgresql://neurobeat:{password}@127.0.0.1:{self.port}/neurobeat"
        # PostgreSQL will not run as root.
        self.options = {"cwd": folder, "user": "nobody" if os.geteuid() == 0 else None}
        if self.options["user"]:
            shutil.chown(folder, self.options["user"])
        (folder / "password").write_text(password)
        (folder / "password").chmod(0o644)
        setup = ["-U", "neurobeat", "--pwfile", "password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync", "data"]
        subprocess.run([self.programs / "initdb", *setup], check=True, capture_output=True, **self.options)

    def start(self):
        command = [self.programs / "postgres", "-D", "data", "-k", self.folder, "-h", "127.0.0.1", "-p", self.port]
        server = self.running.enter_context(started(command, self.folder / "log", **self.options))
        # SIGQUIT is the immediate shutdown, which has the same effect as a crash.
        self.running.callback(server.send_signal, signal.SIGQUIT)
        until(lambda: self._run_client("pg_isready"))

    def create(self, name):
        """Create a database, and return its URL."""
        assert self._run_client("createdb", name)
        return f"{self.url.rpartition('/')[0]}/{name}"

    @contextmanager
    def stopped(self):
        """Stop the server while the block lasts."""
        self.running.close()
        yield
        self.start()

    def _run_client(self, program, *arguments):
        command = [self.programs / program, "-h", "127.0.0.1", "-p", str(self.port), "-U", "neurobeat", *arguments]
        return not subprocess.run(
            command, env=os.environ | {"PGPASSWORD": self.password}, capture_output=True
        ).returncode


@contextmanager
def postgres_server(password):
    """Run a PostgreSQL server, and yield it."""
    with tempfile.TemporaryDirectory() as name:
        server = Postgres(Path(name), password)
        with server.running:
            server.start()
            server.create("neurobeat")
            yield server


@contextmanager
def postgres(password):
    """Run a PostgreSQL server, and yield its port."""
    with postgres_server(password) as server:
        yield server.port
