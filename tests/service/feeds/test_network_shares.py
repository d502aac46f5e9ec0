"""The faults of a network share, simulated on a local watched folder."""

import errno
import os
from functools import cache
from pathlib import Path

import pytest

from neurobeat_service.feeds import folder_listing
from tests.service.feeds.clients import export, trend
from tests.service.feeds.polled_folder import file_counts
from tests.streaming.readers.exports import START_S


def rows(start_s, *levels):
    return export(start_s, *levels).partition("\n")[2]


@pytest.fixture
def faults(monkeypatch):
    """The error number with which a file of each name fails to open."""
    numbers, real_open = {}, Path.open

    def opened(path, mode="r", *arguments, **options):
        if mode == "rb" and (number := numbers.get(path.name)):
            raise OSError(number, os.strerror(number))
        return real_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", opened)
    return numbers


@pytest.mark.parametrize("is_empty", [False, True])
def test_a_share_that_returns_goes_on_where_it_was(watched, is_empty):
    watched.add("a.csv", export(START_S, 11, 12))
    watched.wait(6)
    away = watched.path.rename(watched.path.with_name("away"))
    if is_empty:
        watched.path.mkdir()
    watched.wait(6)
    assert is_empty or "cannot be read" in watched.folder.problem
    watched.restart()
    watched.wait(0)
    away.replace(watched.path)
    watched.add("a.csv", rows(START_S + 20, 13))
    assert file_counts(watched.wait(9)) == {"a.csv": ("reading", 30, 0)}
    assert watched.folder.problem is None


def test_a_read_that_fails_for_a_while_lets_no_later_file_pass(site, bed, watched, faults):
    watched.add("a.csv", export(START_S, 11, 12))
    watched.wait(6)
    faults["a.csv"] = errno.EIO
    watched.add("a.csv", rows(START_S + 20, 13))
    watched.add("b.csv", export(START_S + 30, 14))
    watched.wait(30)
    assert "Input/output error" in watched.folder.problem
    faults.clear()
    assert file_counts(watched.wait(9)) == {"a.csv": ("read", 30, 0), "b.csv": ("read", 10, 0)}
    assert trend(site, bed) == [11, 12, 13, 14]


@pytest.mark.parametrize("number", [errno.EBUSY, errno.EACCES])
def test_a_file_that_its_writer_locks_is_listed_and_then_read_in_its_turn(site, bed, watched, faults, number):
    faults["b.csv"] = number
    watched.add("a.csv", export(START_S, 11))
    watched.add("b.csv", export(START_S + 10, 12))
    files = watched.wait(120)
    assert file_counts(files) == {"a.csv": ("read", 10, 0), "b.csv": ("unreadable", 0, 0)}
    assert os.strerror(number) in files["b.csv"].reason
    faults.clear()
    watched.add("c.csv", export(START_S + 20, 13))
    assert {one.state for one in watched.wait(12).values()} == {"read"}
    assert trend(site, bed) == [11, 12, 13]


def test_growth_is_seen_behind_a_stale_listing(watched, monkeypatch):
    watched.add("a.csv", export(START_S, 11, 12))
    monkeypatch.setattr(folder_listing, "scan_folder", cache(folder_listing.scan_folder))
    watched.wait(9)
    watched.add("a.csv", rows(START_S + 20, 13))
    assert watched.wait(6)["a.csv"].accepted == 30


def test_changes_are_seen_though_the_modified_time_stands_still(site, bed, watched):
    def write(name, text):
        watched.add(name, text)
        os.utime(watched.path / name, (0, 0))

    write("a.csv", export(START_S, 11))
    watched.wait(9)
    write("b.tmp", export(START_S + 10, 12))
    assert (watched.path / "b.tmp").stat().st_size == (watched.path / "a.csv").stat().st_size
    (watched.path / "b.tmp").replace(watched.path / "a.csv")
    watched.wait(9)
    write("a.csv", rows(START_S + 20, 13))
    watched.wait(3)
    assert trend(site, bed) == [11, 12, 13]
