"""Clears what Redis still holds of an erased stay, beyond its monitor's state."""

from contextlib import suppress

import redis

from neurobeat_streaming.transport.aside import newest_set_aside
from neurobeat_streaming.transport.connection import servers
from neurobeat_streaming.transport.keys import LIVE


def erase_traces(client: redis.Redis, stay_ids: list[str]) -> None:
    for item in newest_set_aside(client):
        if item.failure.stay in stay_ids:
            client.xdel(item.partition.key("set_aside"), item.id)
    # All of them, since a hole would end every follower's cursor just the same.
    client.xtrim(LIVE, 0, approximate=False)
    # The append-only file keeps old writes until it is rewritten. A hosted Redis may refuse the command.
    for server in servers(client):
        with suppress(redis.ResponseError):
            server.bgrewriteaof()
