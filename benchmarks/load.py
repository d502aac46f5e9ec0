"""Simulated beds post once a second to a service with subscribers and a dashboard. Run it from the checkout.

python -m benchmarks.load [--beds 200] [--minutes 10]
"""

import argparse
import asyncio
import gc
import re
import resource
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import orjson
import psutil
import uvloop
from websockets.asyncio.client import connect

from benchmarks.load_plan import VARIANTS, LoadPlan
from neurobeat_service.times import to_iso, to_us
from tests.support.processes import serving

SUBSCRIBERS = 20
# What a dashboard polls: the ward, one bed's waveforms, and the sparklines of the tiles.
POLL_INTERVALS_S = {"/beds": 2, "/beds/0/waveforms": 1, "/ward/trends": 30}


class HttpClient:
    """A minimal HTTP client. It uses little CPU, because the load runs on the same cores as the service."""

    def __init__(self, token, reader, writer):
        self.token = token
        self.reader = reader
        self.writer = writer

    @classmethod
    async def open(cls, server):
        reader, writer = await asyncio.open_connection("127.0.0.1", int(server.url.rpartition(":")[2]))
        return cls(server.token.encode(), reader, writer)

    async def request(self, method, path, body=b""):
        """Make a request and return the reply's body. A large post is retried while the backlog is full."""
        head = b"%s /api/v1%s HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n"
        self.writer.write(head % (method, path.encode(), self.token, len(body)) + body)
        reply = await self.reader.readuntil(b"\r\n\r\n")
        content = await self.reader.readexactly(int(re.search(rb"content-length: (\d+)", reply)[1]))
        if reply.startswith(b"HTTP/1.1 429") and len(body) > 10**5:
            await asyncio.sleep(1)
            return await self.request(method, path, body)
        assert reply.startswith(b"HTTP/1.1 200"), content
        return content


