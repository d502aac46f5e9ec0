"""Whether the service is up, and whether it works.

How the service is doing, for whoever keeps it running.
"""

import shutil
from datetime import datetime
from importlib.metadata import version
from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, Field
from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from neurobeat_service.api.deps import Context
from neurobeat_service.pipeline.watchdog import Pipeline, check_health
from neurobeat_service.store import stays as stays_module
from neurobeat_service.store import webhook_outbox
from neurobeat_service.store.tables import stays
from neurobeat_service.times import now_us, to_datetime
from neurobeat_streaming.transport.dead_letters import newest_dead_letters
from neurobeat_streaming.transport.health import Backlog

router = APIRouter(tags=["operations"])
# Served under the API prefix only.
status_router = APIRouter(tags=["operations"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.get("/healthz")
async def healthz() -> Health:
    """The API process answers."""
    return Health()


@router.get("/readyz")
def readyz(parts: Context) -> Health:
    """Redis and the database answer, each role has a living worker, and no work has waited for 30 s."""
    faults = [] if (pipeline := check_health(parts.client).pipeline).ok else [pipeline.message]
    try:
        with parts.database.reading() as connection:
            connection.execute(select(stays.c.id).limit(1)).all()
    except SQLAlchemyError:
        faults.append("The database does not answer.")
    if faults:
        raise HTTPException(503, " ".join(faults), {"Retry-After": "1"})
    return Health()


@router.get("/metrics", response_class=Response)
def metrics(parts: Context) -> Response:
    """Prometheus metrics."""
    return Response(parts.metrics.render(), media_type=CONTENT_TYPE_LATEST)


_MOST_LISTED = 50
_VERSION = version("neurobeat")


class SetAside(BaseModel):
    """An entry that made a worker fail."""

    time: datetime
    role: str
    bed: str | None
    cause: str = Field(description="The kind of error, and its place in the code.")


class Storage(BaseModel):
    database: str = Field(examples=["sqlite", "postgresql"])
    database_bytes: int
    free_bytes: int | None = Field(description="On the data folder's disk, if the store or the queue is kept there.")


class Status(BaseModel):
    version: str
    time: datetime
    pipeline: Pipeline
    beds: int
    workers: dict[str, list[str]] | None = Field(description="The living ones by role. Null while Redis is away.")
    backlog: Backlog | None
    set_aside: list[SetAside] = Field(description=f"The newest {_MOST_LISTED}.")
    webhooks_waiting: int
    storage: Storage


@status_router.get("/status")
def get_status(parts: Context) -> Status:
    """Workers, backlog, entries that were set aside, and storage."""
    seen, settings = check_health(parts.client), parts.settings
    aside = newest_dead_letters(parts.client, most_each=_MOST_LISTED) if seen.backlog and seen.backlog.set_aside else []
    is_local = not (settings.redis_url and settings.database_url) and settings.data_dir.is_dir()
    with parts.database.reading() as connection:
        storage = Storage(
            database=connection.dialect.name,
            database_bytes=parts.database.size_bytes(),
            free_bytes=shutil.disk_usage(settings.data_dir).free if is_local else None,
        )
        counts = {"beds": len(stays_module.current(connection)), "webhooks_waiting": webhook_outbox.count(connection)}
    listed = [
        SetAside(
            time=to_datetime(item.time_us),
            role=item.failure.role,
            bed=item.failure.bed or None,
            cause=item.failure.cause,
        )
        for item in aside[:_MOST_LISTED]
    ]
    return Status(
        version=_VERSION,
        time=to_datetime(now_us()),
        pipeline=seen.pipeline,
        workers=seen.workers,
        backlog=seen.backlog,
        set_aside=listed,
        storage=storage,
        **counts,
    )
