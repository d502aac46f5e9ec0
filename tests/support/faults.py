"""Fault injection: streams beds into a service while breaking it, then compares what was stored with `analyze`."""

import json
import os
import random
import resource
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime

import psutil
from websockets.exceptions import ConnectionClosed, InvalidHandshake

from neurobeat_service.api.routes.live import CLOSE_CURSOR_LOST
from neurobeat_service.cli.client import SampleSender
from neurobeat_service.times import to_us
from neurobeat_streaming.core.chunks import SECOND_US, split_by_time
from neurobeat_streaming.readers import open_recording
from neurobeat_streaming.transport.health import HEARTBEAT_TIMEOUT_S
from tests.support.processes import COMMAND, environment, free_port, is_gone, serving, started, until
from tests.support.results import assert_as_analyzed

# One bed is in an even partition and two are in odd ones, so that each of two monitor workers has some.
BEDS = ("1", "2", "4")
POST_S = 10
# This much signal is sent at full speed, so that there are windows before the first fault.
HEAD_START_S = 1100
# The words in the command line of the process that each fault kills.
KILL_TARGETS = {
    "kill api": "api --fd",
    "kill monitor": "worker monitor",
    "kill fitter": "worker fitter",
    "kill recorder": "worker recorder",
    "kill redis": "valkey-server",
}
FAULTS = (*KILL_TARGETS, "kill everything", "freeze monitor", "take database", "fill disk")


