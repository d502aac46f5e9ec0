import asyncio
import threading
from contextlib import closing

import pytest

from neurobeat_service.data_folder import database_url, redis_url
from neurobeat_service.feeds.watched_file import WatchedFileReader
from neurobeat_service.pipeline.ingest import Ingest, RetryingIngest
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.transport.client import connect
from neurobeat_streaming.transport.producer import SampleProducer
from tests.service.feeds.polled_folder import PolledFolder
from tests.support.processes import serving


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A service with every feed on. `site.watched` is its folder, and `site.port` takes HL7."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "watched").mkdir()
    flags = ["--watch", "watched", "--hl7-port", 0, "--channel", "P2=icp"]
    with serving(folder, *flags, "--bed-name", "HDU^507^3=hdu3", "--bed-name", "Cama 9=nine") as server:
        server.watched, server.data = folder / "watched", folder / "data"
        server.port = int(server.wait_for_output(r"Taking HL7 on port (\d+)")[1])
        yield server


@pytest.fixture
def loop():
    with closing(asyncio.new_event_loop()) as running:
        (thread := threading.Thread(target=running.run_forever)).start()
        yield running
        running.call_soon_threadsafe(running.stop)
        thread.join()


@pytest.fixture
def producer(site):
    with closing(connect(redis_url(Settings(data_dir=site.data)))) as client:
        opened = SampleProducer(client, {}, 1000)
        opened.ingest = RetryingIngest(Ingest(client, opened, is_demo=False), client)
        yield opened


@pytest.fixture
def watched(site, bed, producer, loop, tmp_path):
    with closing(Database(database_url(Settings(data_dir=site.data)))) as database:
        yield PolledFolder(tmp_path / bed, WatchedFileReader(producer.ingest, loop, producer, database, ReadOptions()))
