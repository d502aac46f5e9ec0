"""One simulated hour gives the same windows and trends through every feed. With -s, the differences are printed."""

import json
from datetime import UTC, datetime

import edfio
import numpy as np
import orjson
import pyarrow as pa
import pytest
from pyarrow import csv

from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import SECOND_US, split_by_time
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.service.feeds.clients import gateway, upload
from tests.streaming.readers.exports import START_S, write_hdf5
from tests.support.hl7 import ART, ICP, LEAD_II, MILLIVOLT, MMHG, message, mllp_connection, waveform
from tests.support.processes import until

# The formats round ECG to 1 µV or finer (HDF5 here to 10 µV), and pressures to 0.01 mmHg or finer.
IN_WINDOWS = dict.fromkeys(("beats", "valid", "p"), 0) | dict.fromkeys(("d", "d_vlf", "u_plus_v", "elapsed_s"), 0.0003)
IN_WINDOWS |= dict.fromkeys(("u", "v", "lfn", "hfn"), 0.002)
IN_TRENDS = dict.fromkeys(("icp", "abp", "cpp", "amp", "hr", "prx", "rap", "icp_dose"), 0.002)


@pytest.fixture(scope="module")
def hour():
    simulator = Simulator(SCENARIOS["plateau-waves"], start_us=round(START_S * 1e6), span_s=3600, pressure_rate_hz=50)
    return simulator.advance(3600)


def bodies(hour):
    for stretch in split_by_time(hour, 60 * SECOND_US):
        yield [
            {"channel": one.channel, "start": to_iso(one.start_us), "rate": one.rate_hz, "values": one.values}
            for one in stretch.values()
        ]


def by_http(site, bed, hour, _):
    for body in bodies(hour):
        site.api.post(f"/beds/{bed}/samples", content=orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY))


def by_websocket(site, bed, hour, _):
    with gateway(site, bed) as websocket:
        for key, body in enumerate(bodies(hour)):
            websocket.send(orjson.dumps({"id": key, "chunks": body}, option=orjson.OPT_SERIALIZE_NUMPY))
            assert json.loads(websocket.recv())["accepted"]


def by_hl7(site, bed, hour, _):
    """In blocks of 10 s, with stamps that are up to 30 ms off."""
    kinds = {"ecg": (LEAD_II, 0.001, MILLIVOLT), "icp": (ICP, 0.01, MMHG), "abp": (ART, 0.01, MMHG)}
    jitter_s = [0, *np.random.default_rng(0).uniform(-0.03, 0.03, 359)]
    with mllp_connection(site.port) as link:
        for number, stretch in enumerate(split_by_time(hour, 10 * SECOND_US)):
            rows = []
            for one in stretch.values():
                code, scale, unit = kinds[one.channel]
                rows.append(waveform(code, np.rint(one.values / scale).astype(int).tolist(), one.rate_hz, scale, unit))
            start_s = START_S + 10 * number + jitter_s[number]
            assert link.send(message(start_s, *rows, end=start_s + 10, bed=bed)) == ("AA", "7", "")


def write_text(path, hour, first=0, stop=None):
    columns = {"DateTime": np.round((START_S + np.arange(len(hour[0])) / 250) / 86_400 + 25_569, 10)}
    for one in hour:
        cells = columns[f"{one.channel}[{'mV' if one.channel == 'ecg' else 'mmHg'}]"] = np.full(len(hour[0]), np.nan)
        cells[:: round(250 / one.rate_hz)] = one.values.round(3 if one.channel == "ecg" else 2)
    csv.write_csv(
        pa.table({name: pa.array(cells[first:stop], from_pandas=True) for name, cells in columns.items()}), path
    )
    return path


def by_folder(site, bed, hour, tmp_path):
    """As two text exports, named against their order."""
    write_text(tmp_path / "b.csv", hour, stop=450_000)
    write_text(tmp_path / "a.csv", hour, first=450_000)
    tmp_path.rename(site.watched / bed)
    until(lambda: len(site.items("/feeds/files", bed=bed, state="read")) == 2)


def by_text(site, bed, hour, tmp_path):
    upload(site, bed, write_text(tmp_path / "hour.csv", hour).read_bytes())


def by_hdf5(site, bed, hour, tmp_path):
    signals = {f"waves/{one.channel}": (one.values, [(START_S, len(one), one.rate_hz)], []) for one in hour}
    upload(site, bed, write_hdf5(tmp_path / "hour.hdf5", signals).read_bytes())


def by_edf(site, bed, hour, _):
    units, start = {"ecg": "mV", "icp": "mmHg", "abp": "mmHg"}, datetime.fromtimestamp(START_S, UTC)
    signals = [
        edfio.EdfSignal(one.values, one.rate_hz, label=one.channel, physical_dimension=units[one.channel])
        for one in hour
    ]
    upload(
        site,
        bed,
        edfio.Edf(signals, recording=edfio.Recording(startdate=start.date()), starttime=start.time()).to_bytes(),
    )


def results(site, bed):
    site.send("POST", f"/beds/{bed}/samples?final=true", [])
    site.settle()
    return [row | {"stay": None} for row in site.items(f"/beds/{bed}/windows")], site.items(f"/beds/{bed}/trends")


def column(rows, name):
    return np.array([row.get(name) for row in rows], float)


@pytest.fixture(scope="module")
def reference(site, hour):
    by_http(site, "by-http", hour, None)
    windows, trends = results(site, "by-http")
    assert (len(trends), sum(window["valid"] for window in windows) > 20) == (360, True)
    return windows, trends


@pytest.mark.parametrize("send", [by_websocket, by_hl7, by_folder, by_text, by_hdf5, by_edf])
def test_the_same_hour_gives_the_same_results(site, bed, hour, reference, send, tmp_path):
    send(site, bed, hour, tmp_path)
    windows, trends = results(site, bed)
    assert [row["time"] for row in trends] == [row["time"] for row in reference[1]]
    if send is by_websocket:
        assert (windows, trends) == reference
    differences = []
    for rows, wanted_rows, limits in zip((windows, trends), reference, (IN_WINDOWS, IN_TRENDS), strict=True):
        for name, largest in limits.items():
            found, wanted = column(rows, name), column(wanted_rows, name)
            differences.append(f"{name} {np.nanmax(np.abs(found - wanted)):.1g}")
            np.testing.assert_allclose(found, wanted, rtol=0, atol=largest, err_msg=name)
    print(send.__name__, len(windows), "windows:", ", ".join(differences))
