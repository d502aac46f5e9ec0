"""FHIR R4 Observations."""

from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request
from fastapi.responses import JSONResponse, Response
from fastapi.routing import APIRoute
from sqlalchemy.exc import OperationalError
from starlette.exceptions import HTTPException as AnyHTTPException

from neurobeat_service.api.context import Context
from neurobeat_service.errors import RefusalError
from neurobeat_service.exporting.icm import zone_named
from neurobeat_service.fhir import finding, resources
from neurobeat_service.fhir.parameters import LARGEST_COUNT, SEARCHABLE, parse
from neurobeat_service.store import stays


class FhirResponse(JSONResponse):
    media_type = "application/fhir+json"


class _OutcomeRoute(APIRoute):
    """A FHIR client understands an OperationOutcome, and no problem document."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def answer(request: Request) -> Response:
            try:
                return await handle(request)
            except AnyHTTPException as error:
                failure = error
            except RefusalError as error:
                failure = HTTPException(400, str(error))
            except OperationalError:
                failure = HTTPException(503, "The database is not available. Ask again.", {"Retry-After": "1"})
            return FhirResponse(
                resources.outcome(failure.status_code, failure.detail), failure.status_code, failure.headers
            )

        return answer


_OUTCOME = {"description": "An OperationOutcome", "content": {FhirResponse.media_type: {}}}
_PARAMETERS = {
    **{name: text for name, (_, text) in SEARCHABLE.items()},
    "_count": f"100 by default, and never more than {LARGEST_COUNT}.",
    "_sort": "`date`, or `-date` for the newest first.",
}
_DESCRIBED = [
    {"name": name, "in": "query", "description": text, "schema": {"type": "string"}}
    for name, text in _PARAMETERS.items()
]

router = APIRouter(
    prefix="/fhir",
    tags=["fhir"],
    route_class=_OutcomeRoute,
    default_response_class=FhirResponse,
    responses={"4XX": _OUTCOME, "503": _OUTCOME},
)


@router.get("/metadata")
def get_capabilities(request: Request) -> Response:
    """The CapabilityStatement."""
    return FhirResponse(resources.capabilities(str(request.url.replace(query="")).removesuffix("/metadata")))


@router.get("/Observation", openapi_extra={"parameters": _DESCRIBED})
async def search_observations(request: Request, parts: Context) -> Response:
    """A Bundle of 10 s means and of the measures of valid windows. Follow its link `next`."""
    search = parse(request.query_params.multi_items(), zone_named(parts.settings.timezone))
    found = await parts.workshop.run(finding.find, search)
    page, links = found[: search.count], {"self": str(request.url)}
    if len(found) > search.count:
        links["next"] = str(request.url.include_query_params(_cursor=page[-1].key.id))
    return FhirResponse(resources.bundle(page, str(request.url.replace(query="")), links))


@router.get("/Observation/{id}")
def get_observation(id: str, parts: Context) -> Response:
    """One Observation."""
    with parts.database.reading() as connection:
        if (key := finding.Key.of(id)) and (found := finding.read(connection, key)):
            return FhirResponse(resources.observation(found))
    raise HTTPException(404, "There is no Observation with that id.")


def _stay(id: str, parts: Context) -> Any:
    with parts.database.reading() as connection:
        if id.isalnum() and (stay := stays.get(connection, id)):
            return stay
    raise HTTPException(404, "There is no stay with that id.")


@router.get("/Patient/{id}")
def get_patient(stay: Annotated[Any, Depends(_stay)]) -> Response:
    """A stay's patient, who has a label and no name."""
    return FhirResponse(resources.patient(stay))


@router.get("/Encounter/{id}")
def get_encounter(stay: Annotated[Any, Depends(_stay)]) -> Response:
    """A stay, with its bed."""
    return FhirResponse(resources.encounter(stay))


@router.api_route("/{rest:path}", methods=["GET", "POST", "PUT", "PATCH", "DELETE"], include_in_schema=False)
def refuse(request: Request) -> None:
    if request.method != "GET":
        raise HTTPException(405, "This FHIR service is read-only.", {"Allow": "GET"})
    raise HTTPException(404, "This FHIR service does not have that. Its `metadata` says what it has.")
