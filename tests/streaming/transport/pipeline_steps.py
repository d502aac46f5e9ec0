"""Steps for driving one partition by hand, without a running service."""

from neurobeat_streaming.core.codec import load
from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.health import read_backlog
from neurobeat_streaming.transport.producer import LIVE_LIMIT, SampleProducer
from neurobeat_streaming.workers.monitor import MonitorWorker

PARTITION = Partition.of("1")


def send_chunks(client, *chunks, limit=LIVE_LIMIT):
    """Queue chunks for bed 1 with a new producer, and return the counts for each."""
    return SampleProducer(client, {}).update(
        "1", lambda ledger: ledger.ingest(chunks, 1, simulated=False, final=False), limit
    )


def monitor_worker(client):
    """Make a monitor worker, which takes the partition from any earlier one."""
    return MonitorWorker(client, PARTITION, HeartSettings())


def drain(worker, client):
    """Run a monitor worker until no samples are left."""
    while read_backlog(client).samples:
        worker.step()


def queued_results(client):
    return [load(fields[b"data"]) for _, fields in client.xrange(PARTITION.key("results"))]


def icp_means(client):
    return [mean.value for result in queued_results(client) for mean in result.findings.means if mean.channel == "icp"]
