import signal
import subprocess
import sys

import psutil
import pytest

from tests.support.processes import is_gone, neurobeat, serving, until
from tests.support.signals import as_cells, read_table

CHILDREN = ["valkey-server", "api --fd", "worker monitor", "worker fitter", "worker recorder"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_process_is_left_behind_and_what_was_acknowledged_survives(tmp_path, simulated, number):
    record, out = simulated
    with serving(tmp_path, token=None) as first:
        first.replay(record, "--bed", "1")
        children = first.children()
        assert len(children) >= len(CHILDREN)
        first.process.send_signal(number)
        assert first.process.wait(60) == (0 if number == signal.SIGTERM else -number)
        until(lambda: all(map(is_gone, children)))
    with serving(tmp_path, token=first.token) as second:
        second.settle()
        assert as_cells(second.items("/beds/1/windows")) == as_cells(read_table(out / "windows.csv"))


def test_second_serve_on_the_same_folder_or_port_is_refused(server, tmp_path):
    same_folder = neurobeat("serve", "--port", 0, "--data-dir", server.log.parent / "data", check=False)
    assert f"already in use by another neurobeat (process {server.process.pid})" in same_folder.stderr
    same_port = neurobeat("serve", "--port", server.url.rpartition(":")[2], "--data-dir", tmp_path, check=False)
    assert "Cannot listen" in same_port.stderr
    assert "never mix" in neurobeat("demo", "--port", 0, "--data-dir", tmp_path, check=False).stderr
    server.wait_until_ready()


def test_the_tether_for_systems_other_than_linux_ends_an_orphan():
    waits = [sys.executable, "-c", "input()"]
    script = "from neurobeat_service.tether import *; tether_by_watcher({}); print(flush=True); input()"
    with (
        subprocess.Popen(waits, stdin=subprocess.PIPE) as parent,
        subprocess.Popen(
            [*waits[:2], script.format(parent.pid)], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as child,
    ):
        child.stdout.readline()
        (watcher,) = psutil.Process(child.pid).children()
        parent.kill()
        parent.wait()
        assert child.wait(60) == -signal.SIGKILL
        until(lambda: is_gone(watcher))
