"""FHIR R4 Observations.

A FHIR client understands an OperationOutcome, and no problem document.
"""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Depends, HTTPException, Request
from fastapi.responses import JSONResponse, Response
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from neurobeat_service.api.deps import Context
from neurobeat_service.errors import UserError
from neurobeat_service.export import fhir_resources, fhir_search
from neurobeat_service.export.fhir_resources import MEDIA_TYPE, outcome
from neurobeat_service.export.fhir_search import MAX_COUNT, SEARCHABLE, parse
from neurobeat_service.store import stays
from neurobeat_service.times import zone_named


class FhirResponse(JSONResponse):
    media_type = fhir_resources.MEDIA_TYPE


_OUTCOME = {"description": "An OperationOutcome", "content": {FhirResponse.media_type: {}}}
_PARAMETERS = {
    **{name: text for name, (_, text) in SEARCHABLE.items()},
    "_count": f"100 by default, and never more than {MAX_COUNT}.",
    "_sort": "`date`, or `-date` for the newest first.",
}
_DESCRIBED = [
    {"name": name, "in": "query", "description": text, "schema": {"type": "string"}}
    for name, text in _PARAMETERS.items()
]

router = APIRouter(
    prefix="/fhir",
    tags=["fhir"],
    default_response_class=FhirResponse,
    responses={"4XX": _OUTCOME, "503": _OUTCOME},
)


@router.get("/metadata")
def get_capabilities(request: Request) -> Response:
    """The CapabilityStatement."""
    return FhirResponse(fhir_resources.capabilities(str(request.url.replace(query="")).removesuffix("/metadata")))


@router.get("/Observation", openapi_extra={"parameters": _DESCRIBED})
async def search_observations(request: Request, parts: Context) -> Response:
    """A Bundle of 10 s means and of the measures of valid windows. Follow its link `next`."""
    try:
        search = parse(request.query_params.multi_items(), zone_named(parts.settings.timezone))
        found = await parts.workshop.run(fhir_search.find, search)
    except UserError as error:
        raise HTTPException(400, str(error)) from None
    page, links = found[: search.count], {"self": str(request.url)}
    if len(found) > search.count:
        links["next"] = str(request.url.include_query_params(_cursor=page[-1].key.id))
    return FhirResponse(fhir_resources.bundle(page, str(request.url.replace(query="")), links))


@router.get("/Observation/{id}")
def get_observation(id: str, parts: Context) -> Response:
    """One Observation."""
    with parts.database.reading() as connection:
        if (key := fhir_search.Key.of(id)) and (found := fhir_search.read(connection, key)):
            return FhirResponse(fhir_resources.observation(found))
    raise HTTPException(404, "There is no Observation with that id.")


def _stay(id: str, parts: Context) -> Any:
    with parts.database.reading() as connection:
        if id.isalnum() and (stay := stays.get(connection, id)):
            return stay
    raise HTTPException(404, "There is no stay with that id.")


@router.get("/Patient/{id}")
def get_patient(stay: Annotated[Any, Depends(_stay)]) -> Response:
    """A stay's patient, who has a label and no name."""
    return FhirResponse(fhir_resources.patient(stay))


@router.get("/Encounter/{id}")
def get_encounter(stay: Annotated[Any, Depends(_stay)]) -> Response:
    """A stay, with its bed."""
    return FhirResponse(fhir_resources.encounter(stay))


class Outcomes:
    """Rewrites each problem document under a path. It goes outside the guard, whose refusals are among them."""

    def __init__(self, app: ASGIApp, path: str) -> None:
        self._app, self._path = app, path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        held: list[Message] = []

        async def rewriting(message: Message) -> None:
            if (b"content-type", b"application/problem+json") in message.get("headers", ()):
                held.append(message)
            elif held:
                start = held.pop()
                body = orjson.dumps(outcome(start["status"], orjson.loads(message["body"])["detail"]))
                MutableHeaders(scope=start).update({"content-type": MEDIA_TYPE, "content-length": str(len(body))})
                await send(start)
                await send({**message, "body": body})
            else:
                await send(message)

        is_ours = scope["type"] == "http" and f"{scope['path']}/".startswith(f"{self._path}/")
        await self._app(scope, receive, rewriting if is_ours else send)
