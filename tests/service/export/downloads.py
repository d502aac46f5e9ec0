"""Helpers for downloading exports in tests."""

import io
from datetime import datetime

import pandas as pd

from neurobeat_service.times import to_us

NOTE = '=HYPERLINK("x");+1, é'


def download(server, bed, **query):
    return server.api.get(f"/beds/{bed}/export", params=query).raise_for_status()


def read_csv(content, **options):
    return pd.read_csv(io.BytesIO(content), **options)


def row_time_us(row):
    return to_us(datetime.fromisoformat(row["time"]))
