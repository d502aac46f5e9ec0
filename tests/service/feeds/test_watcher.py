"""The watched folder."""

import os
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.service.feeds.clients import events, export, trend
from tests.service.feeds.polled_folder import file_counts
from tests.streaming.readers.exports import BERLIN, PATIENT, START_S, serial, table, wall_s, write_edf
from tests.streaming.readers.reading import write_wfdb
from tests.support.hl7 import message, mllp_connection
from tests.support.processes import until

AUTUMN_S = datetime(2025, 10, 26, 1, tzinfo=UTC).timestamp()


def test_a_growing_file_gives_each_row_once_across_restarts(site, bed, watched):
    text = export(START_S, 14.25, 15.25, 16.25, 17.25)
    cut = text.index("16.25") + 1
    watched.add("a.csv", text[:cut])
    assert file_counts(watched.wait(30)) == {"a.csv": ("reading", 20, 0)}
    watched.restart()
    watched.add("a.csv", text[cut:])
    before = (watched.path / "a.csv").stat()
    assert file_counts(watched.wait(66)) == {"a.csv": ("read", 40, 0)}
    watched.restart()
    assert file_counts(watched.wait(9)) == {"a.csv": ("read", 40, 0)}
    assert trend(site, bed) == [14.25, 15.25, 16.25, 17.25]
    assert (watched.path / "a.csv").stat().st_ctime_ns == before.st_ctime_ns
    assert os.listdir(watched.path) == ["a.csv"]  # noqa: PTH208


def test_files_are_taken_in_the_order_of_their_signal(site, bed, watched, producer):
    early = export(START_S, 11, 12, 13)
    watched.add("a.csv", export(START_S + 50, 16))
    watched.add("2026/b.csv", export(START_S + 30, 14, 15))
    for first in range(0, len(early), 100):
        watched.add("c.csv", early[first : first + 100])
        watched.wait(0)
    for name in (".hidden.csv", "~$a.csv", "d.csv.part", "e.TMP", ".sync/f.csv"):
        watched.add(name, export(START_S + 60, 99))
    assert file_counts(watched.wait(90)) == {
        "a.csv": ("read", 10, 0),
        "2026/b.csv": ("read", 20, 0),
        "c.csv": ("read", 30, 0),
    }
    assert trend(site, bed) == [11, 12, 13, 14, 15, 16]
    assert producer.ledger(bed).received_us is None


@pytest.mark.parametrize("way", ["renamed", "replaced", "copied and truncated"])
def test_a_rotated_file_loses_nothing(site, bed, watched, way):
    text, live = export(START_S, 11, 12, 13), watched.path / "live.csv"
    watched.add("live.csv", text[: len(export(START_S, 11, 12))])
    watched.wait(6)
    watched.add("live.csv", text[len(export(START_S, 11, 12)) :])
    if way == "renamed":
        live.rename(watched.path / "old.csv")
    elif way == "replaced":
        watched.wait(0)
        live.unlink()
    else:
        watched.add("old.csv", text)
    live.write_text(export(START_S + 30, 14, 15, 16, 17))
    files = file_counts(watched.wait(66))
    assert trend(site, bed) == [11, 12, 13, 14, 15, 16, 17]
    old = {"renamed": {"old.csv": ("read", 30, 0)}, "replaced": {}}.get(way, {"old.csv": ("read", 10, 20)})
    assert files == {"live.csv": ("read", 40, 0)} | old


def test_an_unreadable_file_holds_up_no_other_and_is_tried_again(site, bed, watched):
    (watched.path / "a.csv").write_bytes(bytes(range(256)))
    (watched.path / os.fsdecode(b"\xff.csv")).touch()
    os.mkfifo(watched.path / "pipe")
    watched.add("b.csv", export(START_S, 11))
    files = watched.wait(6)
    assert file_counts(files) == {
        "a.csv": ("unreadable", 0, 0),
        "?.csv": ("unreadable", 0, 0),
        "b.csv": ("read", 10, 0),
    }
    assert files["a.csv"].reason.startswith("a.csv: ")
    (watched.path / "a.csv").write_text(export(START_S + 10, 12))
    mended = watched.wait(12)["a.csv"]
    assert (mended.state, mended.reason, trend(site, bed)) == ("read", None, [11, 12])


