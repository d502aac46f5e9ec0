"""Size, time and peak memory of each export, and of the report, for a short stay and a long one.

python -m benchmarks.exports [DAYS ...]

Each stay has a service of its own. Memory is the highest that the API, or a process that it hands long work to, has
held since its start. Each file is asked for once, so the first times include the start of that process.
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
    began = time.perf_counter()
    with server.api.stream("GET", f"/beds/1/{path}", timeout=900) as reply:
        size = sum(map(len, reply.raise_for_status().iter_bytes()))
    seconds, workers = time.perf_counter() - began, server.children("anyio")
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
