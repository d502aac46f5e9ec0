"""Inject many faults in a seeded order, and measure the recovery time after each. Run it from the checkout.

python -m benchmarks.faults [--faults 108] [--postgres] [--disk SMALL_FILE_SYSTEM]
"""

import argparse
import random
import shutil
import statistics
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.support.faults import FAULTS, FaultRun
from tests.support.processes import neurobeat
from tests.support.servers import postgres_server

SPEED = 50
MAX_FAULT_S = 15


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=108)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--postgres", action="store_true")
    parser.add_argument("--disk", type=Path, help="An empty file system of 100 MB to 1 GB, which is filled.")
    args = parser.parse_args()
    if args.disk and shutil.disk_usage(args.disk).total > 2**30:
        parser.error("--disk is filled to the last byte, so it must be a file system of its own, of 1 GB at most.")
    faults = [FAULTS[index % len(FAULTS)] for index in range(args.faults)]
    random.Random(args.seed).shuffle(faults)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        disk = args.disk and Path(stack.enter_context(tempfile.TemporaryDirectory(dir=args.disk)))
        minutes = 60 + args.faults * SPEED * MAX_FAULT_S / 2 / 60
        neurobeat("simulate", "plateau-waves", "--minutes", minutes, "--out", folder / "waves")
        neurobeat("analyze", folder / "waves.hea", "--out", folder / "out", "--no-studies")
        database = stack.enter_context(postgres_server("password")) if args.postgres else None
        times = FaultRun(folder, SPEED, database, disk).run(faults, folder / "waves.hea", folder / "out", args.seed)
    print(f"After {len(times)} faults, each bed's {minutes / 60:.1f} h of windows, trends and alerts equal analyze.")
    for kind in FAULTS:
        recoveries_s = [seconds for fault, seconds in times if fault == kind]
        if recoveries_s:
            median_s = statistics.median(recoveries_s)
            max_s = max(recoveries_s)
            print(f"{kind:<16} {len(recoveries_s):>3} times, median {median_s:4.1f} s, longest {max_s:4.1f} s")


if __name__ == "__main__":
    main()
