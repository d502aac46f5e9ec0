"""Start-up of the worker processes: monitor, fitter and recorder. Each imports only what its role needs."""

import threading
from collections.abc import Callable

import redis

from neurobeat_service.data_folder import database_url, redis_url
from neurobeat_service.settings import Settings
from neurobeat_streaming.transport.client import Partition, connect
from neurobeat_streaming.workers.runner import Worker, WorkerRunner

_WorkerFactory = Callable[[Partition], Worker]


def run_worker(settings: Settings, role: str, name: str, catch_signals: Callable[[], threading.Event]) -> None:
    """Run a worker until it is stopped. `catch_signals` installs signal handlers and returns the event they set."""
    client = connect(redis_url(settings))
    prepare = {"monitor": _prepare_monitor, "fitter": _prepare_fitter, "recorder": _prepare_recorder}[role]
    make_worker = prepare(settings, client)
    runner = WorkerRunner(client, role, name, make_worker, exclusive=role != "fitter")
    # Signals are caught only from here. While kernels compile there is no work to finish, so one may end the process.
    runner.run(catch_signals())


def _prepare_monitor(settings: Settings, client: redis.Redis) -> _WorkerFactory:
    from neurobeat_streaming.core.heart import HeartSettings, warm_up
    from neurobeat_streaming.workers.monitor import MonitorWorker

    warm_up()
    return lambda partition: MonitorWorker(client, partition, HeartSettings(repair_rule=settings.repair_rule))


def _prepare_fitter(settings: Settings, client: redis.Redis) -> _WorkerFactory:
    from neurobeat_models import warm_up
    from neurobeat_streaming.workers.fitter import FitterWorker

    warm_up()
    return lambda partition: FitterWorker(client, partition, settings.engine)


def _prepare_recorder(settings: Settings, client: redis.Redis) -> _WorkerFactory:
    from neurobeat_service.pipeline.recorder import Recorder, RecorderWorker
    from neurobeat_service.store.database import Database

    database = Database(database_url(settings))
    database.migrate()
    recorder = Recorder(client, database)
    return lambda partition: RecorderWorker(client, partition, recorder)
