import errno
import os
import shutil
import stat
import threading
from contextlib import closing
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from neurobeat_service.errors import UserError
from neurobeat_service.export.day_files import DayFile, ExportFolder
from neurobeat_service.export.rolling import RollingExport
from neurobeat_service.settings import load_settings
from neurobeat_service.store import stays
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.core.window_fit import WindowFit
from tests.support.processes import COMMAND, environment, started, until
from tests.support.stores import STAY, new_store, store_output

START_US = 1_761_433_200 * SECOND_US  # Midnight in Lisbon, before the day of 25 hours.
FIRST = replace(STAY, start_us=START_US)
DAY_ROWS = 25 * 360


class Site:
    """A database and its rolling export. Row n ends 10 n seconds after the start, and its value is n."""

    def __init__(self, database, folder):
        self.database, self.folder = database, folder
        self.restart()

    def restart(self):
        folder = ExportFolder(self.folder, ZoneInfo("Europe/Lisbon"), "point", 0o600)
        self.export = RollingExport(self.database, folder, threading.Event())

    def store(self, rows, channel="icp", stay=FIRST, supplied=False, windows=()):
        means = [Mean(channel, START_US + row * 10 * SECOND_US, float(row + supplied), supplied) for row in rows]
        store_output(self.database, stay, MonitorOutput(means=means, windows=list(windows)))

    def run_passes(self, passes=2):
        for _ in range(passes):
            self.export.run_pass(60)

    def files(self, bed="*"):
        return sorted(self.folder.glob(f"{bed}/*"))

    def column(self, name="icp[mmHg]", bed="1"):
        return pd.concat(map(pd.read_csv, self.files(bed)))[name].fillna(-1).tolist()


@pytest.fixture
def site(tmp_path):
    with closing(new_store(tmp_path)) as database:
        yield Site(database, tmp_path / "out")


def window(row, d, valid=True):
    end_us = START_US + (row * 10 - 3) * SECOND_US
    return WindowFit(START_US, end_us, 1024, 0, None, {"valid": valid, "d": d})


def test_each_row_is_there_once_across_restarts_midnight_and_the_change_of_clocks(site):
    edges = [1, 300, 500, 502, 503, 800, DAY_ROWS - 2, DAY_ROWS - 1, DAY_ROWS + 2, DAY_ROWS + 3]
    for step in range(1, len(edges)):
        site.store(range(edges[step - 1], edges[step]))
        site.run_passes()
        assert site.column() == list(range(1, edges[step]))
        if step == 2:
            site.export.finish()
        if step in (2, 4):
            site.restart()
    assert [path.name for path in site.files()] == [f"2025-10-{day}_{STAY.id}.csv" for day in (26, 27)]
    assert len(pd.read_csv(site.files()[0])) == DAY_ROWS - 1
    assert stat.S_IMODE(site.files()[0].stat().st_mode) == 0o600


def test_a_live_row_is_appended_and_nothing_else_is_read_again(site, monkeypatch):
    site.store(range(1, 5))
    site.run_passes()
    monkeypatch.delattr(DayFile, "write_day")
    with site.files()[0].open() as follower:
        follower.read()
        site.store([5])
        site.run_passes()
        assert follower.read().split(",")[1] == "5.0"


def test_late_windows_channels_and_supplied_values_appear_and_stale_windows_do_not(site):
    site.store(range(1, 41))
    site.store(range(1, 41), "cpp")
    site.run_passes()
    site.store([], windows=[window(2, 0.5), window(5, 0.6, valid=False), window(8, 0.7)])
    site.run_passes()
    assert site.column("d") == [-1] + [0.5] * 3 + [-1] * 3 + [0.7] * 14 + [-1] * 19
    site.store(range(3, 6), "temperature")
    site.store([7], "cpp", supplied=True)
    site.run_passes()
    assert site.column("temperature")[:6] == [-1, -1, 3, 4, 5, -1]
    assert site.column("cpp[mmHg]")[5:8] == [6, 8, 8]


def test_files_follow_a_stay_through_a_move_and_go_when_it_is_erased(site):
    site.store(range(1, 4))
    site.run_passes()
    moved = replace(FIRST, bed="2", revision=2)
    site.store(range(4, 6), stay=moved)
    site.store(range(7, 9), stay=replace(FIRST, id="b" * 16, revision=3, simulated=True))
    site.run_passes()
    assert (site.column(bed="1"), site.column(bed="2")) == ([7, 8], [1, 2, 3, 4, 5])
    site.store([6], stay=replace(moved, revision=4, ended_us=now_us()))
    site.run_passes()
    assert site.column(bed="2") == [1, 2, 3, 4, 5, 6]
    (foreign := site.folder / f"2/2025-10-26_{'c' * 16}.csv").touch()
    with site.database.writing() as connection:
        stays.erase(connection, FIRST.id)
    site.restart()
    site.run_passes()
    assert site.files() == [site.folder / f"1/2025-10-26_{'b' * 16}_simulated.csv", foreign]


def test_a_missing_or_full_folder_delays_the_export_and_loses_nothing(site, monkeypatch, caplog):
    site.store(range(1, 4))
    site.run_passes()
    shutil.rmtree(site.folder)
    site.folder.touch()
    site.store(range(4, 6))
    site.run_passes()
    site.folder.unlink()
    site.run_passes()
    assert site.column() == [1, 2, 3, 4, 5]

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        site.store(range(6, 200))
        site.run_passes(6)
    assert site.column() == [1, 2, 3, 4, 5]
    assert caplog.text.count("No space left") == 1
    site.run_passes(3)
    assert site.column() == list(range(1, 200))


def test_a_reader_never_sees_half_a_row(tmp_path):
    file, lines = DayFile(tmp_path / "day.csv", b"heading\n", 0o600), [b"%0250d\n" % row for row in range(300)]
    file.write_day(0, [0], lines[:1])

    def write():
        for row in range(1, len(lines)):
            file.write_tail(row, [row], [lines[row]])

    writer, sizes = threading.Thread(target=write), []
    writer.start()
    while writer.is_alive():
        sizes.append(len(file.path.read_bytes()))
    assert set((np.array(sizes) - 8) % 251) == {0}
    assert file.path.read_bytes() == b"heading\n" + b"".join(lines)


def test_the_command_exports_and_stops_cleanly(site, tmp_path):
    site.store(range(1, 4), stay=replace(FIRST, ended_us=START_US + 40 * SECOND_US))
    options = {"DATABASE_URL": f"sqlite:///{tmp_path}/store.sqlite", "EXPORT_DIR": str(site.folder)}
    options |= {"EXPORT_DECIMAL": "comma", "EXPORT_GROUP_READ": "true", "DATA_DIR": str(tmp_path)}
    variables = environment(**{f"NEUROBEAT_{name}": value for name, value in options.items()})
    with started([*COMMAND, "exporter"], tmp_path / "log", env=variables) as process:
        (path,) = until(lambda: list(site.folder.glob("1/*.csv")))
    assert (process.returncode, (tmp_path / "log").read_text()) == (0, "")
    assert path.read_text().splitlines()[1].startswith("45955,9584490741;1,0;")
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@pytest.mark.parametrize(("watch", "export_dir"), [("in", "in"), ("in", "in/out"), ("out/in", "x/../out")])
def test_the_watched_folder_is_refused(tmp_path, watch, export_dir):
    with pytest.raises(UserError, match="overlaps --watch"):
        load_settings(None, watch=tmp_path / watch, export_dir=tmp_path / export_dir)
