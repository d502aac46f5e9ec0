"""Streams beds into a service of its own while breaking it, then holds what was stored against `analyze`."""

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

from neurobeat_service.api.routes.live import RELOAD
from neurobeat_service.cli.client import Sender
from neurobeat_service.times import to_us
from neurobeat_streaming.core.chunks import split_by_time
from neurobeat_streaming.readers import open_recording
from neurobeat_streaming.transport.health import SILENCE_S
from tests.support.processes import COMMAND, environment, free_port, is_gone, serving, started, until
from tests.support.results import assert_as_analyzed

# One in an even partition and two in odd ones, so that each of two monitors has some.
BEDS = ("1", "2", "4")
POST_S = 10
HEAD_START_S = 1100
KILLS = {
    "kill api": "api --fd",
    "kill monitor": "worker monitor",
    "kill fitter": "worker fitter",
    "kill recorder": "worker recorder",
    "kill redis": "valkey-server",
}
FAULTS = (*KILLS, "kill everything", "freeze monitor", "take database", "fill disk")


class Run:
    """`postgres` is a server to use and take away, and `disk` a small file system to work in and fill."""

    def __init__(self, folder, speed, postgres=None, disk=None):
        self.folder, self.speed, self.postgres, self.disk = folder, speed, postgres, disk
        self.port, self.stop, self.hurry = free_port(), threading.Event(), threading.Event()
        self.sent_us, self.heard_us = dict.fromkeys(BEDS, 0), {}
        self.windows = {bed: [] for bed in BEDS}
        self.processes = ExitStack()

    def through(self, faults, record, out, seed):
        """Return each fault with the seconds until results flowed again."""
        self.random = random.Random(seed)
        with self.processes, ThreadPoolExecutor(len(BEDS) + 1) as pool:
            try:
                self._start()
                following = pool.submit(self._follow, self.server.get("/beds")["cursor"])
                feeds = [pool.submit(self._feed, bed, record) for bed in BEDS]
                self.tasks = [following, *feeds]
                self._flows()
                times = [(fault, self._survive(fault)) for fault in faults]
                self.hurry.set()
                for feed in feeds:
                    feed.result()
                self._check(out)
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
        with closing(Sender(self.server.url, self.server.token)) as sender:
            for batch in open_recording([record]).batches():
                for post in [dict(enumerate(batch))] if self.hurry.is_set() else split_by_time(batch, POST_S * 10**6):
                    if self.stop.is_set():
                        return
                    sender.send(bed, list(post.values()), simulated=True)
                    self.sent_us[bed] = max(chunk.end_us for chunk in post.values())
                    if self.sent_us[bed] > HEAD_START_S * 10**6:
                        self.hurry.wait(POST_S / self.speed)
            assert self.hurry.is_set(), "The record ended before the faults did."
            sender.send(bed, [], simulated=True, final=True)

    def _follow(self, cursor):
        while not self.stop.is_set():
            with suppress(OSError, InvalidHandshake, EOFError):
                try:
                    with self.server.follow(f"cursor={cursor}") as socket:
                        while not self.stop.is_set():
                            with suppress(TimeoutError):
                                cursor = self._hear(json.loads(socket.recv(0.2)))
                except ConnectionClosed as closed:
                    if closed.rcvd and closed.rcvd.code == RELOAD:
                        raise
            self.stop.wait(0.1)

    def _hear(self, message):
        self.heard_us[message["bed"], message["type"]] = to_us(datetime.fromisoformat(message["data"]["time"]))
        if message["type"] == "window":
            self.windows[message["bed"]].append(message["data"])
        return message["cursor"]

    def _flows(self):
        """Wait for a trend and a window of every bed, from samples that are not sent yet."""
        sent_us, began = dict(self.sent_us), time.monotonic()

        def has_come():
            for task in self.tasks:
                assert not task.done(), task.result()
            return all(self.heard_us.get((bed, kind), 0) > sent_us[bed] for bed in BEDS for kind in ("trend", "window"))

        until(has_come, 120)
        return time.monotonic() - began

    def _survive(self, fault):
        self.stop.wait(self.random.random())
        if fault in KILLS:
            until(lambda: self.server.children(KILLS[fault]))[0].kill()
            return self._flows()
        return getattr(self, "_" + fault.replace(" ", "_"))()

    def _kill_everything(self):
        victims, began = self._everyone(), time.monotonic()
        for victim in victims:
            with suppress(psutil.NoSuchProcess):
                victim.kill()
        until(lambda: all(map(is_gone, victims)))
        self.processes.close()
        self._start()
        self._flows()
        return time.monotonic() - began

    def _freeze_monitor(self):
        until(lambda: len(self._monitors()) == 2)
        (victim,) = self.random.choice([self.server.children("worker monitor"), [psutil.Process(self.second.pid)]])
        began = time.monotonic()
        victim.send_signal(signal.SIGSTOP)
        try:
            until(lambda: len(self._monitors()) == 1, 3 * SILENCE_S)
            self._flows()
            frozen_s = time.monotonic() - began
        finally:
            victim.send_signal(signal.SIGCONT)
        until(lambda: len(self._monitors()) == 2)
        return max(frozen_s, self._flows())

    def _take_database(self):
        with self.postgres.stopped() if self.postgres else _locked(self.data / "neurobeat.sqlite"):
            sent_us = self.sent_us["1"]
            until(lambda: self.sent_us["1"] > sent_us + self.random.uniform(2, 6) * POST_S * 10**6)
        return self._flows()

    def _fill_disk(self):
        with _filled(self.disk) if self.disk else _no_writes(self._everyone):
            until(lambda: self.server.api.get("/readyz").status_code == 503)
            self.stop.wait(self.random.uniform(0, 2))
        return self._flows()

    def _everyone(self):
        return [psutil.Process(self.server.process.pid), *self.server.children(), psutil.Process(self.second.pid)]

    def _monitors(self):
        return (self.server.get("/status")["workers"] or {}).get("monitor", [])

    def _check(self, out):
        self.server.settle()
        assert self.server.get("/status")["set_aside"] == []
        for bed in BEDS:
            windows = assert_as_analyzed(self.server, bed, out)
            until(lambda: len(self.windows[bed]) >= len(windows))  # noqa: B023
            assert self.windows[bed] == windows


@contextmanager
def _locked(database):
    with closing(sqlite3.connect(database, timeout=30, isolation_level=None)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        yield


@contextmanager
def _filled(disk):
    filler = disk / "filler"
    try:
        with filler.open("wb", buffering=0) as file, suppress(OSError):
            for _ in range(2**14):  # At most 1 GiB.
                file.write(os.urandom(2**16))
        yield
    finally:
        filler.unlink()


@contextmanager
def _no_writes(everyone):
    """Stands for a full disk where none can be mounted: no file of these processes may pass 1 KiB."""

    def limit(size):
        for process in everyone():
            with suppress(psutil.NoSuchProcess):
                process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    limit(1024)
    try:
        yield
    finally:
        limit(resource.RLIM_INFINITY)
