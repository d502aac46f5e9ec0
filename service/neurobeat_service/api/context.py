"""What the routes of one API process share."""

from dataclasses import dataclass
from typing import Annotated

import redis
from fastapi import Depends, Path
from starlette.requests import HTTPConnection

from neurobeat_service.access.keyring import Keyring
from neurobeat_service.access.sockets import Sockets
from neurobeat_service.alerting.pipeline import PipelineWatch
from neurobeat_service.api.metrics import Metrics
from neurobeat_service.api.relay import Relay
from neurobeat_service.api.workshop import Workshop
from neurobeat_service.ingesting import Ingest
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.stays.stay import BED_PATTERN
from neurobeat_streaming.transport.intake import Intake
from neurobeat_streaming.transport.live import Announcer


@dataclass(frozen=True)
class Parts:
    keyring: Keyring
    sockets: Sockets
    is_demo: bool
    database: Database
    client: redis.Redis
    intake: Intake
    announcer: Announcer
    relay: Relay
    pipeline: PipelineWatch
    metrics: Metrics
    settings: Settings
    ingest: Ingest
    workshop: Workshop


async def _parts(connection: HTTPConnection) -> Parts:
    parts: Parts = connection.app.state.parts
    return parts


Context = Annotated[Parts, Depends(_parts)]
BedId = Annotated[str, Path(pattern=BED_PATTERN, description="Up to 64 letters, digits, dots, dashes and underscores.")]
