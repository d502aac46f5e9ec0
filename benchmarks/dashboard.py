"""How soon the dashboard draws a ward of 40 beds and a stay of 14 days, and whether its memory stays flat.

python -m benchmarks.dashboard [--beds 40] [--days 14] [--minutes 30]
"""

import argparse
import shutil
import statistics
import tempfile
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks.stored_ward import fill
from neurobeat_service.cli.client import SampleSender
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.support.processes import serving

LOADS = 5
# Records the time from navigation to the first painted frame that has COUNT elements matching SELECTOR.
DRAW_TIMER_JS = """
window.drawn = new Promise((resolve) => {
  const check = () => document.querySelectorAll('SELECTOR').length >= COUNT
    ? requestAnimationFrame(() => resolve(performance.now() / 1000))
    : requestAnimationFrame(check);
  check();
});
"""


@contextmanager
def signed_in(server):
    """Start a browser, sign in to the dashboard, and yield the browser's context."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        context = browser.new_context(viewport={"width": 1920, "height": 1080})
        context.add_init_script("localStorage.setItem('neurobeat-span', '\"Stay\"')")
        with context.new_page() as page:
            page.goto(f"{server.url}/#token={server.token}")
            page.wait_for_selector(".tile")
        yield context


def time_loads(label, context, address, selector, count):
    """Time several loads, each in a new tab with an empty cache, so that the page's own files count too."""
    times_s = []
    for _ in range(LOADS):
        with context.new_page() as page:
            context.new_cdp_session(page).send("Network.clearBrowserCache")
            page.add_init_script(DRAW_TIMER_JS.replace("SELECTOR", selector).replace("COUNT", str(count)))
            page.goto(address)
            times_s.append(page.evaluate("drawn"))
    print(f"{label}: median {statistics.median(times_s):.2f} s, slowest {max(times_s):.2f} s of {LOADS}", flush=True)


def feed(server, beds, stop):
    """Send the same simulated patient to every bed in real time, until `stop` is set."""
    sent_s = now_us() // SECOND_US
    simulator = Simulator(SCENARIOS["plateau-waves"], start_us=sent_s * SECOND_US, span_s=900, pressure_rate_hz=50)
    with closing(SampleSender(server.url, server.token)) as sender:
        while not stop.wait(0.2):
            if (due_s := now_us() // SECOND_US - sent_s) > 0:
                chunks, sent_s = simulator.advance(due_s), sent_s + due_s
                for bed in range(1, beds + 1):
                    sender.send(str(bed), chunks, simulated=True)


@contextmanager
def live_feed(server, beds):
    """Feed the beds from a thread while the block lasts."""
    thread = threading.Thread(target=feed, args=(server, beds, stop := threading.Event()))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def measure_memory(context, url, minutes):
    """Print the memory use of three tabs: the ward, a bed, and one that switches between them every 10 s."""
    pages = {name: context.new_page() for name in ("ward", "bed", "back and forth")}
    sessions = {name: context.new_cdp_session(page) for name, page in pages.items()}
    for name, page in pages.items():
        page.goto(f"{url}/#/beds/1" if name == "bed" else f"{url}/#/")
        sessions[name].send("Performance.enable")
    began = time.monotonic()
    for part in range(1, 6):
        while time.monotonic() < began + part * minutes * 12:
            for address in ("beds/2", ""):
                pages["back and forth"].goto(f"{url}/#/{address}")
                pages["back and forth"].wait_for_timeout(10_000)
        for name, session in sessions.items():
            print(f"After {(time.monotonic() - began) / 60:.0f} min, {name}: {describe_usage(session)}", flush=True)


def describe_usage(session):
    """Collect a tab's garbage, and describe its heap, DOM nodes, listeners and busy time."""
    session.send("HeapProfiler.collectGarbage")
    now = {metric["name"]: metric["value"] for metric in session.send("Performance.getMetrics")["metrics"]}
    sizes = f"{now['JSHeapUsedSize'] / 1e6:.1f} MB, {now['Nodes']:.0f} nodes, {now['JSEventListeners']:.0f} listeners"
    return f"{sizes}, busy for {now['TaskDuration']:.0f} s so far"


def main(beds, days, minutes):
    with tempfile.TemporaryDirectory() as name:
        long, wide = Path(name, "long"), Path(name, "wide")
        fill(long / "data", 1, days)
        with serving(long) as server, signed_in(server) as context:
            time_loads(f"A stay of {days:g} days", context, f"{server.url}/#/beds/1", ".panel canvas", 6)
        fill(wide / "data", beds, 1)
        with serving(wide) as server, signed_in(server) as context:
            time_loads(f"A ward of {beds} beds", context, server.url, "[data-measure=icp] .series-0[d]", beds)
            if minutes:
                with live_feed(server, beds):
                    measure_memory(context, server.url, minutes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=40)
    parser.add_argument("--days", type=float, default=14)
    parser.add_argument("--minutes", type=float, default=30, help="How long to watch memory. 0 leaves it out.")
    main(**vars(parser.parse_args()))
