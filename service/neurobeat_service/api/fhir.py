"""FHIR R4 Observations."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request
from fastapi.responses import JSONResponse, Response

from neurobeat_service.api.context import Context
from neurobeat_service.errors import RefusalError
from neurobeat_service.fhir import finding, resources
from neurobeat_service.fhir.parameters import LARGEST_COUNT, SEARCHABLE, parse
from neurobeat_service.store import stays
from neurobeat_service.times import zone_named


class FhirResponse(JSONResponse):
    media_type = resources.MEDIA_TYPE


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
    try:
        search = parse(request.query_params.multi_items(), zone_named(parts.settings.timezone))
        found = await parts.workshop.run(finding.find, search)
    except RefusalError as error:
        raise HTTPException(400, str(error)) from None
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
