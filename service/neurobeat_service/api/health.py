"""Whether the service is up, and whether it works."""

from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel
from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from neurobeat_service.alerting.pipeline import look
from neurobeat_service.api.context import Context
from neurobeat_service.store.tables import stays

router = APIRouter(tags=["operations"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.get("/healthz")
async def healthz() -> Health:
    """The API process answers."""
    return Health()


@router.get("/readyz")
def readyz(parts: Context) -> Health:
    """Redis and the database answer, each role has a living worker, and no work has waited for 30 s."""
    faults = [] if (pipeline := look(parts.client).pipeline).ok else [pipeline.message]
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
