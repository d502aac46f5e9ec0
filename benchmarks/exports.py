"""Size, time and peak memory of each export, and of the report, for a short stay and a long one.

python -m benchmarks.exports [DAYS ...]

Each stay has its own service. Memory is the peak resident size of the API, and of its pool's processes, since they
started. Each file is requested once, so the first times include the start of a pool process.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.stored_ward import fill
from tests.support.processes import serving

PATHS = [
    *(f"export?table={table}" for table in ("trends", "windows", "beats")),
    *(f"export?format={name}" for name in ("icm-text", "icm-hdf5")),
    *(f"export?format=parquet&table={table}" for table in ("trends", "windows", "beats")),
    "report",
]


def peak_mb(processes):
    statuses = (Path(f"/proc/{process.pid}/status").read_text() for process in processes)
    return max(int(re.search(r"VmHWM:\s+(\d+)", status)[1]) for status in statuses) / 1024


def measure(server, path):
    started_s = time.perf_counter()
    with server.api.stream("GET", f"/beds/1/{path}", timeout=900) as reply:
        size = sum(map(len, reply.raise_for_status().iter_bytes()))
    seconds = time.perf_counter() - started_s
    workers = server.children("anyio")
    memory = f"API {peak_mb(worker.parent() for worker in workers):.0f} MB, worker {peak_mb(workers):.0f} MB"
    print(f"  {path}: {size / 1e6:.1f} MB in {seconds:.1f} s; {memory}", flush=True)


if __name__ == "__main__":
    for days in map(int, sys.argv[1:] or (1, 14)):
        print(f"A stay of {24 * days} h", flush=True)
        with tempfile.TemporaryDirectory() as name:
            fill(Path(name, "data"), 1, days)
            with serving(Path(name)) as server:
                for path in PATHS:
                    measure(server, path)
