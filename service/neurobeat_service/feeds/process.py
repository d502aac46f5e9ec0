"""The feed process, which runs the MLLP server and the watched folder, and writes their status to Redis."""

import asyncio
import socket
import threading
from contextlib import AsyncExitStack, closing, suppress

import redis

from neurobeat_service.data_folder import database_url, redis_url
from neurobeat_service.feeds.heartbeat import HEARTBEAT_INTERVAL_S, FeedHeartbeat, write_heartbeat
from neurobeat_service.feeds.mllp import Hl7Receiver, MllpLimits, MllpServer, SenderRegistry
from neurobeat_service.feeds.watched_file import WatchedFileReader
from neurobeat_service.feeds.watcher import FolderWatcher
from neurobeat_service.pipeline.ingest import Ingest, RetryingIngest
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.client import connect
from neurobeat_streaming.transport.metrics import flush_metrics
from neurobeat_streaming.transport.producer import SampleProducer


def run_feeds(settings: Settings, hl7_fd: int | None, stop: threading.Event) -> None:
    """Run the feeds until `stop` is set. `hl7_fd` is the listening socket for HL7, if that feed is on."""
    with closing(connect(redis_url(settings))) as client, closing(Database(database_url(settings))) as database:
        listener = None if hl7_fd is None else socket.socket(fileno=hl7_fd)
        asyncio.run(_serve(settings, client, database, listener, stop))


async def _serve(
    settings: Settings, client: redis.Redis, database: Database, listener: socket.socket | None, stop: threading.Event
) -> None:
    producer = SampleProducer(client, settings.thresholds, settings.most_beds)
    ingest = RetryingIngest(Ingest(client, producer, is_demo=False), client)
    senders = SenderRegistry(settings.hl7_senders)
    port = listener.getsockname()[1] if listener else None
    watcher = None
    async with AsyncExitStack() as stack:
        if settings.watch:
            reader = WatchedFileReader(ingest, asyncio.get_running_loop(), producer, database, settings.read_options())
            watcher = FolderWatcher(settings.watch, settings.bed_names, reader)
            watcher.start()
            stack.push_async_callback(asyncio.to_thread, watcher.stop)
        if listener:
            server = MllpServer(Hl7Receiver(ingest, settings), senders, MllpLimits())
            await stack.enter_async_context(server.listening(listener))
        while not stop.is_set():
            problems = watcher.problems if watcher else []
            heartbeat = FeedHeartbeat(hl7_port=port, senders=senders.statuses(), folder_problems=problems)
            await asyncio.to_thread(_report_status, client, settings, heartbeat)
            await asyncio.to_thread(stop.wait, HEARTBEAT_INTERVAL_S)


def _report_status(client: redis.Redis, settings: Settings, heartbeat: FeedHeartbeat) -> None:
    with suppress(redis.RedisError):
        write_heartbeat(client, settings, heartbeat)
        flush_metrics(client)
