"""FHIR R4 resources as JSON: Observation, Patient, Encounter, Bundle, CapabilityStatement and OperationOutcome.

FHIR allows no null and no empty list, so an element that has no value is left out.
"""

from importlib.metadata import version
from typing import Any

from neurobeat_service import DISCLAIMER
from neurobeat_service.export.fhir_search import SEARCH_PARAMETERS, STAY_SYSTEM, Coding, StoredObservation
from neurobeat_service.store.rows import StayRow
from neurobeat_service.times import now_us, to_iso

FhirJson = dict[str, Any]

MEDIA_TYPE = "application/fhir+json"

_HL7_CODE_SYSTEMS = "http://terminology.hl7.org/CodeSystem"
_TEST_DATA_LABEL = {"system": f"{_HL7_CODE_SYSTEMS}/v3-ActReason", "code": "HTEST", "display": "test health data"}
_ISSUE_TYPE_BY_STATUS = {
    400: "invalid",
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    429: "throttled",
    503: "transient",
}


def observation(stored: StoredObservation) -> FhirJson:
    """Build the Observation for a 10 s mean or a window measure."""
    key = stored.key
    observable = key.observable
    resource = _new_resource("Observation", key.id, stored.simulated)
    resource["status"] = "final"
    if observable.categories:
        resource["category"] = [_codeable_concept(observable.categories)]
    return resource | {
        "code": {**_codeable_concept(observable.codings), "text": observable.title},
        "subject": {"reference": f"Patient/{key.stay_id}"},
        "encounter": {"reference": f"Encounter/{key.stay_id}"},
        "effectiveDateTime": to_iso(key.time_us),
        "valueQuantity": observable.value_quantity(stored.value),
        "device": {"display": DISCLAIMER},
    }


def patient(stay: StayRow) -> FhirJson:
    """Build the Patient for a stay. The service knows nothing about a patient but the stay's id and label."""
    identifiers = [{"system": STAY_SYSTEM, "value": stay.id}]
    if stay.label and stay.label.strip():
        identifiers.append({"use": "secondary", "value": stay.label})
    return _new_resource("Patient", stay.id, stay.simulated) | {"identifier": identifiers}


def encounter(stay: StayRow) -> FhirJson:
    """Build the inpatient Encounter for a stay."""
    period = {"start": to_iso(stay.start_us)}
    if stay.ended_us is not None:
        period["end"] = to_iso(stay.ended_us)
    return _new_resource("Encounter", stay.id, stay.simulated) | {
        "status": "in-progress" if stay.ended_us is None else "finished",
        "class": {"system": f"{_HL7_CODE_SYSTEMS}/v3-ActCode", "code": "IMP"},
        "subject": {"reference": f"Patient/{stay.id}"},
        "period": period,
        "location": [{"location": {"display": stay.bed}}],
    }


def bundle(page: list[StoredObservation], base_url: str, links: dict[str, str]) -> FhirJson:
    """Build the Bundle for a page of search results. `links` has a URL for each relation, such as `next`."""
    resource: FhirJson = {
        "resourceType": "Bundle",
        "type": "searchset",
        "timestamp": to_iso(now_us()),
        "link": [{"relation": relation, "url": url} for relation, url in links.items()],
    }
    if page:
        resource["entry"] = [
            {"fullUrl": f"{base_url}/{stored.key.id}", "resource": observation(stored), "search": {"mode": "match"}}
            for stored in page
        ]
    return resource


def capability_statement(base_url: str) -> FhirJson:
    """Build the CapabilityStatement, which lists the supported resources and search parameters."""
    read = {"code": "read"}
    parameters = [
        {"name": name, "type": parameter_type, "documentation": description}
        for name, (parameter_type, description) in SEARCH_PARAMETERS.items()
    ]
    resources = [
        {"type": "Observation", "interaction": [read, {"code": "search-type"}], "searchParam": parameters},
        {"type": "Patient", "interaction": [read]},
        {"type": "Encounter", "interaction": [read]},
    ]
    return {
        "resourceType": "CapabilityStatement",
        "status": "active",
        "date": to_iso(now_us()),
        "kind": "instance",
        "software": {"name": "neurobeat", "version": version("neurobeat")},
        "implementation": {"description": DISCLAIMER, "url": base_url},
        "fhirVersion": "4.0.1",
        "format": ["json"],
        "rest": [{"mode": "server", "security": {"description": "A bearer token."}, "resource": resources}],
    }


def operation_outcome(status: int, detail: str) -> FhirJson:
    """Build the OperationOutcome for an HTTP error."""
    issue = {"severity": "error", "code": _ISSUE_TYPE_BY_STATUS.get(status, "processing"), "diagnostics": detail}
    return {"resourceType": "OperationOutcome", "issue": [issue]}


def _new_resource(resource_type: str, resource_id: str, simulated: bool) -> FhirJson:
    """Start a resource. Simulated data is marked as test data."""
    resource: FhirJson = {"resourceType": resource_type, "id": resource_id}
    if simulated:
        # The standard defines this code as a security label, but its own examples use it as a tag.
        resource["meta"] = {"security": [_TEST_DATA_LABEL], "tag": [_TEST_DATA_LABEL]}
    return resource


def _codeable_concept(codings: list[Coding]) -> FhirJson:
    return {"coding": [{"system": system, "code": code} for system, code in codings]}