@pytest.mark.parametrize("period_s", [10, 60])
def test_a_trend_export_may_grow_a_row_at_a_time(site, bed, watched, period_s):
    values = [11.5, 9.5, 13.5, 14.5, 15.5]
    for line in table("DateTime,ICP", serial(START_S + period_s * np.arange(5), 6), values).splitlines(keepends=True):
        watched.add("a.csv", line[:-3])
        watched.wait(6)
        watched.add("a.csv", line[-3:])
        files = watched.wait(period_s)
    assert file_counts(files)["a.csv"][1:] == (5, 0)
    site.send("POST", f"/beds/{bed}/samples?final=true", [])
    assert trend(site, bed) == np.repeat(values, period_s // 10).tolist()


@pytest.mark.parametrize(("minutes", "pause_s"), [(45, None), (60, 6)])
def test_files_in_local_time_pass_the_hour_that_comes_twice(site, bed, watched, minutes, pause_s):
    watched.restart(timezone=BERLIN)
    rows = 60 * minutes
    for number, first_s in enumerate(range(int(AUTUMN_S) - 7200, int(AUTUMN_S) + 4000, rows)):
        for name in ("icp", "etco2"):
            times = serial(wall_s(first_s + np.arange(rows)))
            watched.add(f"{name}{number}.csv", table(f"DateTime,{name}", times, [20 + number] * rows))
        if pause_s:
            watched.wait(pause_s)
    assert set(file_counts(watched.wait(9)).values()) == {("read", rows, 0)}
    assert trend(site, bed, points=2000) == np.repeat(20 + np.arange(number + 1), rows // 10).tolist()


def test_what_was_assumed_or_left_out_is_kept_with_the_file(watched):
    text = table("DateTime,icp[psi],abp[mmHg]", serial(START_S + np.arange(40)), [1] * 40, [90] * 40)
    for part in (text[:600], text[600:]):
        watched.restart()
        watched.add("a.csv", part)
        zone, unit = watched.wait(9)["a.csv"].notes
        assert ("--timezone" in zone, "'icp' was left out" in unit) == (True, True)


def test_a_folder_that_is_not_entered_is_reported(watched, tmp_path):
    (watched.path / "link").symlink_to(tmp_path)
    watched.add("a.csv", export(START_S, 11))
    assert file_counts(watched.wait(6)) == {"a.csv": ("read", 10, 0)}
    assert "a link" in watched.folder.problem


@pytest.mark.parametrize("late", ["r.dat", "r.hea"])
def test_a_record_is_read_once_its_files_are_all_there(watched, late):
    write_wfdb(watched.path, "r", [("100/mmHg", "ICP")], rate=100, start="08:00:00 25/01/2026")
    hidden = (watched.path / late).rename(watched.path / ".coming")
    assert [one.state for one in watched.wait(6).values()] == ["unreadable"]
    hidden.rename(watched.path / late)
    assert file_counts(watched.wait(12)) == {"r.hea": ("read", 1000, 0), "r.dat": ("read", 0, 0)}


def test_events_wait_for_their_stay(site, bed, watched):
    watched.add("events.xml", events(Craniectomy=START_S + 5))
    assert "wait for the bed" in watched.wait(9)["events.xml"].reason
    write_edf(watched.path / "a.edf")
    assert [(one.state, one.events, one.reason) for one in watched.wait(12).values()] == [("read", 1, None)] * 2
    assert [event["kind"] for event in site.items(f"/beds/{bed}/events")] == ["suction", "craniectomy"]


def test_the_service_lists_its_files_and_goes_on_after_a_kill(site):
    (folder := site.watched / "Cama 9").mkdir()
    (site.watched / "Ö").mkdir()
    (folder / f"{PATIENT}.bin").write_bytes(bytes(range(256)))
    (folder / "a.csv").write_text(export(START_S, 11, 12))

    def files(**query):
        return site.items("/feeds/files", bed="nine", limit=1, **query)

    until(lambda: sorted(one["state"] for one in files()) == ["read", "unreadable"])
    (unreadable,) = files(state="unreadable")
    assert unreadable["name"] == f"{PATIENT}.bin"
    assert unreadable["reason"]
    status = site.get("/feeds")
    assert (status["watch"]["alive"], status["hl7"]["port"]) == (True, site.port)
    assert status["watch"]["files"]["unreadable"]
    assert "--bed-name" in " ".join(status["watch"]["problems"])
    with mllp_connection(site.port) as link:
        link.send(message(0, kind="ADT^A01"))
        (process,) = site.children("neurobeat_service feeds")
        process.kill()
        site.wait_for_output("feed reader stopped")
    with (folder / "a.csv").open("a") as file:
        file.write(export(START_S + 20, 13).partition("\n")[2])
    until(lambda: (30, 0) in [(one["accepted"], one["duplicate"]) for one in files()])
    assert trend(site, "nine") == [11, 12, 13]
    (folder / "old.csv").write_text(export(START_S - 60, 9, 9))
    until(lambda: "20 values came late" in str([one["notes"] for one in files()]))
    assert PATIENT not in site.log.read_text()
    assert "Traceback" not in site.log.read_text()
