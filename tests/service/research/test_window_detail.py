from contextlib import closing

import numpy as np
import pytest
from statsmodels.tsa.stattools import adfuller

from neurobeat_models import fit, simulate
from neurobeat_service.research.window_detail import build_window_detail
from neurobeat_service.store import series
from neurobeat_service.store.points import Span
from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes
from neurobeat_streaming.core.heart import Heart, HeartSettings
from neurobeat_streaming.core.monitor import BedMonitor
from tests.support.signals import ago_s
from tests.support.stores import STAY, new_store, store_output


def faulty_beats_s(count):
    """With ectopic, missed and extra beats, pauses, and gaps that are bridged."""
    rr_ms = simulate(count, d=0.6, u=0.15, v=0.8, seed=5)
    rr_ms[100::211] *= 0.6
    rr_ms[101::211] *= 1.3
    rr_ms[170::307] *= 0.55
    rr_ms[[60, 1017, 1300]] = 6000
    beats_s = np.delete(np.cumsum(rr_ms) / 1000, [250, 900, 1500])
    return np.sort(np.append(beats_s, beats_s[[400, 1200]] + 0.3))


@pytest.mark.parametrize("rule", ["pattern", "mad", "median_sd"])
def test_every_window_is_rebuilt_to_the_last_bit(rule, tmp_path):
    beats_s = faulty_beats_s(3700)
    beats_s[2500:] += 30
    monitor = BedMonitor(Heart(settings=HeartSettings(repair_rule=rule)))
    found = monitor.push([BeatTimes((beats_s * SECOND_US).round().astype(np.int64))])
    with closing(new_store(tmp_path)) as database:
        store_output(database, STAY, found)
        with database.reading() as connection:
            rows = series.windows_in(connection, STAY.id, Span())
        details = [build_window_detail(database, row, 0, rule) for row in rows]
    assert len(details) > 24
    for window, detail in zip(found.windows, details, strict=True):
        assert detail.intervals.rr_ms == window.rr_ms.tolist()
        assert detail.intervals.repaired == window.repaired.tolist()
        assert detail.intervals.elapsed_s[-1] == (window.end_us - window.start_us) / SECOND_US
        assert (detail.message is None) == (detail.spectrum is not None) == (window.withheld is None)


def send_beats(server, bed, beats_s):
    chunk = {"channel": "beats", "start": to_iso(ago_s(7200) * SECOND_US), "values": beats_s.tolist()}
    server.send("POST", f"/beds/{bed}/samples?final=true", [chunk])
    server.settle()


def test_the_detail_explains_the_stored_numbers(server, bed):
    send_beats(server, bed, faulty_beats_s(1600))
    windows = server.items(f"/beds/{bed}/windows")
    near = np.datetime64(windows[2]["time"][:-1]) + np.array([-20, 20, -99_999, 99_999]).astype("timedelta64[s]")
    details = [server.get(f"/beds/{bed}/windows/detail", time=f"{time}Z") for time in near]
    assert [detail["window"] for detail in details] == [windows[2], windows[2], windows[0], windows[-1]]
    window, message, intervals, spectrum, correlations, tests = details[0].values()
    assert message is None
    again = fit(intervals["rr_ms"])
    assert (again.d, again.u, again.v, again.lfn) == (window["d"], window["u"], window["v"], window["lfn"])
    assert sum(intervals["repaired"]) == window["repaired"] > 10
    assert np.mean(intervals["volatility_ms"][36:]) == pytest.approx(window["volatility_ms"])
    assert sum(part["power_ms2"] for part in spectrum["components"]) == pytest.approx(window["tp"])
    in_hf = sum(part["power_ms2"] for part in spectrum["components"] if part["band"] == "HF")
    assert in_hf == pytest.approx(window["hf"])
    assert np.sum([part["density"] for part in spectrum["components"]], 0) == pytest.approx(spectrum["ar_density"])
    assert correlations["squared_residuals"][0] > correlations["limit"] > correlations["squared_shocks"][0]
    expected = [adfuller(intervals["rr_ms"], result_object=True).pvalue, window["residual_p"]]
    assert [test["p_value"] for test in tests[:3]] == pytest.approx([*expected, window["squared_residual_p"]])
    assert "GARCH was fitted" in tests[2]["decision"]
    assert (tests[3]["p_value"] < 0.05) == window["leverage"]


def test_a_withheld_window_gives_its_intervals_and_the_reason(server, bed):
    rr_ms = simulate(1100, d=0.4, seed=1)
    rr_ms[5::12] *= 0.65
    rr_ms[6::12] *= 1.35
    send_beats(server, bed, np.cumsum(rr_ms) / 1000)
    detail = server.get(f"/beds/{bed}/windows/detail")
    assert detail["message"] == "This window was not fitted. Ectopic beats have been too frequent."
    assert len(detail["intervals"]["rr_ms"]) == detail["window"]["beats"]
    assert (detail["spectrum"], detail["tests"]) == (None, [])


def test_beats_come_in_pages_and_a_stay_with_no_window_says_so(server, bed):
    send_beats(server, bed, np.cumsum([0.8, 0.81, 0.79, 0.8, 0.82, 0.8, 0.81]))
    beats = server.items(f"/beds/{bed}/beats", limit=3)
    assert [beat["rr_ms"] for beat in beats] == [None, 810, 790, 800, 820, 800, 810]
    assert server.items(f"/beds/{bed}/beats", start=beats[2]["time"], end=beats[3]["time"]) == beats[2:4]
    assert server.api.get(f"/beds/{bed}/windows/detail").status_code == 404
