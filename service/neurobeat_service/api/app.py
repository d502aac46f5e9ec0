"""What the OpenAPI document says beyond what FastAPI finds in the routes.

Puts the routes together.
"""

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
from neurobeat_service.api.auth import AuthMiddleware, Sockets, TokenCache
from neurobeat_service.api.broadcast import Broadcaster
from neurobeat_service.api.deps import AppState
from neurobeat_service.api.errors import MEDIA_TYPE, Problem, answer_with_problems
from neurobeat_service.api.limits import PREFIX, rule_for
from neurobeat_service.api.metrics import Metrics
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
)
from neurobeat_service.api.routes.dashboard import add_dashboard
from neurobeat_service.api.routes.fhir import Outcomes
from neurobeat_service.data_folder import DataFolder, admin_tokens, database_url, redis_url
from neurobeat_service.pipeline.ingest import Ingest
from neurobeat_service.pipeline.retention import Retention, keeping_watch
from neurobeat_service.pipeline.watchdog import PipelineWatch, Watchdog
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database
from neurobeat_streaming.transport.client import connect
from neurobeat_streaming.transport.live import LiveStream
from neurobeat_streaming.transport.producer import SampleProducer

DESCRIPTION = f"""{DISCLAIMER}

The websocket `{PREFIX}/live?beds=&cursor=` sends `{{"type", "bed", "stay", "cursor", "data"}}`, where `type` is
`window`, `trend` or `alert` and `data` has the schema of that name.

The websocket `{PREFIX}/beds/{{bed}}/samples` takes `{{"id", "chunks"}}`, where `chunks` is the body of a post to that
path, and answers each with its `id` and a `Receipt` or a `Problem`."""

_SCHEMAS = "#/components/schemas/"
_PROBLEM = {"description": "A problem document", "content": {MEDIA_TYPE: {"schema": {"$ref": f"{_SCHEMAS}Problem"}}}}
PROBLEMS: dict[int | str, dict[str, Any]] = {"4XX": _PROBLEM, "5XX": _PROBLEM}


def complete_document(app: FastAPI) -> None:
    """Not before it is asked for, since it would add half a second to each start."""
    generate = app.openapi
    app.openapi = cache(lambda: _completed(generate()))  # type: ignore[method-assign]


def _completed(document: dict[str, Any]) -> dict[str, Any]:
    _add_problem(document)
    _add_roles(document)
    # Generated clients take their class names from here.
    return dict(json.loads(re.sub(r"\bPage(?:_(\w+)_\b|\[(\w+)])", r"\1\2Page", json.dumps(document))))


def _add_problem(document: dict[str, Any]) -> None:
    # Given as a response's model, FastAPI would list it under application/json.
    schema = Problem.model_json_schema(ref_template=_SCHEMAS + "{model}")
    document["components"]["schemas"] |= schema.pop("$defs") | {"Problem": schema}


def _add_roles(document: dict[str, Any]) -> None:
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            if roles := rule_for(method.upper(), path)[0].roles:
                operation["security"] = [{"token": []}]
                operation["description"] = f"{operation.get('description', '')}\n\nRoles: {', '.join(roles)}."


_ROUTERS = (
    samples.router,
    files.router,
    beds.router,
    history.router,
    live.router,
    alerts.router,
    stays.router,
    exports.studies_router,
    exports.router,
    fhir.router,
    access.router,
    health.status_router,
)


def create_app(settings: Settings) -> FastAPI:
    app = FastAPIOffline(
        title="neurobeat",
        version=version("neurobeat"),
        description=DESCRIPTION,
        redoc_url=None,
        lifespan=_lifespan,
        responses=PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.parts = parts = _connect(settings)
    answer_with_problems(app)
    _guard(app, parts)
    for router in _ROUTERS:
        app.include_router(router, prefix=PREFIX)
    app.include_router(health.router)
    app.include_router(health.router, prefix=PREFIX, include_in_schema=False)
    add_dashboard(app)
    complete_document(app)
    return app


def _connect(settings: Settings) -> AppState:
    client, database = connect(redis_url(settings)), Database(database_url(settings))
    intake, is_demo = (
        SampleProducer(client, settings.thresholds, settings.most_beds),
        DataFolder(settings.data_dir).is_demo,
    )
    keyring, announcer = TokenCache(database, admin_tokens(settings)), LiveStream(client)
    return AppState(
        keyring=keyring,
        sockets=Sockets(keyring),
        is_demo=is_demo,
        database=database,
        client=client,
        intake=intake,
        announcer=announcer,
        relay=Broadcaster(announcer),
        pipeline=PipelineWatch(client),
        metrics=Metrics(client, database),
        settings=settings,
        ingest=Ingest(client, intake, is_demo=is_demo),
        workshop=ProcessPool(settings),
    )


def _guard(app: FastAPI, parts: AppState) -> None:
    origins = parts.settings.origins
    app.add_middleware(AuthMiddleware, parts.keyring, parts.sockets, origins)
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
    parts: AppState = app.state.parts
    tasks = [asyncio.create_task(work) for work in (parts.keyring.follow_store(), parts.sockets.shut_lapsed())]
    stores, settings = (parts.database, parts.client, parts.intake), parts.settings
    with keeping_watch(Watchdog(*stores), parts.database, settings.webhooks, Retention(settings, *stores)):
        yield
    for task in tasks:
        task.cancel()
    parts.client.close()
    parts.database.close()
