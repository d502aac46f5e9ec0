"""A growing file gives each row once, with the times that it has when read whole."""

import json

import numpy as np
import pytest

from neurobeat_streaming.readers import ReadError, ReadOptions, open_recording
from neurobeat_streaming.readers.tail import is_companion, peek_start_us, read_new
from tests.streaming.readers.exports import (
    AUTUMN_S,
    BERLIN,
    PATIENT,
    START_S,
    ramp,
    serial,
    spelled,
    table,
    wall_s,
    write_edf,
    write_hdf5,
)
from tests.streaming.readers.reading import assert_timed, times_s, write_wfdb


class Tailer:
    """Keeps nothing between calls but the bookmark."""

    def __init__(self, path, **options):
        self.path, self.options, self.bookmark, self.delivered, self.marks = path, ReadOptions(**options), None, [], []

    def poll(self, *, is_settled=False, only_one=False, **more):
        for progress in read_new(self.path, self.options, self.bookmark, is_settled=is_settled, **more):
            self.delivered.append(progress.chunks)
            self.marks += progress.marks
            self.bookmark = progress.bookmark
            if only_one:
                return True
        return False

    def grow(self, content, sizes):
        for size in sizes:
            self.path.write_bytes(content[:size])
            self.poll()
        self.path.write_bytes(content)
        self.poll(is_settled=True)

    def batches(self):
        return self.delivered

    def values(self, channel):
        return np.concatenate([chunk.values for batch in self.delivered for chunk in batch if chunk.channel == channel])


def multi_rate_export(true_s, stamps):
    rows = np.arange(len(true_s))
    slow = [
        np.where((rows % step == 0) & (rows >= first), ramp(len(rows)), np.nan) for step, first in ((2, 0), (500, 900))
    ]
    return f"{PATIENT}\n" + table("DateTime,ecg,icp,hr", stamps, ramp(len(rows)), *slow)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("stamps", [serial, lambda t: serial(t, 6), lambda t: spelled(t, "%d/%m/%Y %X")])
def test_a_growing_export_equals_the_whole_one(tmp_path, stamps, encoding):
    true_s = AUTUMN_S + np.r_[-2000:1000, 5000:7000] / 250
    content = multi_rate_export(true_s, stamps(wall_s(true_s))).replace("\n", "\r\n").encode(encoding)
    tailer = Tailer(tmp_path / "f", timezone=BERLIN)
    tailer.grow(content, [0, 7, 30, 61, 200, *np.sort(np.random.default_rng(1).integers(200, len(content), 12))])
    whole = open_recording([tailer.path], tailer.options)
    for channel, rows in (("ecg", slice(None)), ("icp", slice(None, None, 2)), ("hr", slice(1000, None, 500))):
        assert np.array_equal(tailer.values(channel), ramp(5000)[rows])
        assert_timed(tailer, channel, true_s[rows], 0.004)
        assert_timed(whole, channel, true_s[rows], 0.004)
    assert json.loads(tailer.bookmark)["version"] == 1
    assert "Quill" not in tailer.bookmark


@pytest.mark.parametrize("heading", ["DateTime,icp", "time,xyz"])
def test_a_trend_gives_each_row_as_it_comes(tmp_path, heading):
    ends_s, tailer = START_S + 60 * np.arange(1, 9), Tailer(tmp_path / "f")
    lines = table(heading, spelled(ends_s, "%F %X"), ramp(8) + 10).splitlines(keepends=True)
    for count in range(1, 10):
        tailer.path.write_text("".join(lines[:count]) + "".join(lines[count:])[:21])
        tailer.poll()
        assert sum(len(chunk) for batch in tailer.delivered for chunk in batch) == (count - 1) * (count > 3)
    assert_timed(tailer, heading[-3:], ends_s - 60)


def test_a_stop_after_any_batch_repeats_nothing(saved):
    true_s = START_S + np.arange(2000)
    tailer = Tailer(saved(table("DateTime,icp", serial(true_s[:1000]), ramp(1000))))
    tailer.poll(only_one=True)
    saved(table("DateTime,icp", serial(true_s), ramp(2000)))
    while tailer.poll(only_one=True):
        pass
    assert len(tailer.delivered) > 5
    assert_timed(tailer, "icp", true_s)


