"""Clears what Redis still holds of an erased stay, beyond its monitor's state."""

import time

import redis

from neurobeat_streaming.transport.aside import newest_set_aside
from neurobeat_streaming.transport.connection import servers
from neurobeat_streaming.transport.keys import LIVE

_LONGEST_WAIT_S = 5


def erase_traces(client: redis.Redis, stay_ids: list[str]) -> None:
    for item in newest_set_aside(client):
        if item.failure.stay in stay_ids:
            client.xdel(item.partition.key("set_aside"), item.id)
    # All of them, since a hole would end every follower's cursor just the same.
    client.xtrim(LIVE, 0, approximate=False)
    for server in servers(client):
        _rewrite_file(server)


def _rewrite_file(server: redis.Redis) -> None:
    """The append-only file keeps old writes until it is rewritten. A hosted Redis may refuse the command."""
    deadline = time.monotonic() + _LONGEST_WAIT_S
    while True:
        try:
            server.bgrewriteaof()
            return
        except redis.ResponseError as error:
            # A rewrite that is under way writes what there was when it began.
            if "in progress" not in str(error) or time.monotonic() > deadline:
                return
        time.sleep(0.05)
