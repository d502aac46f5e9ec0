"""Redis, Valkey and PostgreSQL servers that belong to one test."""

import os
import shutil
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import redis

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.supervision.valkey import valkey_command
from neurobeat_streaming.transport.connection import connect
from tests.support.processes import free_port, started, until


def answers(url):
    with closing(connect(url)) as client:
        try:
            return client.ping()
        except redis.RedisError:
            return False


@contextmanager
def valkey(folder):
    data = DataFolder(folder)
    with started(valkey_command(data), folder / "valkey.out"):
        url = f"unix://{data.socket}"
        until(lambda: answers(url))
        yield url


def redis_server():
    return shutil.which("redis-server") or pytest.skip("needs redis-server on the PATH")


@contextmanager
def postgres(password):
    """Yields the port of a server with the user and database `neurobeat`."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if not found[-1]:
        pytest.skip("needs PostgreSQL's initdb")
    programs, port = Path(found[-1]).resolve().parent, free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # PostgreSQL will not run as root.
        options = {"cwd": folder, "user": "nobody" if os.geteuid() == 0 else None}
        if options["user"]:
            shutil.chown(folder, options["user"])
        (folder / "password").write_text(password)
        (folder / "password").chmod(0o644)
        setup = ["-U", "neurobeat", "--pwfile", "password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync", "data"]
        subprocess.run([programs / "initdb", *setup], check=True, capture_output=True, **options)
        address = ["-h", "127.0.0.1", "-p", str(port)]
        with started(
            [programs / "postgres", "-D", "data", "-k", folder, *address], folder / "log", **options
        ) as server:
            create = [programs / "createdb", *address, "-U", "neurobeat", "neurobeat"]
            variables = os.environ | {"PGPASSWORD": password}
            until(lambda: subprocess.run(create, env=variables, capture_output=True).returncode == 0)
            try:
                yield port
            finally:
                # The fast shutdown, which does not wait for clients.
                server.send_signal(2)
