"""Puts the routes together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from neurobeat_service.access.guard import Guard
from neurobeat_service.access.keyring import Keyring
from neurobeat_service.access.rules import PREFIX
from neurobeat_service.access.sockets import Sockets
from neurobeat_service.alerting.background import keeping_watch
from neurobeat_service.alerting.pipeline import PipelineWatch
from neurobeat_service.alerting.watchdog import Watchdog
from neurobeat_service.api import (
    alerts,
    audit,
    describing,
    details,
    exports,
    fhir,
    files,
    gateway,
    health,
    history,
    ingest,
    journal,
    live,
    outlines,
    reports,
    sessions,
    status,
    stays,
    studies,
    summaries,
    thresholds,
    tokens,
    uploads,
    ward,
    waveforms,
)
from neurobeat_service.api.context import Parts
from neurobeat_service.api.metrics import Metrics
from neurobeat_service.api.problems import answer_with_problems
from neurobeat_service.api.relay import Relay
from neurobeat_service.api.workshop import Workshop
from neurobeat_service.dashboard.routes import add_dashboard
from neurobeat_service.data_folder import DataFolder, admin_tokens, database_url, redis_url
from neurobeat_service.fhir.outcomes import Outcomes
from neurobeat_service.ingesting import Ingest
from neurobeat_service.keeping.retention import Retention
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.connection import connect
from neurobeat_streaming.transport.intake import Intake
from neurobeat_streaming.transport.live import Announcer

_ROUTES = (
    *(ingest, gateway, uploads, files),
    *(ward, outlines, history, details, waveforms, summaries, live),
    *(alerts, thresholds, stays, journal),
    *(studies, exports, reports, fhir),
    *(sessions, tokens, audit, status),
)


def create_app(settings: Settings) -> FastAPI:
    app = FastAPIOffline(
        title="neurobeat",
        version=version("neurobeat"),
        description=describing.DESCRIPTION,
        redoc_url=None,
        lifespan=_lifespan,
        responses=describing.PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.parts = parts = _connect(settings)
    answer_with_problems(app)
    _guard(app, parts)
    for routes in _ROUTES:
        app.include_router(routes.router, prefix=PREFIX)
    app.include_router(health.router)
    app.include_router(health.router, prefix=PREFIX, include_in_schema=False)
    add_dashboard(app)
    describing.complete_document(app)
    return app


def _connect(settings: Settings) -> Parts:
    client, database = connect(redis_url(settings)), Database(database_url(settings))
    intake, is_demo = Intake(client, settings.thresholds, settings.most_beds), DataFolder(settings.data_dir).is_demo
    keyring, announcer = Keyring(database, admin_tokens(settings)), Announcer(client)
    return Parts(
        keyring=keyring,
        sockets=Sockets(keyring),
        is_demo=is_demo,
        database=database,
        client=client,
        intake=intake,
        announcer=announcer,
        relay=Relay(announcer),
        pipeline=PipelineWatch(client),
        metrics=Metrics(client, database),
        settings=settings,
        ingest=Ingest(client, intake, is_demo=is_demo),
        workshop=Workshop(settings),
    )


def _guard(app: FastAPI, parts: Parts) -> None:
    origins = parts.settings.origins
    app.add_middleware(Guard, parts.keyring, parts.sockets, origins)
    app.add_middleware(Outcomes, PREFIX + fhir.router.prefix)
    if origins:
        # Outside the guard: a preflight carries no token, and a page must be able to read a refusal.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["*"],
            allow_headers=["Authorization"],
            allow_credentials=True,
            expose_headers=["Content-Disposition", "Retry-After"],
        )


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    parts: Parts = app.state.parts
    tasks = [asyncio.create_task(work) for work in (parts.keyring.follow_store(), parts.sockets.shut_lapsed())]
    stores, settings = (parts.database, parts.client, parts.intake), parts.settings
    with keeping_watch(Watchdog(*stores), parts.database, settings.webhooks, Retention(settings, *stores)):
        yield
    for task in tasks:
        task.cancel()
    parts.client.close()
    parts.database.close()
