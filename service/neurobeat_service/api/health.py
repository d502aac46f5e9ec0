"""Whether the service is up, and whether it works."""

from typing import Literal

from fastapi import APIRouter, Depends, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel
from sqlalchemy import select

from neurobeat_service.api.auth import signed_in
from neurobeat_service.api.context import Context
from neurobeat_service.store.tables import stays
from neurobeat_streaming.transport.members import ROLES, Members

router = APIRouter(tags=["operations"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.get("/healthz")
async def healthz() -> Health:
    """The API process answers."""
    return Health()


@router.get("/readyz")
def readyz(parts: Context) -> Health:
    """Redis and the database answer, and each role has a living worker."""
    with parts.database.reading() as connection:
        connection.execute(select(stays.c.id).limit(1)).all()
    if missing := [role for role in ROLES if not Members(parts.client, role).alive()]:
        raise HTTPException(503, f"No {' or '.join(missing)} is running yet.", {"Retry-After": "1"})
    return Health()


@router.get("/metrics", dependencies=[Depends(signed_in)], response_class=Response)
def metrics(parts: Context) -> Response:
    """Prometheus metrics."""
    return Response(parts.metrics.render(), media_type=CONTENT_TYPE_LATEST)
