"""Measure the growth of memory and storage over a simulated week, sent at full speed. Run it from the checkout.

python -m benchmarks.week [--beds 3] [--days 7]
"""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

from neurobeat_service.cli.client import SampleSender
from neurobeat_service.data_folder import DataFolder
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.client import LIVE_STREAM_KEY, connect
from tests.support.processes import serving
from tests.support.signals import ago_s

POST_S = 120
PROCESSES = {"API": "api --fd", "monitor": "worker monitor", "fitter": "worker fitter", "recorder": "worker recorder"}


def sizes_mb(server, folder, client):
    sizes = {name: server.children(word)[0].memory_info().rss for name, word in PROCESSES.items()}
    live_stream_bytes = client.memory_usage(LIVE_STREAM_KEY, samples=0)
    sizes |= {"Redis": client.info("memory")["used_memory"] - live_stream_bytes, "messages": live_stream_bytes}
    sizes["queue file"] = sum(path.stat().st_size for path in folder.valkey_dir.rglob("*"))
    sizes["store"] = server.get("/status")["storage"]["database_bytes"]
    return {name: size / 1e6 for name, size in sizes.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=3)
    parser.add_argument("--days", type=int, default=7)
    args = parser.parse_args()
    simulator = Simulator(SCENARIOS["plateau-waves"], start_us=ago_s(args.days * 86_400) * SECOND_US)
    with tempfile.TemporaryDirectory() as name, serving(Path(name)) as server:
        folder = DataFolder(Path(name, "data"))
        with (
            closing(SampleSender(server.url, server.token)) as sender,
            closing(connect(f"unix://{folder.socket}")) as client,
        ):
            print("MB at the end of each day. The figure for Redis leaves out the live events, shown as messages.")
            for day in range(1, args.days + 1):
                for post in range(86_400 // POST_S):
                    chunks = simulator.advance(POST_S)
                    for bed in range(args.beds):
                        sender.send(str(bed), chunks, simulated=True)
                    # Let the workers catch up. A backlog takes memory, and a live feed would not build one.
                    if post % 15 == 14:
                        server.settle()
                sizes = sizes_mb(server, folder, client)
                print(f"Day {day}:", ", ".join(f"{part} {size:.1f}" for part, size in sizes.items()), flush=True)
    print(f"The store takes {sizes['store'] / args.beds / args.days:.1f} MB a bed and day.")


if __name__ == "__main__":
    main()