class Load:
    """One run of the benchmark, with its measurements."""

    def __init__(self, server, plan, beds, live_s):
        self.server = server
        self.plan = plan
        self.beds = beds
        self.live_s = live_s
        self.origin_s = int(time.time()) // 10 * 10
        self.starts = [to_iso((self.origin_s + second) * 10**6).encode() for second in range(live_s)]
        self.replies_s = []
        self.received = [{} for _ in range(SUBSCRIBERS)]  # When each subscriber got each window and alert.
        self.usage_samples = []
        self.polls_s = []

    async def run(self):
        await asyncio.gather(*(self.send_history(range(first, self.beds, 3)) for first in range(3)))
        await asyncio.to_thread(self.server.settle)
        # Latency counts from when a post was due, so a slow reply to the one before cannot hide any.
        self.due_s = time.time() + 2 + np.arange(self.beds) / self.beds
        observers = [
            *map(self.subscribe, self.received),
            *(self.poll(*item) for item in POLL_INTERVALS_S.items()),
            self.sample_usage(),
        ]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(observer) for observer in observers]
            await asyncio.gather(*map(self.feed, range(self.beds)))
            await asyncio.sleep(3)
            for task in tasks:
                task.cancel()

    async def send_history(self, beds):
        http = await HttpClient.open(self.server)
        for bed in beds:
            await http.request(
                b"POST",
                f"/beds/{bed}/samples?simulated=true",
                self.plan.history(bed % VARIANTS, self.origin_s * 10**6),
            )

    async def feed(self, bed):
        """Post one bed's live data once a second, and record the delay of each reply."""
        http, path = await HttpClient.open(self.server), f"/beds/{bed}/samples?simulated=true"
        for second, start in enumerate(self.starts):
            due_s = float(self.due_s[bed]) + second
            await asyncio.sleep(due_s - time.time())
            receipt = await http.request(b"POST", path, self.plan.post(bed % VARIANTS, second, start))
            assert receipt.startswith(b'{"accepted":450,'), receipt
            self.replies_s.append(time.time() - due_s)

    async def subscribe(self, received):
        """Record in `received` the time at which each window and alert first arrives as a live event."""
        address, headers = f"ws{self.server.url[4:]}/api/v1/live", {"Authorization": f"Bearer {self.server.token}"}
        async with connect(address, additional_headers=headers, proxy=None, max_queue=None) as socket:
            async for text in socket:
                if not text.startswith('{"type":"trend"'):
                    message = orjson.loads(text)
                    key = message["bed"], message["data"].get("kind", "window"), message["data"]["time"]
                    received.setdefault(key, time.time())

    async def poll(self, path, pause_s):
        http = await HttpClient.open(self.server)
        while True:
            began = time.time()
            await http.request(b"GET", path)
            if path == "/beds":
                self.polls_s.append(time.time() - began)
            await asyncio.sleep(pause_s)

    async def sample_usage(self):
        """Record the backlog, and each process's CPU time and memory, about every 5 s."""
        http = await HttpClient.open(self.server)
        processes = [psutil.Process(), psutil.Process(self.server.process.pid), *self.server.children()]
        while True:
            backlog = orjson.loads(await http.request(b"GET", "/status"))["backlog"]
            waiting = backlog["samples"] + backlog["jobs"] + backlog["results"]
            usage = {
                _process_role(process): (sum(process.cpu_times()[:4]), process.memory_info().rss)
                for process in processes
                if process.is_running()
            }
            self.usage_samples.append((time.time(), waiting, usage))
            await asyncio.sleep(4.87)

    def report(self):
        """Print the latencies, the backlog and the use of CPU and memory."""
        completions = [self.plan.completions(variant, self.live_s) for variant in range(min(self.beds, VARIANTS))]
        delays_s = {"window": [], "alert": []}
        for received in self.received:
            received_s = {
                (int(bed), kind, to_us(datetime.fromisoformat(when)) - self.origin_s * 10**6): time_s
                for (bed, kind, when), time_s in received.items()
            }
            for bed in range(self.beds):
                for (kind, time_us), second in completions[bed % VARIANTS].items():
                    delay_s = received_s.get((bed, kind, time_us), np.inf) - self.due_s[bed] - second
                    delays_s["window" if kind == "window" else "alert"].append(delay_s)
        print(f"{self.beds} beds for {self.live_s} s, {SUBSCRIBERS} subscribers. A missed message has infinite delay.")
        for name, seconds in {"reply to a post": self.replies_s, **delays_s, "GET /beds": self.polls_s}.items():
            p50, p99, p100 = np.quantile(seconds or [np.nan], [0.5, 0.99, 1], method="higher") * 1000
            print(
                f"{name:<16} {len(seconds):>8,} times: median {p50:6.0f} ms, p99 {p99:6.0f} ms, longest {p100:6.0f} ms"
            )
        fifths = np.array_split([waiting for _, waiting, _ in self.usage_samples], 5)
        print("Entries waiting, mean of each fifth of the run:", *(f"{part.mean():.0f}" for part in fifths))
        (began, _, first), (ended, _, last) = self.usage_samples[1], self.usage_samples[-2]
        for name, (cpu_s, size) in last.items():
            print(f"{name:<16} {(cpu_s - first[name][0]) / (ended - began):5.0%} of a core, {size / 1e6:5.0f} MB")
        peak_bytes = max(sum(size for _, size in usage.values()) for *_, usage in self.usage_samples)
        print(f"Peak total memory: {peak_bytes / 1e6:,.0f} MB")


def _process_role(process):
    command = " ".join(process.cmdline())
    return next(
        (word for word in ("valkey", "api", "monitor", "fitter", "recorder", "serve") if word in command), "load"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=200)
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    live_s = round(60 * arguments.minutes)
    plan = LoadPlan.simulate(live_s)
    gc.freeze()
    with tempfile.TemporaryDirectory() as folder, serving(Path(folder)) as server:
        load = Load(server, plan, arguments.beds, live_s)
        uvloop.run(load.run())
    load.report()


if __name__ == "__main__":
    main()