def test_only_the_new_part_is_read(saved):
    text = table("DateTime,icp", serial(START_S + np.arange(5000)), ramp(5000))
    tailer = Tailer(saved(text[:80_000]))
    tailer.poll()
    saved(text[:20_000] + "?" * 100 + text[20_100:])
    tailer.poll()
    assert np.array_equal(tailer.values("icp"), ramp(5000))


def test_a_last_line_with_no_end_waits_until_the_file_has_settled(saved):
    text = table("DateTime,icp", serial(START_S + np.arange(30)), np.full(30, 12.5))
    tailer = Tailer(saved(text[: text.index("\n", 400)]))
    tailer.poll()
    before = len(tailer.values("icp"))
    tailer.poll(is_settled=True)
    assert len(tailer.values("icp")) == before + 1
    saved(text)
    tailer.poll()
    assert_timed(tailer, "icp", START_S + np.arange(30))


@pytest.mark.parametrize("count", [10, 50])
def test_a_replaced_file_starts_again(saved, count):
    tailer = Tailer(saved(table("DateTime,icp", serial(START_S + np.arange(30)), ramp(30))))
    tailer.poll()
    saved(table("DateTime,icp", serial(START_S + 100 + np.arange(count)), ramp(count)))
    tailer.poll()
    assert_timed(tailer, "icp", START_S + np.r_[0:30, 100 : 100 + count])


def test_the_file_before_settles_a_start_in_the_repeated_hour(saved):
    true_s = AUTUMN_S + np.arange(60)
    tailer = Tailer(saved(table("DateTime,icp", serial(wall_s(true_s)), ramp(60))), timezone=BERLIN)
    tailer.poll(after_us=round(AUTUMN_S * 1e6))
    assert_timed(tailer, "icp", true_s)


def test_a_growing_edf_file_gives_each_sample_and_event_once(tmp_path):
    content, tailer = write_edf(tmp_path / "whole").read_bytes(), Tailer(tmp_path / "f")
    tailer.grow(content[:236] + b"-1      " + content[244:], [0, 100, 900, 2000, 2001, 4000])
    assert_timed(tailer, "icp", START_S + np.arange(500) / 50)
    assert [mark.name for mark in tailer.marks] == ["Suction"]


def test_a_half_copied_file_is_an_error_only_once_it_has_settled(tmp_path):
    content = write_hdf5(tmp_path / "whole", {"waves/icp": (ramp(900), [(START_S, 900, 1)], [])}).read_bytes()
    tailer = Tailer(tmp_path / "f")
    tailer.path.write_bytes(content[:3000])
    tailer.poll()
    with pytest.raises(ReadError, match="damaged"):
        tailer.poll(is_settled=True)
    tailer.grow(content, [len(content)])
    assert np.array_equal(times_s(tailer.delivered, "icp"), START_S + np.arange(900))


@pytest.mark.parametrize(
    "text", ["800\n790\n810\n", table("time,icp", np.arange(99) / 50, ramp(99))], ids=["rr", "icp"]
)
def test_a_file_with_no_clock_is_refused(saved, text):
    with pytest.raises(ReadError, match="no dates"):
        Tailer(saved(text)).poll(is_settled=True)
    assert peek_start_us(saved(text), ReadOptions()) is None


def test_an_ambiguous_date_is_reported_while_the_file_still_grows(saved):
    with pytest.raises(ReadError, match="--dates"):
        Tailer(saved(table("DateTime,icp", spelled(START_S + np.arange(99), "03/04/%Y %X"), ramp(99)))).poll()


def test_starts_and_companions(tmp_path, saved):
    header = write_wfdb(tmp_path, "r", [("10/mmHg", "ICP")], start="08:00:00 25/01/2026")
    export = saved(table("DateTime,icp", spelled(START_S + np.arange(9), "%F %X"), ramp(9)))
    assert {peek_start_us(path, ReadOptions(timezone=BERLIN)) for path in (header, export)} == {(START_S - 3600) * 1e6}
    assert [is_companion(path) for path in (header, tmp_path / "r.dat", export)] == [False, True, False]
