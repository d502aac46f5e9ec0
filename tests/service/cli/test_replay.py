import json
import math
from types import SimpleNamespace

import pytest

from neurobeat_service.cli.client import send_recording, shift_to_now_us
from tests.support.processes import free_port, neurobeat, until
from tests.support.signals import as_cells, levels, read_table


@pytest.mark.parametrize("name", ["icu-long/03700181.hea", "icu-long/3975656_0005.hea", "rr-files/hrvas_example.ibi"])
def test_real_record_gives_the_same_windows_over_rest_and_websocket_as_analyze(server, bed, real_data, tmp_path, name):
    neurobeat("analyze", real_data / name, "--out", tmp_path)
    expected = read_table(tmp_path / "windows.csv")
    assert any(row["d"] for row in expected)
    with server.follow(f"beds={bed}") as socket:
        server.replay(real_data / name, "--bed", bed)
        live_windows = []
        while len(live_windows) < len(expected):
            message = json.loads(socket.recv(60), parse_constant=pytest.fail)
            if message["type"] == "window":
                live_windows.append(message["data"])
    server.settle()
    stored = server.items(f"/beds/{bed}/windows", limit=7)
    assert as_cells(stored) == as_cells(expected)
    assert live_windows == stored


def test_trends_and_alerts_are_those_of_analyze(server, bed, simulated):
    record, out = simulated
    assert f"new values to bed {bed}" in server.replay(record, "--bed", bed).stdout
    server.settle()
    channels = ("icp", "abp", "cpp", "hr", "amp", "prx", "rap", "icp_dose")
    fields = ("kind", "priority", "value", "message")
    assert as_cells(server.items(f"/beds/{bed}/trends"), channels) == as_cells(read_table(out / "trends.csv"), channels)
    expected = sorted(as_cells(read_table(out / "alerts.csv"), fields))
    until(lambda: sorted(as_cells(server.items("/alerts", bed=bed), fields)) == expected)
    assert server.get(f"/beds/{bed}")["simulated"]


def test_replay_says_why_it_cannot_send(server, simulated):
    def error(*flags):
        return neurobeat("replay", simulated[0], "--speed", "max", "--token", "wrong", *flags, check=False).stderr

    assert "401: This token is not known" in error("--bed", "1", "--url", server.url)
    assert "does not answer" in error("--bed", "1", "--url", f"http://127.0.0.1:{free_port()}")
    assert "cannot name a bed" in error("--bed", "../alerts", "--url", server.url)


@pytest.mark.parametrize(("speed", "ago_s"), [(0.5, 0), (1, 0), (4, 2700), (math.inf, 3600)])
def test_no_sample_is_stamped_later_than_it_is_sent(speed, ago_s):
    hour = SimpleNamespace(start_us=0, duration_us=3600 * 10**6)
    assert shift_to_now_us(hour, speed, 10**12) == 10**12 - ago_s * 10**6


def test_paced_replay_sends_every_value_once_in_pieces():
    chunks, sent = [levels("icp", (1, 250), rate_hz=62.5), levels("abp", (2, 240), rate_hz=1 / 60)], []
    recording = SimpleNamespace(start_us=0, simulated=False, batches=lambda: [chunks])
    sender = SimpleNamespace(send=lambda bed, pieces, **flags: sent.append(pieces))
    send_recording(recording, sender, "1", speed=200, shift_us=0, progress=lambda seconds: None)
    assert [[len(piece) for piece in pieces] for pieces in sent] == [[12_500, 4], [3125], []]
