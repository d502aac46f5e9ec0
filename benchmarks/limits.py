"""Goes past each limit of a service that it starts, and prints the answer, its delay and the API's peak memory.

python -m benchmarks.limits        (on Linux, from the checkout)
"""

import json
import re
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from neurobeat_service.api import limits
from neurobeat_service.api.routes.samples import MOST_BYTES, MOST_VALUES
from neurobeat_service.api.server import allow_open_files
from tests.support.access import call, head, opened, status_of, status_on, upgrade
from tests.support.processes import TOKEN, serving
from tests.support.signals import levels, posted

SIGNED = f"Authorization: Bearer {TOKEN}"
MOST_BEDS = 5


def timed(ask, *arguments, **options):
    began = time.perf_counter()
    answer = ask(*arguments, **options)
    return getattr(answer, "status_code", answer), time.perf_counter() - began


def post(server, bed, body):
    return timed(server.api.post, f"/beds/{bed}/samples", content=body)


def zeros(count):
    chunk = json.dumps([posted(levels("icp", (0, 0), rate_hz=100))]).encode()
    return chunk.replace(b"[]", b"[" + b"0," * (count - 1) + b"0]")


def stated_size(server):
    return [timed(status_of, server.url, head("/beds/1/samples", SIGNED, f"Content-Length: {2**40}"))]


def unstated_size(server):
    with opened(server.url, head("/beds/1/samples", SIGNED, "Transfer-Encoding: chunked")) as connection:
        with suppress(ConnectionError):
            connection.sendall((b"10000\r\n" + b" " * 0x10000 + b"\r\n") * (MOST_BYTES // 0x10000 + 1))
        return [timed(status_on, connection)]


def endless_head(server):
    return [timed(status_of, server.url, b"GET /" + b"x" * limits.HEAD_BYTES)]


def channels(server):
    return [post(server, "1", json.dumps([posted(levels(f"c{n}", (1, 10))) for n in range(65)]))]


def query_span(server):
    for day in (0, limits.QUERY_DAYS + 1):
        server.feed("long", levels("icp", (10, 30), start_s=day * 86_400))
    server.send("POST", f"/stays/{server.get('/beds/long')['stay']['id']}/join")
    return [timed(server.api.get, "/beds/long/trends")]


def beds(server):
    return [timed(server.api.post, f"/beds/{n}/admit") for n in range(MOST_BEDS + 1)][-1:]


def wrong_tokens(server):
    return [timed(call, server.url, f"wrong{n}", "GET", "/beds") for n in range(limits.WRONG_TOKENS_PER_MINUTE + 1)][
        -1:
    ]


def websockets(server):
    with ExitStack() as stack:
        for _ in range(limits.FEEDING_SOCKETS_PER_TOKEN):
            status_on(stack.enter_context(opened(server.url, upgrade("1", TOKEN))))
        return [timed(status_of, server.url, upgrade("1", TOKEN))]


def half_sent_heads(server):
    with ExitStack() as stack:
        for _ in range(limits.CONNECTIONS + 1000):
            stack.enter_context(opened(server.url, b"GET /" + b"x" * (limits.HEAD_BYTES - 100)))
        return [timed(status_of, server.url, b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")]


def at_once(server, body):
    with ThreadPoolExecutor(32) as pool:
        return list(pool.map(lambda _: post(server, "1", body), range(32)))


def far_too_many_values_32_at_once(server):
    return at_once(server, zeros(MOST_BYTES // 2 - 100))


def one_value_too_many_32_at_once(server):
    return at_once(server, zeros(MOST_VALUES + 1))


CASES = [stated_size, unstated_size, endless_head, channels, query_span, beds, wrong_tokens, websockets]
CASES += [half_sent_heads, far_too_many_values_32_at_once, one_value_too_many_32_at_once]


def peak_mb(process):
    """Since the last call."""
    peak_kb = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
    Path(f"/proc/{process.pid}/clear_refs").write_text("5")
    return peak_kb / 1000


def main():
    allow_open_files()
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(Path(folder), env={"NEUROBEAT_MOST_BEDS": str(MOST_BEDS)}) as server,
    ):
        (api,) = server.children(" api ")
        print(f"At rest: {peak_mb(api):.0f} MB")
        for case in CASES:
            statuses, delays_s = zip(*case(server), strict=True)
            answers = dict(Counter(statuses))
            print(f"{case.__name__:32} {answers!s:20} slowest {max(delays_s) * 1000:6.0f} ms {peak_mb(api):5.0f} MB")


if __name__ == "__main__":
    main()
