"""A three-node Redis Cluster and PostgreSQL, with processes that join and leave while beds stream."""

import json
from contextlib import ExitStack, closing

from neurobeat_service.cli.client import SampleSender
from neurobeat_streaming.readers import open_recording
from tests.support.processes import COMMAND, environment, neurobeat, serving, started, until
from tests.support.results import api_snapshot, assert_as_analyzed
from tests.support.servers import postgres_server, redis_cluster, valkey
from tests.support.stays import check_stay_life_cycle

BEDS = ("1", "2", "4")
ROLES = ("monitor", "fitter", "recorder")


def test_a_cluster_gives_the_results_of_analyze_through_every_change(tmp_path, simulated):
    record, out = simulated
    batches = open_recording([record]).batches()
    with ExitStack() as stack:
        redis_url, restart_node = stack.enter_context(redis_cluster(tmp_path))
        postgres = stack.enter_context(postgres_server("password"))
        storage = ["--redis-url", redis_url, "--database-url", postgres.url]
        staying = stack.enter_context(serving(tmp_path / "staying", *storage, "--no-workers", ready=False))

        def stream(*servers):
            batch = next(batches)
            for bed in BEDS:
                # Each channel goes to another API process, as a load balancer might send it.
                for index, chunk in enumerate(batch):
                    with closing(SampleSender(servers[index % len(servers)].url, staying.token)) as sender:
                        sender.send(bed, [chunk], simulated=True)

        def workers():
            return [len(names) for names in (staying.get("/status")["workers"] or {}).values()]

        assert "No monitor or fitter or recorder is running" in staying.get("/beds")["pipeline"]["message"]
        cursor = staying.get("/beds")["cursor"]
        stream(staying)
        with serving(tmp_path / "leaving", *storage) as leaving:
            stream(staying, leaving)
            for role in ROLES:
                stack.enter_context(started([*COMMAND, "worker", role, *storage], tmp_path / "log", env=environment()))
            until(lambda: workers() == [2, 2, 2])
            stream(leaving, staying)
        stream(staying)
        assert workers() == [1, 1, 1]
        restart_node(1)
        stream(staying)
        with postgres.stopped():
            stream(staying)
            assert "database does not answer" in staying.api.get("/readyz").json()["detail"]
        stream(staying)
        stream(staying)
        assert next(batches, None) is None
        for bed in BEDS:
            staying.send("POST", f"/beds/{bed}/samples?simulated=true&final=true", [])
        staying.settle()
        windows = [assert_as_analyzed(staying, bed, out) for bed in BEDS]
        with staying.follow(f"beds=1&cursor={cursor}") as socket:
            messages = (json.loads(socket.recv(30)) for _ in iter(int, 1))
            received = (message["data"] for message in messages if message["type"] == "window")
            assert [next(received) for _ in windows[0]] == windows[0]
        check_stay_life_cycle(staying, "9")
        assert "may lose samples" not in staying.log.read_text()
        check_backup_and_restore(staying, storage, postgres, tmp_path)


def check_backup_and_restore(server, storage, postgres, folder):
    """Restore the cluster into one Valkey server, and PostgreSQL into another database through the backup."""
    neurobeat("backup", folder / "backup.zip", *storage)
    (folder / "valkey").mkdir()
    with valkey(folder / "valkey") as redis_url:
        other = ["--redis-url", redis_url, "--database-url", postgres.create("restored")]
        neurobeat("restore", folder / "backup.zip", *other, "--data-dir", folder / "restored" / "data")
        with serving(folder / "restored", *other, "--no-workers", ready=False) as restored:
            assert api_snapshot(restored) == api_snapshot(server)
            restored.send("POST", "/beds/1/discharge")
            assert restored.items("/audit")[0]["action"] == "discharge"