class FaultRun:
    """One service with its feeds and a subscriber, into which faults are injected.

    `postgres` is a server to use and to stop. `disk` is a small file system to work in and to fill.
    """

    def __init__(self, folder, speed, postgres=None, disk=None):
        self.folder = folder
        self.speed = speed
        self.postgres = postgres
        self.disk = disk
        self.port = free_port()
        self.stop = threading.Event()
        # Set after the last fault, so that the rest of the record is sent at full speed.
        self.full_speed = threading.Event()
        self.sent_us = dict.fromkeys(BEDS, 0)
        self.received_us = {}
        self.windows = {bed: [] for bed in BEDS}
        self.processes = ExitStack()

    def run(self, faults, record, out, seed):
        """Inject the faults, check the results, and return each fault with its recovery time in seconds."""
        self.random = random.Random(seed)
        with self.processes, ThreadPoolExecutor(len(BEDS) + 1) as pool:
            try:
                self._start()
                subscriber = pool.submit(self._subscribe, self.server.get("/beds")["cursor"])
                feeds = [pool.submit(self._feed, bed, record) for bed in BEDS]
                self.tasks = [subscriber, *feeds]
                self._wait_for_results()
                times = [(fault, self._inject(fault)) for fault in faults]
                self.full_speed.set()
                for feed in feeds:
                    feed.result()
                self._check_results(out)
            finally:
                self.stop.set()
        return times

    def _start(self):
        flags = ["--database-url", self.postgres.url] if self.postgres else []
        self.data = (self.disk or self.folder) / "data"
        self.server = self.processes.enter_context(serving(self.folder, *flags, port=self.port, data=self.data))
        command = [*COMMAND, "worker", "monitor", "--data-dir", self.data, "--name", "second"]
        self.second = self.processes.enter_context(started(command, self.folder / "second.log", env=environment()))

    def _feed(self, bed, record):
        with closing(SampleSender(self.server.url, self.server.token)) as sender:
            for batch in open_recording([record]).batches():
                posts = (
                    [dict(enumerate(batch))] if self.full_speed.is_set() else split_by_time(batch, POST_S * SECOND_US)
                )
                for post in posts:
                    if self.stop.is_set():
                        return
                    sender.send(bed, list(post.values()), simulated=True)
                    self.sent_us[bed] = max(chunk.end_us for chunk in post.values())
                    if self.sent_us[bed] > HEAD_START_S * SECOND_US:
                        self.full_speed.wait(POST_S / self.speed)
            assert self.full_speed.is_set(), "The record ended before the faults did."
            sender.send(bed, [], simulated=True, final=True)

    def _subscribe(self, cursor):
        while not self.stop.is_set():
            with suppress(OSError, InvalidHandshake, EOFError):
                try:
                    with self.server.follow(f"cursor={cursor}") as socket:
                        while not self.stop.is_set():
                            with suppress(TimeoutError):
                                cursor = self._handle_event(json.loads(socket.recv(0.2)))
                except ConnectionClosed as closed:
                    if closed.rcvd and closed.rcvd.code == CLOSE_CURSOR_LOST:
                        raise
            self.stop.wait(0.1)

    def _handle_event(self, message):
        self.received_us[message["bed"], message["type"]] = to_us(datetime.fromisoformat(message["data"]["time"]))
        if message["type"] == "window":
            self.windows[message["bed"]].append(message["data"])
        return message["cursor"]

    def _wait_for_results(self):
        """Wait for a trend and a window of every bed from samples not yet sent, and return the seconds taken."""
        sent_us, started_at = dict(self.sent_us), time.monotonic()

        def has_results():
            for task in self.tasks:
                assert not task.done(), task.result()
            return all(
                self.received_us.get((bed, kind), 0) > sent_us[bed] for bed in BEDS for kind in ("trend", "window")
            )

        until(has_results, 120)
        return time.monotonic() - started_at

    def _inject(self, fault):
        self.stop.wait(self.random.random())
        if fault in KILL_TARGETS:
            until(lambda: self.server.children(KILL_TARGETS[fault]))[0].kill()
            return self._wait_for_results()
        return getattr(self, "_" + fault.replace(" ", "_"))()

    def _kill_everything(self):
        victims, started_at = self._all_processes(), time.monotonic()
        for victim in victims:
            with suppress(psutil.NoSuchProcess):
                victim.kill()
        until(lambda: all(map(is_gone, victims)))
        self.processes.close()
        self._start()
        self._wait_for_results()
        return time.monotonic() - started_at

    def _freeze_monitor(self):
        until(lambda: len(self._monitors()) == 2)
        (victim,) = self.random.choice([self.server.children("worker monitor"), [psutil.Process(self.second.pid)]])
        started_at = time.monotonic()
        victim.send_signal(signal.SIGSTOP)
        try:
            until(lambda: len(self._monitors()) == 1, 3 * HEARTBEAT_TIMEOUT_S)
            self._wait_for_results()
            frozen_s = time.monotonic() - started_at
        finally:
            victim.send_signal(signal.SIGCONT)
        until(lambda: len(self._monitors()) == 2)
        return max(frozen_s, self._wait_for_results())

    def _take_database(self):
        with self.postgres.stopped() if self.postgres else _locked_sqlite(self.data / "neurobeat.sqlite"):
            sent_us = self.sent_us["1"]
            until(lambda: self.sent_us["1"] > sent_us + self.random.uniform(2, 6) * POST_S * SECOND_US)
        return self._wait_for_results()

    def _fill_disk(self):
        with _full_disk(self.disk) if self.disk else _file_size_limit(self._all_processes):
            until(lambda: self.server.api.get("/readyz").status_code == 503)
            self.stop.wait(self.random.uniform(0, 2))
        return self._wait_for_results()

    def _all_processes(self):
        return [psutil.Process(self.server.process.pid), *self.server.children(), psutil.Process(self.second.pid)]

    def _monitors(self):
        return (self.server.get("/status")["workers"] or {}).get("monitor", [])

    def _check_results(self, out):
        self.server.settle()
        assert self.server.get("/status")["set_aside"] == []
        for bed in BEDS:
            windows = assert_as_analyzed(self.server, bed, out)
            until(lambda: len(self.windows[bed]) >= len(windows))  # noqa: B023
            assert self.windows[bed] == windows


@contextmanager
def _locked_sqlite(database):
    with closing(sqlite3.connect(database, timeout=30, isolation_level=None)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        yield


@contextmanager
def _full_disk(disk):
    filler = disk / "filler"
    try:
        with filler.open("wb", buffering=0) as file, suppress(OSError):
            for _ in range(2**14):  # At most 1 GiB.
                file.write(os.urandom(2**16))
        yield
    finally:
        filler.unlink()


@contextmanager
def _file_size_limit(list_processes):
    """Simulate a full disk where none can be mounted: no file of these processes may grow past 1 KiB."""

    def limit(size):
        for process in list_processes():
            with suppress(psutil.NoSuchProcess):
                process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    limit(1024)
    try:
        yield
    finally:
        limit(resource.RLIM_INFINITY)
