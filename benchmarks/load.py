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

from benchmarks.load_script import STORIES, Script
from neurobeat_service.times import to_iso, to_us
from tests.support.processes import serving

SUBSCRIBERS = 20
# With the pause between calls: the ward, one bed's live strip, and the tiles' small trends.
DASHBOARD = {"/beds": 2, "/beds/0/waveforms": 1, "/ward/trends": 30}


class Http:
    """A bare client, since the load shares the two cores that it measures."""

    @classmethod
    async def to(cls, server):
        self = cls()
        self.token = server.token.encode()
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", int(server.url.rpartition(":")[2]))
        return self

    async def ask(self, method, path, body=b""):
        head = b"%s /api/v1%s HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n"
        self.writer.write(head % (method, path.encode(), self.token, len(body)) + body)
        reply = await self.reader.readuntil(b"\r\n\r\n")
        content = await self.reader.readexactly(int(re.search(rb"content-length: (\d+)", reply)[1]))
        if reply.startswith(b"HTTP/1.1 429") and len(body) > 10**5:
            await asyncio.sleep(1)
            return await self.ask(method, path, body)
        assert reply.startswith(b"HTTP/1.1 200"), content
        return content


class Load:
    def __init__(self, server, script, beds, live_s):
        self.server, self.script, self.beds, self.live_s = server, script, beds, live_s
        self.origin_s = int(time.time()) // 10 * 10
        self.starts = [to_iso((self.origin_s + second) * 10**6).encode() for second in range(live_s)]
        self.replies_s, self.heard, self.looks, self.polls_s = [], [{} for _ in range(SUBSCRIBERS)], [], []

    async def run(self):
        await asyncio.gather(*(self.send_history(range(first, self.beds, 3)) for first in range(3)))
        await asyncio.to_thread(self.server.settle)
        # Latency counts from when a post was due, so a slow reply to the one before cannot hide any.
        self.due_s = time.time() + 2 + np.arange(self.beds) / self.beds
        watchers = [*map(self.subscribe, self.heard), *(self.poll(*item) for item in DASHBOARD.items()), self.look()]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(watcher) for watcher in watchers]
            await asyncio.gather(*map(self.feed, range(self.beds)))
            await asyncio.sleep(3)
            for task in tasks:
                task.cancel()

    async def send_history(self, beds):
        http = await Http.to(self.server)
        for bed in beds:
            await http.ask(
                b"POST",
                f"/beds/{bed}/samples?simulated=true",
                self.script.history(bed % STORIES, self.origin_s * 10**6),
            )

    async def feed(self, bed):
        http, path = await Http.to(self.server), f"/beds/{bed}/samples?simulated=true"
        for second, start in enumerate(self.starts):
            await asyncio.sleep((due_s := float(self.due_s[bed]) + second) - time.time())
            receipt = await http.ask(b"POST", path, self.script.post(bed % STORIES, second, start))
            assert receipt.startswith(b'{"accepted":450,'), receipt
            self.replies_s.append(time.time() - due_s)

    async def subscribe(self, heard):
        address, headers = f"ws{self.server.url[4:]}/api/v1/live", {"Authorization": f"Bearer {self.server.token}"}
        async with connect(address, additional_headers=headers, proxy=None, max_queue=None) as socket:
            async for text in socket:
                if not text.startswith('{"type":"trend"'):
                    message = orjson.loads(text)
                    key = message["bed"], message["data"].get("kind", "window"), message["data"]["time"]
                    heard.setdefault(key, time.time())

    async def poll(self, path, pause_s):
        http = await Http.to(self.server)
        while True:
            began = time.time()
            await http.ask(b"GET", path)
            self.polls_s += [time.time() - began] * (path == "/beds")
            await asyncio.sleep(pause_s)

    async def look(self):
        http = await Http.to(self.server)
        processes = [psutil.Process(), psutil.Process(self.server.process.pid), *self.server.children()]
        while True:
            backlog = orjson.loads(await http.ask(b"GET", "/status"))["backlog"]
            waiting = backlog["samples"] + backlog["jobs"] + backlog["results"]
            usage = {
                _name(one): (sum(one.cpu_times()[:4]), one.memory_info().rss) for one in processes if one.is_running()
            }
            self.looks.append((time.time(), waiting, usage))
            await asyncio.sleep(4.87)

    def report(self):
        completions = [self.script.completions(story, self.live_s) for story in range(min(self.beds, STORIES))]
        delays_s = {"window": [], "alert": []}
        for heard in self.heard:
            at = {
                (int(bed), kind, to_us(datetime.fromisoformat(when)) - self.origin_s * 10**6): time_s
                for (bed, kind, when), time_s in heard.items()
            }
            for bed in range(self.beds):
                for (kind, time_us), second in completions[bed % STORIES].items():
                    delay_s = at.get((bed, kind, time_us), np.inf) - self.due_s[bed] - second
                    delays_s["window" if kind == "window" else "alert"].append(delay_s)
        print(f"{self.beds} beds for {self.live_s} s, {SUBSCRIBERS} subscribers. A missed message counts as endless.")
        for name, seconds in {"reply to a post": self.replies_s, **delays_s, "GET /beds": self.polls_s}.items():
            p50, p99, most = np.quantile(seconds or [np.nan], [0.5, 0.99, 1], method="higher") * 1000
            print(
                f"{name:<16} {len(seconds):>8,} times: median {p50:6.0f} ms, p99 {p99:6.0f} ms, longest {most:6.0f} ms"
            )
        fifths = np.array_split([waiting for _, waiting, _ in self.looks], 5)
        print("Entries waiting, mean of each fifth of the run:", *(f"{part.mean():.0f}" for part in fifths))
        (began, _, first), (ended, _, last) = self.looks[1], self.looks[-2]
        for name, (cpu_s, size) in last.items():
            print(f"{name:<16} {(cpu_s - first[name][0]) / (ended - began):5.0%} of a core, {size / 1e6:5.0f} MB")
        most_bytes = max(sum(size for _, size in usage.values()) for *_, usage in self.looks)
        print(f"Most memory in all: {most_bytes / 1e6:,.0f} MB")


def _name(process):
    command = " ".join(process.cmdline())
    return next(
        (word for word in ("valkey", "api", "monitor", "fitter", "recorder", "serve") if word in command), "load"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=200)
    parser.add_argument("--minutes", type=float, default=10)
    asked = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    script = Script.lasting(live_s := round(60 * asked.minutes))
    gc.freeze()
    with tempfile.TemporaryDirectory() as folder, serving(Path(folder)) as server:
        load = Load(server, script, asked.beds, live_s)
        uvloop.run(load.run())
    load.report()


if __name__ == "__main__":
    main()
