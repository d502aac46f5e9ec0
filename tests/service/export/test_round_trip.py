from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from neurobeat_service.times import to_us
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.readers import ReadError, ReadOptions, open_recording
from tests.service.export.downloads import download, read_csv, row_time_us


def read_back(folder, content, **options):
    (folder / "export").write_bytes(content)
    return open_recording([folder / "export"], ReadOptions(**options))


def read_means(recording, channel):
    """Return the values of a channel, keyed by the end of their epoch."""
    return {
        chunk.start_us + round((place + 1) * SECOND_US / chunk.rate_hz): value
        for batch in recording.batches()
        for chunk in batch
        if chunk.channel == channel
        for place, value in enumerate(chunk.values.tolist())
        if not np.isnan(value)
    }


def read_beat_times(recording):
    return [time_us for batch in recording.batches() for chunk in batch for time_us in chunk.times_us.tolist()]


@pytest.mark.parametrize("format", ["csv", "parquet", "icm-text", "icm-hdf5"])
def test_every_channel_reads_back_the_same(ward, format, tmp_path):
    recording = read_back(tmp_path, download(ward, "exported", format=format).content)
    rows = ward.items("/beds/exported/trends")
    for name in ("icp", "abp", "cpp", "hr", "amp", "prx", "rap", "icp_dose"):
        assert (
            read_means(recording, name) == {row_time_us(row): row[name] for row in rows if row[name] is not None} != {}
        )


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_beats_read_back_at_their_times_and_results_are_not_taken_for_signals(ward, format, tmp_path):
    beats = read_back(tmp_path, download(ward, "exported", format=format, table="beats").content)
    assert read_beat_times(beats) == [row_time_us(row) for row in ward.items("/beds/exported/beats")]
    for table in ("windows", "alerts"):
        with pytest.raises(ReadError, match="table of results"):
            read_back(tmp_path, download(ward, "exported", format=format, table=table).content)


def test_beats_with_no_clock_read_back_as_they_came_and_not_as_repaired(tmp_path):
    rows = ",0.25,,first\n,1.05,800.0,normal\n,1.55,810.0,ectopic\n,2.67,810.0,after_ectopic\n"
    recording = read_back(tmp_path, f"time,elapsed_s,rr_ms,status\n{rows}".encode())
    assert (recording.has_clock, np.diff(read_beat_times(recording)).tolist()) == (False, [800_000, 500_000, 1_120_000])


@pytest.fixture(scope="module", params=["2025-03-30T00:30", "2025-10-25T23:30"], ids=["spring", "autumn"])
def clock_change(server, request):
    """A bed with a gap, through a change of Lisbon's clocks, and its ICP by the end of each 10 s."""
    bed, start_us = f"clocks{request.param[5:7]}", to_us(datetime.fromisoformat(request.param).replace(tzinfo=UTC))
    values = np.repeat(np.random.default_rng(0).uniform(-2, 2, 1080).round(6), 10) + 0.5
    values[3000:3600] = np.nan
    server.feed(bed, Samples("icp", start_us, 1.0, values))
    server.send("POST", f"/beds/{bed}/events", {"note": "second pass", "time": "2025-10-26T01:30:00Z"})
    rows = server.items(f"/beds/{bed}/trends", channels="icp")
    return bed, {row_time_us(row): row["icp"] for row in rows}


@pytest.mark.parametrize(
    "query",
    [
        {"format": "csv"},
        {"format": "parquet"},
        {"format": "icm-text"},
        {"format": "icm-text", "decimal": "comma"},
        {"format": "icm-hdf5"},
    ],
    ids=lambda query: "-".join(query.values()),
)
def test_what_is_written_reads_back_the_same_through_clock_changes(server, clock_change, query, tmp_path):
    bed, expected = clock_change
    content = download(server, bed, timezone="Europe/Lisbon", **query).content
    recording = read_back(tmp_path, content, timezone="Europe/Lisbon")
    assert len(expected) > 1000
    assert read_means(recording, "icp") == expected
    if query["format"] == "icm-hdf5":
        assert [mark.start_us for mark in recording.marks] == [to_us(datetime(2025, 10, 26, 1, 30, tzinfo=UTC))]


def test_serial_days_are_the_local_clock(server, clock_change):
    bed, expected = clock_change
    days = read_csv(download(server, bed, format="icm-text", timezone="Europe/Lisbon").content).DateTime
    clock = pd.to_datetime(list(expected), unit="us", utc=True).tz_convert("Europe/Lisbon").tz_localize(None)
    assert list(pd.to_datetime(days, unit="D", origin="1899-12-30").dt.round("ms")) == list(clock)
