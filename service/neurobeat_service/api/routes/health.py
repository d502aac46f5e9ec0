"""Routes for operators: liveness and readiness checks, Prometheus metrics and the service's status."""

import shutil
from datetime import datetime
from importlib.metadata import version
from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, Field
from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from neurobeat_service.api.deps import AppState, Context
from neurobeat_service.pipeline.health import Pipeline, check_health
from neurobeat_service.store import stays, tables, webhook_outbox
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.transport.dead_letters import newest_dead_letters
from neurobeat_streaming.transport.health import Backlog

_MAX_DEAD_LETTERS = 50
_VERSION = version("neurobeat")

# These routes are served both at the root and under the API prefix.
router = APIRouter(tags=["operations"])
# These are served only under the API prefix.
status_router = APIRouter(tags=["operations"])


class Health(BaseModel):
    """The reply to a health check that passed."""

    status: Literal["ok"] = Field("ok", description="Always `ok`. A check that fails gives an error instead.")


class SetAside(BaseModel):
    """A dead letter: a queue entry that made a worker fail, and was moved out of the queue."""

    time: datetime = Field(description="When the entry was moved out of the queue.")
    role: str = Field(description="The role of the worker that failed: monitor, fitter or recorder.")
    bed: str | None = Field(description="The bed that the entry was for. Null if that is not known.")
    cause: str = Field(description="The type of the error, and its place in the code.")


class Storage(BaseModel):
    """The size of the database, and the free disk space."""

    database: str = Field(description="The kind of database.", examples=["sqlite", "postgresql"])
    database_bytes: int = Field(description="The size of the database, in bytes.")
    free_bytes: int | None = Field(
        description="The free space on the data folder's disk, in bytes. "
        "Null if neither the database nor the queue is kept in that folder."
    )


class Status(BaseModel):
    """The status of the whole service."""

    version: str = Field(description="The version of neurobeat.")
    time: datetime = Field(description="The time on the server's clock.")
    pipeline: Pipeline = Field(description="Whether data is being processed, and if not, why.")
    beds: int = Field(description="The number of occupied beds.")
    workers: dict[str, list[str]] | None = Field(
        description="The names of the running workers, by role. Null while Redis is unavailable."
    )
    backlog: Backlog | None = Field(description="The work that waits in the queues. Null while Redis is unavailable.")
    set_aside: list[SetAside] = Field(
        description=f"The newest {_MAX_DEAD_LETTERS} dead letters, which are queue entries that made a worker fail."
    )
    webhooks_waiting: int = Field(description="The number of webhook messages that have not been delivered yet.")
    storage: Storage = Field(description="The kind and size of the database, and the disk space that is left.")


@router.get("/healthz")
async def healthz() -> Health:
    """Check that the API process is running (liveness)."""
    return Health()


@router.get("/readyz")
def readyz(context: Context) -> Health:
    """Check that the service can process data (readiness).

    The check passes if Redis and the database answer, each role has a running worker, and no work has waited for 30 s.
    Otherwise the status is 503.
    """
    pipeline = check_health(context.redis_client).pipeline
    faults = [] if pipeline.ok else [pipeline.message]
    try:
        with context.database.reading() as connection:
            connection.execute(select(tables.stays.c.id).limit(1)).all()
    except SQLAlchemyError:
        faults.append("The database does not answer.")
    if faults:
        raise HTTPException(503, " ".join(faults), {"Retry-After": "1"})
    return Health()


@router.get("/metrics", response_class=Response)
def metrics(context: Context) -> Response:
    """Get the metrics of the whole service, in the Prometheus text format."""
    return Response(context.metrics.render(), media_type=CONTENT_TYPE_LATEST)


@status_router.get("/status")
def get_status(context: Context) -> Status:
    """Get the status of the workers, the backlog, the dead letters and the storage."""
    settings = context.settings
    health = check_health(context.redis_client)
    dead_letters = _read_dead_letters(context) if health.backlog and health.backlog.set_aside else []
    uses_data_folder = not (settings.redis_url and settings.database_url) and settings.data_dir.is_dir()
    with context.database.reading() as connection:
        storage = Storage(
            database=connection.dialect.name,
            database_bytes=context.database.size_bytes(),
            free_bytes=shutil.disk_usage(settings.data_dir).free if uses_data_folder else None,
        )
        bed_count = len(stays.current(connection))
        outbox_count = webhook_outbox.count(connection)
    return Status(
        version=_VERSION,
        time=to_datetime(now_us()),
        pipeline=health.pipeline,
        beds=bed_count,
        workers=health.workers,
        backlog=health.backlog,
        set_aside=dead_letters,
        webhooks_waiting=outbox_count,
        storage=storage,
    )


def _read_dead_letters(context: AppState) -> list[SetAside]:
    entries = newest_dead_letters(context.redis_client, max_per_partition=_MAX_DEAD_LETTERS)
    return [
        SetAside(
            time=to_datetime(entry.time_us),
            role=entry.failure.role,
            bed=entry.failure.bed or None,
            cause=entry.failure.cause,
        )
        for entry in entries[:_MAX_DEAD_LETTERS]
    ]
