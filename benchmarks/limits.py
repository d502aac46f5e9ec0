"""Start a service, exceed each of its limits, and print the status, the delay and the API's peak memory.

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
from neurobeat_service.api.limits import MAX_POST_BYTES
from neurobeat_service.api.routes.samples import MAX_VALUES
from neurobeat_service.api.server import raise_open_file_limit
from tests.support.access import call, post_headers, raw_connection, read_status, request_status, upgrade_request
from tests.support.processes import TOKEN, serving
from tests.support.signals import chunk_json, levels

AUTHORIZATION = f"Authorization: Bearer {TOKEN}"
MAX_BEDS = 5


def timed(request, *arguments, **options):
    began = time.perf_counter()
    answer = request(*arguments, **options)
    return getattr(answer, "status_code", answer), time.perf_counter() - began


def post(server, bed, body):
    return timed(server.api.post, f"/beds/{bed}/samples", content=body)


def zeros(count):
    chunk = json.dumps([chunk_json(levels("icp", (0, 0), rate_hz=100))]).encode()
    return chunk.replace(b"[]", b"[" + b"0," * (count - 1) + b"0]")


def stated_size(server):
    return [
        timed(request_status, server.url, post_headers("/beds/1/samples", AUTHORIZATION, f"Content-Length: {2**40}"))
    ]


def unstated_size(server):
    with raw_connection(
        server.url, post_headers("/beds/1/samples", AUTHORIZATION, "Transfer-Encoding: chunked")
    ) as connection:
        with suppress(ConnectionError):
            connection.sendall((b"10000\r\n" + b" " * 0x10000 + b"\r\n") * (MAX_POST_BYTES // 0x10000 + 1))
        return [timed(read_status, connection)]


def endless_head(server):
    return [timed(request_status, server.url, b"GET /" + b"x" * limits.MAX_HEADER_BYTES)]


def channels(server):
    return [post(server, "1", json.dumps([chunk_json(levels(f"c{n}", (1, 10))) for n in range(65)]))]


def query_span(server):
    for day in (0, limits.MAX_QUERY_DAYS + 1):
        server.feed("long", levels("icp", (10, 30), start_s=day * 86_400))
    server.send("POST", f"/stays/{server.get('/beds/long')['stay']['id']}/join")
    return [timed(server.api.get, "/beds/long/trends")]


def beds(server):
    return [timed(server.api.post, f"/beds/{n}/admit") for n in range(MAX_BEDS + 1)][-1:]


def wrong_tokens(server):
    tokens = [f"wrong{n}" for n in range(limits.MAX_WRONG_TOKENS_PER_MINUTE + 1)]
    results = [timed(call, server.url, token, "GET", "/beds") for token in tokens]
    return results[-1:]


def websockets(server):
    with ExitStack() as stack:
        for _ in range(limits.MAX_INGEST_WEBSOCKETS_PER_TOKEN):
            read_status(stack.enter_context(raw_connection(server.url, upgrade_request("1", TOKEN))))
        return [timed(request_status, server.url, upgrade_request("1", TOKEN))]


def half_sent_heads(server):
    with ExitStack() as stack:
        for _ in range(limits.MAX_CONNECTIONS + 1000):
            stack.enter_context(raw_connection(server.url, b"GET /" + b"x" * (limits.MAX_HEADER_BYTES - 100)))
        return [timed(request_status, server.url, b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")]


def at_once(server, body):
    with ThreadPoolExecutor(32) as pool:
        return list(pool.map(lambda _: post(server, "1", body), range(32)))


def far_too_many_values_32_at_once(server):
    return at_once(server, zeros(MAX_POST_BYTES // 2 - 100))


def one_value_too_many_32_at_once(server):
    return at_once(server, zeros(MAX_VALUES + 1))


CASES = [stated_size, unstated_size, endless_head, channels, query_span, beds, wrong_tokens, websockets]
CASES += [half_sent_heads, far_too_many_values_32_at_once, one_value_too_many_32_at_once]


def peak_mb(process):
    """Return the process's peak resident memory since the last call, in MB."""
    peak_kb = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
    Path(f"/proc/{process.pid}/clear_refs").write_text("5")
    return peak_kb / 1000


def main():
    raise_open_file_limit()
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(Path(folder), env={"NEUROBEAT_MOST_BEDS": str(MAX_BEDS)}) as server,
    ):
        (api,) = server.children(" api ")
        print(f"At rest: {peak_mb(api):.0f} MB")
        for case in CASES:
            statuses, delays_s = zip(*case(server), strict=True)
            answers = dict(Counter(statuses))
            print(f"{case.__name__:32} {answers!s:20} slowest {max(delays_s) * 1000:6.0f} ms {peak_mb(api):5.0f} MB")


if __name__ == "__main__":
    main()
