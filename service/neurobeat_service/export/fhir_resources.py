"""The resources, as JSON. FHIR allows no null and no empty list, so what is missing is left out."""

from importlib.metadata import version
from typing import Any

from neurobeat_service import DISCLAIMER
from neurobeat_service.export.fhir_search import SEARCHABLE, STAYS, Found
from neurobeat_service.times import now_us, to_iso

Resource = dict[str, Any]

MEDIA_TYPE = "application/fhir+json"

_HL7 = "http://terminology.hl7.org/CodeSystem"
_TEST_DATA = {"system": f"{_HL7}/v3-ActReason", "code": "HTEST", "display": "test health data"}
_ISSUE_TYPES = {
    400: "invalid",
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    429: "throttled",
    503: "transient",
}


def observation(found: Found) -> Resource:
    key, quantity = found.key, found.key.quantity
    return {
        **_frame("Observation", key.id, found.simulated),
        "status": "final",
        **({"category": [_concept(quantity.categories)]} if quantity.categories else {}),
        "code": {**_concept(quantity.tokens), "text": quantity.title},
        "subject": {"reference": f"Patient/{key.stay}"},
        "encounter": {"reference": f"Encounter/{key.stay}"},
        "effectiveDateTime": to_iso(key.time_us),
        "valueQuantity": quantity.of(found.value),
        "device": {"display": DISCLAIMER},
    }


def patient(stay: Any) -> Resource:
    """All that we know of a patient is the stay."""
    label = [{"use": "secondary", "value": stay.label}] if stay.label and stay.label.strip() else []
    return {**_frame("Patient", stay.id, stay.simulated), "identifier": [{"system": STAYS, "value": stay.id}, *label]}


def encounter(stay: Any) -> Resource:
    end = {} if stay.ended_us is None else {"end": to_iso(stay.ended_us)}
    return {
        **_frame("Encounter", stay.id, stay.simulated),
        "status": "finished" if end else "in-progress",
        "class": {"system": f"{_HL7}/v3-ActCode", "code": "IMP"},
        "subject": {"reference": f"Patient/{stay.id}"},
        "period": {"start": to_iso(stay.start_us), **end},
        "location": [{"location": {"display": stay.bed}}],
    }


def bundle(page: list[Found], base_url: str, links: dict[str, str]) -> Resource:
    entries = [
        {"fullUrl": f"{base_url}/{found.key.id}", "resource": observation(found), "search": {"mode": "match"}}
        for found in page
    ]
    return {
        "resourceType": "Bundle",
        "type": "searchset",
        "timestamp": to_iso(now_us()),
        "link": [{"relation": relation, "url": url} for relation, url in links.items()],
        **({"entry": entries} if entries else {}),
    }


def capabilities(base_url: str) -> Resource:
    read = {"code": "read"}
    parameters = [{"name": name, "type": kind, "documentation": text} for name, (kind, text) in SEARCHABLE.items()]
    resources = [
        {"type": "Observation", "interaction": [read, {"code": "search-type"}], "searchParam": parameters},
        *({"type": name, "interaction": [read]} for name in ("Patient", "Encounter")),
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


def outcome(status: int, detail: str) -> Resource:
    issue = {"severity": "error", "code": _ISSUE_TYPES.get(status, "processing"), "diagnostics": detail}
    return {"resourceType": "OperationOutcome", "issue": [issue]}


def _frame(kind: str, key: str, simulated: bool) -> Resource:
    # The standard defines this code as a security label, and its own examples carry it as a tag.
    meta = {"meta": {"security": [_TEST_DATA], "tag": [_TEST_DATA]}} if simulated else {}
    return {"resourceType": kind, "id": key, **meta}


def _concept(tokens: list[tuple[str, str]]) -> Resource:
    return {"coding": [{"system": system, "code": code} for system, code in tokens]}
