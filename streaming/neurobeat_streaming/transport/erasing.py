"""Clears what Redis still holds of an erased stay, beyond its monitor's state."""

from contextlib import suppress
from typing import Any

import redis

from neurobeat_streaming.core.saving import load
from neurobeat_streaming.transport.keys import ALL_PARTITIONS, LIVE


def erase_traces(client: redis.Redis, stay_ids: list[str]) -> None:
    for partition in ALL_PARTITIONS:
        entries: Any = client.xrange(partition.key("set_aside"))
        for entry_id, fields in entries:
            if any(delivery.stay.id in stay_ids for delivery in load(fields[b"data"])):
                client.xdel(partition.key("set_aside"), entry_id)
    # All of them, since a hole would end every follower's cursor just the same.
    client.xtrim(LIVE, 0, approximate=False)
    # The append-only file keeps old writes until it is rewritten. A hosted Redis may refuse the command.
    with suppress(redis.ResponseError):
        client.bgrewriteaof()
