"""Clients of the feeds, and small files for them."""

import numpy as np
from websockets.sync.client import connect

from tests.streaming.readers.exports import serial, spelled, table


def gateway(site, bed, query=""):
    address = f"ws{site.url.removeprefix('http')}/api/v1/beds/{bed}/samples?{query}"
    return connect(address, additional_headers={"Authorization": f"Bearer {site.token}"}, proxy=None, compression=None)


def upload(site, bed, content, status=200, **query):
    reply = site.api.post(f"/beds/{bed}/files", content=content, params=query)
    assert reply.status_code == status, reply.text
    return reply.json()


def export(start_s, *levels, heading="DateTime,icp[mmHg]"):
    """A row a second, and each level for 10 s."""
    return table(heading, serial(start_s + np.arange(10 * len(levels))), np.repeat(levels, 10))


def events(**times_s):
    written = zip(times_s, spelled(times_s.values(), "%d/%m/%Y %H:%M:%S"), strict=True)
    marks = "".join(f'<Event Name="{name}" StartTime="{time}"/>' for name, time in written)
    return f'<?xml version="1.0"?><ICMEvents><Events>{marks}</Events></ICMEvents>'


def trend(site, bed, channel="icp", **query):
    site.settle()
    return [row[channel] for row in site.items(f"/beds/{bed}/trends", channels=channel, **query)]
