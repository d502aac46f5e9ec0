"""The process that takes HL7 and follows the watched folder."""

import asyncio
import socket
import threading
from contextlib import AsyncExitStack, closing, suppress

import redis

from neurobeat_service.data_folder import database_url, redis_url
from neurobeat_service.feeds import common
from neurobeat_service.feeds.mllp import Limits, MllpServer, Receiver, Senders
from neurobeat_service.feeds.watched_file import Reader
from neurobeat_service.feeds.watcher import Watcher
from neurobeat_service.pipeline.ingest import Ingest, RetryingIngest
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.client import connect
from neurobeat_streaming.transport.health import flush_metrics
from neurobeat_streaming.transport.producer import SampleProducer


def run_feeds(settings: Settings, hl7_fd: int | None, stop: threading.Event) -> None:
    with closing(connect(redis_url(settings))) as client, closing(Database(database_url(settings))) as database:
        listener = None if hl7_fd is None else socket.socket(fileno=hl7_fd)
        asyncio.run(_run(settings, client, database, listener, stop))


async def _run(
    settings: Settings, client: redis.Redis, database: Database, listener: socket.socket | None, stop: threading.Event
) -> None:
    intake = SampleProducer(client, settings.thresholds, settings.most_beds)
    courier, senders = RetryingIngest(Ingest(client, intake, is_demo=False), client), Senders(settings.hl7_senders)
    port, watcher = listener.getsockname()[1] if listener else None, None
    async with AsyncExitStack() as stack:
        if settings.watch:
            reader = Reader(courier, asyncio.get_running_loop(), intake, database, settings.read_options())
            (watcher := Watcher(settings.watch, settings.bed_names, reader)).start()
            stack.push_async_callback(asyncio.to_thread, watcher.stop)
        if listener:
            await stack.enter_async_context(
                MllpServer(Receiver(courier, settings), senders, Limits()).listening(listener)
            )
        while not stop.is_set():
            problems = watcher.problems if watcher else []
            pulse = common.Pulse(hl7_port=port, senders=senders.statuses(), folder_problems=problems)
            await asyncio.to_thread(_report, client, settings, pulse)
            await asyncio.to_thread(stop.wait, common.EVERY_S)


def _report(client: redis.Redis, settings: Settings, pulse: common.Pulse) -> None:
    with suppress(redis.RedisError):
        common.announce(client, settings, pulse)
        flush_metrics(client)
