"""The FastAPI application: its shared state, middleware, routes, background tasks and OpenAPI document."""

import asyncio
import json
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from neurobeat_service import DISCLAIMER
from neurobeat_service.api.auth import AuthMiddleware, WebSocketRegistry
from neurobeat_service.api.broadcast import Broadcaster
from neurobeat_service.api.credentials import TokenCache
from neurobeat_service.api.deps import AppState
from neurobeat_service.api.errors import PROBLEM_MEDIA_TYPE, Problem, add_exception_handlers
from neurobeat_service.api.metrics import MetricsCollector
from neurobeat_service.api.permissions import API_PREFIX, match_route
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

DESCRIPTION = f"""{DISCLAIMER}

Times are in ISO 8601. Replies use UTC, and a time that you send must include its zone.

The websocket `{API_PREFIX}/live?beds=&cursor=` sends live events as `{{"type", "bed", "stay", "cursor", "data"}}`.
`type` is `window`, `trend` or `alert`, and `data` has the schema of that name.

The websocket `{API_PREFIX}/beds/{{bed}}/samples` takes messages of the form `{{"id", "chunks"}}`, where `chunks` is the
body of a post to the same path. It answers each message with its `id` and the fields of a `Receipt` or a `Problem`."""

_SCHEMA_PREFIX = "#/components/schemas/"
_PROBLEM_RESPONSE = {
    "description": "An error, as an RFC 9457 problem document.",
    "content": {PROBLEM_MEDIA_TYPE: {"schema": {"$ref": f"{_SCHEMA_PREFIX}Problem"}}},
}
PROBLEM_RESPONSES: dict[int | str, dict[str, Any]] = {"4XX": _PROBLEM_RESPONSE, "5XX": _PROBLEM_RESPONSE}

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


def extend_openapi(app: FastAPI) -> None:
    """Make the application serve the extended document.

    The document is built at the first request for it, because building it would add half a second to each start.
    """
    generate = app.openapi
    app.openapi = cache(lambda: _extend(generate()))  # type: ignore[method-assign]


def _extend(document: dict[str, Any]) -> dict[str, Any]:
    _add_problem_schema(document)
    _add_security(document)
    return _rename_page_schemas(document)


def _add_problem_schema(document: dict[str, Any]) -> None:
    # If `Problem` were given as a response's model, FastAPI would list it under application/json.
    schema = Problem.model_json_schema(ref_template=_SCHEMA_PREFIX + "{model}")
    nested_schemas = schema.pop("$defs")
    document["components"]["schemas"] |= nested_schemas | {"Problem": schema}


def _add_security(document: dict[str, Any]) -> None:
    """Mark each operation that needs a token, and add its roles to its description."""
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            policy, _ = match_route(method.upper(), path)
            if policy.roles:
                operation["security"] = [{"token": []}]
                operation["description"] = f"{operation.get('description', '')}\n\nRoles: {', '.join(policy.roles)}."


def _rename_page_schemas(document: dict[str, Any]) -> dict[str, Any]:
    """Turn names such as `Page_Alert_` into `AlertPage`, because generated clients use them as class names."""
    text = re.sub(r"\bPage(?:_(\w+)_\b|\[(\w+)])", r"\1\2Page", json.dumps(document))
    return dict(json.loads(text))


def create_app(settings: Settings) -> FastAPI:
    """Build the application that one API process serves."""
    app = FastAPIOffline(
        title="neurobeat",
        version=version("neurobeat"),
        description=DESCRIPTION,
        redoc_url=None,
        lifespan=_lifespan,
        responses=PROBLEM_RESPONSES,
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
    extend_openapi(app)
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
