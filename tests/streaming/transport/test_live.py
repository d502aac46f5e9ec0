"""Live events are published once, and a subscriber knows if it has missed any."""

from dataclasses import replace

import pytest

from neurobeat_streaming.transport import live
from neurobeat_streaming.transport.client import LIVE_STREAM_KEY
from neurobeat_streaming.transport.health import read_backlog
from neurobeat_streaming.transport.results import commit_results, read_results
from tests.streaming.transport.pipeline_steps import PARTITION, monitor_worker, send_chunks
from tests.support.signals import levels


def test_two_recorders_publish_a_result_once(client):
    def batch():
        return replace(read_results(client, PARTITION), events=[live.LiveEvent("trend", "1", "a", "{}")])

    send_chunks(client, levels("icp", (10, 10)))
    monitor_worker(client).step()
    first = batch()
    send_chunks(client, levels("icp", (10, 10), start_s=10))
    monitor_worker(client).step()
    for each in (first, batch()):
        commit_results(client, [each])
    assert (client.xlen(LIVE_STREAM_KEY), read_backlog(client).results) == (1, 1)


@pytest.mark.parametrize(
    "lose_events",
    [
        lambda client: client.xtrim(LIVE_STREAM_KEY, 1, approximate=False),
        lambda client: client.xtrim(LIVE_STREAM_KEY, 0, approximate=False),
        lambda client: client.flushall(),
    ],
)
def test_a_subscriber_is_told_when_it_has_missed_something(client, lose_events):
    stream = live.LiveStream(client)
    cursor = stream.latest_cursor()
    stream.publish([live.LiveEvent("trend", "1", "a", "{}")] * 2)
    lose_events(client)
    with pytest.raises(live.CursorLostError):
        stream.read_after(cursor, wait=False)
