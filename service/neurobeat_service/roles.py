"""What each process of the service runs. Each imports only what its role needs."""

import threading
from collections.abc import Callable

import redis

from neurobeat_service.data_folder import database_url, redis_url
from neurobeat_service.settings import Settings
from neurobeat_streaming.transport.connection import connect
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.workers.crew import Crew, Worker

Hire = Callable[[Partition], Worker]


def run_worker(settings: Settings, role: str, name: str, catch_signals: Callable[[], threading.Event]) -> None:
    client = connect(redis_url(settings))
    hire = {"monitor": _monitor, "fitter": _fitter, "recorder": _recorder}[role](settings, client)
    # Only now: while kernels compile there is nothing to finish, and a signal may simply end the process.
    Crew(client, role, name, hire, exclusive=role != "fitter").run(catch_signals())


def _monitor(settings: Settings, client: redis.Redis) -> Hire:
    from neurobeat_streaming.core.heart import HeartSettings, warm_up
    from neurobeat_streaming.workers.monitor import MonitorWorker

    warm_up()
    return lambda partition: MonitorWorker(client, partition, HeartSettings(repair_rule=settings.repair_rule))


def _fitter(settings: Settings, client: redis.Redis) -> Hire:
    from neurobeat_models import warm_up
    from neurobeat_streaming.workers.fitter import FitterWorker

    warm_up()
    return lambda partition: FitterWorker(client, partition, settings.engine)


def _recorder(settings: Settings, client: redis.Redis) -> Hire:
    from neurobeat_service.recorder import Recorder, RecorderWorker
    from neurobeat_service.store.database import Database

    database = Database(database_url(settings))
    database.migrate()
    recorder = Recorder(client, database)
    return lambda partition: RecorderWorker(client, partition, recorder)
