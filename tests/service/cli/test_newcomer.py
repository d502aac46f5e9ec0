"""What the README asks a newcomer to do. NEUROBEAT_TEST_COMMAND points these at an installed copy."""

import json
import re

from tests.support.processes import free_port, neurobeat, serving
from tests.support.signals import as_cells, chunk_json, levels, read_table


def test_simulate_analyze_serve_and_replay(tmp_path, simulated):
    record, out = simulated
    assert "plateau_wave" in {row["kind"] for row in read_table(out / "alerts.csv")}
    assert "not a certified medical device" in (out / "report.html").read_text()
    with serving(tmp_path / "a folder with spaces" / ("long" * 20), token=None) as server:
        variables = {"NEUROBEAT_DATA_DIR": str(server.log.parent / "data"), "NEUROBEAT_URL": server.url}
        neurobeat("replay", record, "--bed", "1", "--speed", "max", env=variables)
        server.settle()
        assert as_cells(server.items("/beds/1/windows")) == as_cells(read_table(out / "windows.csv"))
        assets = re.findall(r'(?:src|href)="([^"]+)"', server.api.get(server.url).text)
        assert [server.api.get(f"{server.url}/{asset}").status_code for asset in assets] == [200] * max(len(assets), 3)


def test_demo_has_history_goes_live_and_keeps_apart_from_real_data(tmp_path):
    real = {
        "NEUROBEAT_DATABASE_URL": f"sqlite:///{tmp_path}/real.sqlite",
        "NEUROBEAT_REDIS_URL": f"redis://127.0.0.1:{free_port()}",
        "NEUROBEAT_ADMIN_TOKEN": "the-real-token",
    }
    with serving(tmp_path, command="demo", token=None, env=real) as demo:
        demo.wait_for_output("now live")
        demo.settle()
        beds = demo.items("/beds")
        assert len(beds) >= 4
        for bed in beds:
            assert bed["simulated"]
            assert len(demo.items(f"/beds/{bed['bed']}/trends", channels="icp")) >= 3 * 359
            assert len(demo.items(f"/beds/{bed['bed']}/windows")) > 50
        with demo.follow() as socket:
            assert json.loads(socket.recv(60))["bed"].startswith("sim")
        assert demo.api.post("/beds/1/samples", json=[chunk_json(levels("icp", (10, 10)))]).status_code == 409
        assert "the-real-token" not in demo.log.read_text()
    assert demo.process.returncode == 0
    assert not (tmp_path / "real.sqlite").exists()
    assert "never mix" in neurobeat("serve", "--port", 0, "--data-dir", tmp_path / "data", check=False).stderr
