"""Read-only FHIR R4 routes: Observations, with their Patient and Encounter resources."""

from typing import Annotated

import orjson
from fastapi import APIRouter, Depends, HTTPException, Path, Request
from fastapi.responses import JSONResponse, Response
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from neurobeat_service.api.deps import Context
from neurobeat_service.api.errors import PROBLEM_MEDIA_TYPE
from neurobeat_service.errors import UserError
from neurobeat_service.export import fhir_resources, fhir_search
from neurobeat_service.store import stays
from neurobeat_service.store.rows import StayRow
from neurobeat_service.times import parse_timezone

_PROBLEM_HEADER = (b"content-type", PROBLEM_MEDIA_TYPE.encode())
_OUTCOME_RESPONSE = {"description": "An error, as a FHIR OperationOutcome.", "content": {fhir_resources.MEDIA_TYPE: {}}}

# The search route parses its own query, so FastAPI cannot describe its parameters.
_SEARCH_DESCRIPTIONS = {
    **{name: description for name, (_, description) in fhir_search.SEARCH_PARAMETERS.items()},
    "_count": f"The number of Observations on a page. It is 100 by default, and at most {fhir_search.MAX_COUNT}.",
    "_sort": "The order of the Observations: `date` for the oldest first, or `-date` for the newest first.",
}
_SEARCH_PARAMETERS = [
    {"name": name, "in": "query", "description": description, "schema": {"type": "string"}}
    for name, description in _SEARCH_DESCRIPTIONS.items()
]


class FhirResponse(JSONResponse):
    """A JSON response with FHIR's media type."""

    media_type = fhir_resources.MEDIA_TYPE


router = APIRouter(
    prefix="/fhir",
    tags=["fhir"],
    default_response_class=FhirResponse,
    responses={"4XX": _OUTCOME_RESPONSE, "503": _OUTCOME_RESPONSE},
)


def _stay_by_id(
    id: Annotated[str, Path(description="The id of a stay, which is also the id of its Patient and its Encounter.")],
    context: Context,
) -> StayRow:
    with context.database.reading() as connection:
        stay: StayRow | None = stays.get(connection, id) if id.isalnum() else None
    if stay is None:
        raise HTTPException(404, "There is no stay with that id.")
    return stay


@router.get("/metadata")
def get_capabilities(request: Request) -> Response:
    """Get the FHIR CapabilityStatement, which lists the resources and search parameters that are supported."""
    base_url = _url_without_query(request).removesuffix("/metadata")
    return FhirResponse(fhir_resources.capability_statement(base_url))


@router.get("/Observation", openapi_extra={"parameters": _SEARCH_PARAMETERS})
async def search_observations(request: Request, context: Context) -> Response:
    """Search the 10 s means and the measures of valid windows, as a FHIR Bundle of Observations.

    To get the next page, follow the Bundle's link `next`.
    """
    try:
        search = fhir_search.parse_search(request.query_params.multi_items(), parse_timezone(context.settings.timezone))
        matches = await context.process_pool.run(fhir_search.find_observations, search)
    except UserError as error:
        raise HTTPException(400, str(error)) from None
    page = matches[: search.count]
    links = {"self": str(request.url)}
    if len(matches) > search.count:
        links["next"] = str(request.url.include_query_params(_cursor=page[-1].key.id))
    return FhirResponse(fhir_resources.bundle(page, _url_without_query(request), links))


@router.get("/Observation/{id}")
def get_observation(
    id: Annotated[str, Path(description="The Observation's id, as a search returned it.")], context: Context
) -> Response:
    """Get one FHIR Observation."""
    with context.database.reading() as connection:
        key = fhir_search.ObservationKey.from_id(id)
        observation = fhir_search.read_observation(connection, key) if key else None
    if not observation:
        raise HTTPException(404, "There is no Observation with that id.")
    return FhirResponse(fhir_resources.observation(observation))


@router.get("/Patient/{id}")
def get_patient(stay: Annotated[StayRow, Depends(_stay_by_id)]) -> Response:
    """Get a stay's patient as a FHIR Patient. It has the stay's label, and no name."""
    return FhirResponse(fhir_resources.patient(stay))


@router.get("/Encounter/{id}")
def get_encounter(stay: Annotated[StayRow, Depends(_stay_by_id)]) -> Response:
    """Get a stay, with its bed, as a FHIR Encounter."""
    return FhirResponse(fhir_resources.encounter(stay))


class OperationOutcomeMiddleware:
    """ASGI middleware that turns each problem document under a path into an OperationOutcome, for FHIR clients.

    It must wrap `AuthMiddleware`, so that its refusals are converted too.
    """

    def __init__(self, app: ASGIApp, path: str) -> None:
        self._app = app
        self._path = path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass the request on, and convert any error on a FHIR route."""
        is_fhir = scope["type"] == "http" and f"{scope['path']}/".startswith(f"{self._path}/")
        await self._app(scope, receive, _with_operation_outcomes(send) if is_fhir else send)


def _with_operation_outcomes(send: Send) -> Send:
    """Wrap `send` so that a problem document is replaced by an OperationOutcome."""
    # The start of a problem response waits here, because its Content-Length depends on the new body.
    pending_start: Message | None = None

    async def send_converted(message: Message) -> None:
        nonlocal pending_start
        if _PROBLEM_HEADER in message.get("headers", ()):
            pending_start = message
        elif pending_start is not None:
            start = pending_start
            pending_start = None
            detail = orjson.loads(message["body"])["detail"]
            body = orjson.dumps(fhir_resources.operation_outcome(start["status"], detail))
            headers = {"content-type": fhir_resources.MEDIA_TYPE, "content-length": str(len(body))}
            MutableHeaders(scope=start).update(headers)
            await send(start)
            await send({**message, "body": body})
        else:
            await send(message)

    return send_converted


def _url_without_query(request: Request) -> str:
    return str(request.url.replace(query=""))
