"""A simulated week goes through a real service at full speed, to show what grows. Run it from the checkout.

python -m benchmarks.week [--beds 3] [--days 7]
"""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

from neurobeat_service.cli.client import Sender
from neurobeat_service.data_folder import DataFolder
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.client import LIVE, connect
from tests.support.processes import serving
from tests.support.signals import ago_s

POST_S = 120
PROCESSES = {"API": "api --fd", "monitor": "worker monitor", "fitter": "worker fitter", "recorder": "worker recorder"}


def sizes_mb(server, folder, client):
    sizes = {name: server.children(word)[0].memory_info().rss for name, word in PROCESSES.items()}
    resumable = client.memory_usage(LIVE, samples=0)
    sizes |= {"Redis": client.info("memory")["used_memory"] - resumable, "messages": resumable}
    sizes["queue file"] = sum(path.stat().st_size for path in folder.queue.rglob("*"))
    sizes["store"] = server.get("/status")["storage"]["database_bytes"]
    return {name: size / 1e6 for name, size in sizes.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=3)
    parser.add_argument("--days", type=int, default=7)
    asked = parser.parse_args()
    simulator = Simulator(SCENARIOS["plateau-waves"], start_us=ago_s(asked.days * 86_400) * 10**6)
    with tempfile.TemporaryDirectory() as name, serving(Path(name)) as server:
        folder = DataFolder(Path(name, "data"))
        with closing(Sender(server.url, server.token)) as sender, closing(connect(f"unix://{folder.socket}")) as client:
            print("MB at the end of each day. Redis is less the websocket's messages, of which the newest are kept.")
            for day in range(1, asked.days + 1):
                for post in range(86_400 // POST_S):
                    chunks = simulator.advance(POST_S)
                    for bed in range(asked.beds):
                        sender.send(str(bed), chunks, simulated=True)
                    # A backlog is memory too, and a live feed builds none.
                    if post % 15 == 14:
                        server.settle()
                sizes = sizes_mb(server, folder, client)
                print(f"Day {day}:", ", ".join(f"{part} {size:.1f}" for part, size in sizes.items()), flush=True)
    print(f"The store takes {sizes['store'] / asked.beds / asked.days:.1f} MB a bed and day.")


if __name__ == "__main__":
    main()
