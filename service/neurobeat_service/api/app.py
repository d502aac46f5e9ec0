"""The FastAPI application: its shared state, middleware, routes and background tasks."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from neurobeat_service.api import openapi
from neurobeat_service.api.auth import AuthMiddleware, WebSocketRegistry
from neurobeat_service.api.broadcast import Broadcaster
from neurobeat_service.api.credentials import TokenCache
from neurobeat_service.api.deps import AppState
from neurobeat_service.api.errors import add_exception_handlers
from neurobeat_service.api.metrics import MetricsCollector
from neurobeat_service.api.permissions import API_PREFIX
from neurobeat_service.api.process_pool import ProcessPool
from neurobeat_service.api.routes import (
    access,
    alerts,
    beds,
    exports,
    fhir,
    files,
    health,
    history,
    live,
    samples,
    stays,
    studies,
)
from neurobeat_service.api.routes.dashboard import add_dashboard
from neurobeat_service.data_folder import DataFolder, admin_tokens, database_url, redis_url
from neurobeat_service.pipeline.background import run_background_tasks
from neurobeat_service.pipeline.health import PipelineHealthCache
from neurobeat_service.pipeline.ingest import Ingest
from neurobeat_service.pipeline.retention import Retention
from neurobeat_service.pipeline.watchdog import Watchdog
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.client import connect
from neurobeat_streaming.transport.live import LiveStream
from neurobeat_streaming.transport.producer import SampleProducer

# Routes are matched in this order, so the most frequent request comes first.
_ROUTERS = (
    samples.router,
    files.router,
    beds.router,
    history.router,
    live.router,
    alerts.router,
    stays.router,
    studies.router,
    exports.router,
    fhir.router,
    access.router,
    health.status_router,
)


def create_app(settings: Settings) -> FastAPI:
    """Build the application that one API process serves."""
    app = FastAPIOffline(
        title="neurobeat",
        version=version("neurobeat"),
        description=openapi.DESCRIPTION,
        redoc_url=None,
        lifespan=_lifespan,
        responses=openapi.PROBLEM_RESPONSES,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
    )
    context = _create_state(settings)
    app.state.context = context
    add_exception_handlers(app)
    _add_middleware(app, context)
    for router in _ROUTERS:
        app.include_router(router, prefix=API_PREFIX)
    app.include_router(health.router)
    app.include_router(health.router, prefix=API_PREFIX, include_in_schema=False)
    add_dashboard(app)
    openapi.extend_openapi(app)
    return app


def _create_state(settings: Settings) -> AppState:
    redis_client = connect(redis_url(settings))
    database = Database(database_url(settings))
    producer = SampleProducer(redis_client, settings.thresholds, settings.most_beds)
    is_demo = DataFolder(settings.data_dir).is_demo
    token_cache = TokenCache(database, admin_tokens(settings))
    live_stream = LiveStream(redis_client)
    return AppState(
        token_cache=token_cache,
        websockets=WebSocketRegistry(token_cache),
        is_demo=is_demo,
        database=database,
        redis_client=redis_client,
        producer=producer,
        live_stream=live_stream,
        broadcaster=Broadcaster(live_stream),
        pipeline_watch=PipelineHealthCache(redis_client),
        metrics=MetricsCollector(redis_client, database),
        settings=settings,
        ingest=Ingest(redis_client, producer, is_demo=is_demo),
        process_pool=ProcessPool(settings),
    )


def _add_middleware(app: FastAPI, context: AppState) -> None:
    """Add the middleware, from the innermost to the outermost."""
    origins = context.settings.origins
    app.add_middleware(AuthMiddleware, context.token_cache, context.websockets, origins)
    app.add_middleware(fhir.OperationOutcomeMiddleware, API_PREFIX + fhir.router.prefix)
    if origins:
        # CORS goes outside authentication: a preflight carries no token, and a page must be able to read a refusal.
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
    """Run the background tasks while the application serves, and close its connections afterwards."""
    context: AppState = app.state.context
    tasks = [
        asyncio.create_task(context.token_cache.refresh_forever()),
        asyncio.create_task(context.websockets.close_signed_out_forever()),
    ]
    watchdog = Watchdog(context.database, context.redis_client, context.producer)
    retention = Retention(context.settings, context.database, context.redis_client, context.producer)
    with run_background_tasks(watchdog, context.database, context.settings.webhooks, retention):
        yield
    for task in tasks:
        task.cancel()
    context.redis_client.close()
    context.database.close()
