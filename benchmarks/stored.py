"""Measure the API's response times with weeks of a ward in the store. Run it from the checkout.

python -m benchmarks.stored [--beds 40] [--days 14] [--postgres]
"""

import argparse
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.stored_ward import fill
from tests.support.processes import serving
from tests.support.servers import postgres_server

REQUESTS = {
    "The ward": "/beds",
    "Its small trends": "/ward/trends",
    "A whole stay's trends, 2,000 points": "/beds/{}/trends?points=2000",
    "A whole stay's trends, by default": "/beds/{}/trends",
    "A whole stay's windows, 2,000 points": "/beds/{}/windows/trends",
}


def timed_ms(server, path):
    started_at = time.perf_counter()
    server.api.get(path).raise_for_status()
    return (time.perf_counter() - started_at) * 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=40)
    parser.add_argument("--days", type=float, default=14)
    parser.add_argument("--postgres", action="store_true")
    args = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = stack.enter_context(postgres_server("password")).url if args.postgres else None
        fill(folder / "data", args.beds, args.days, url)
        server = stack.enter_context(serving(folder, *(["--database-url", url] if url else [])))
        size_mb = server.get("/status")["storage"]["database_bytes"] / 1e6
        print(f"{args.beds} beds x {args.days:g} days: {size_mb / args.beds / args.days:.1f} MB a bed and day")
        for name, path in REQUESTS.items():
            # Each bed is asked for once, so that no answer comes from a cache.
            times_ms = [timed_ms(server, path.format(bed + 1)) for bed in range(args.beds)]
            print(f"{name:<38} median {statistics.median(times_ms):4.0f} ms, longest {max(times_ms):4.0f} ms")


if __name__ == "__main__":
    main()
