import re

import numpy as np
import pytest
from fhir.resources.R4B import get_fhir_model_class

from neurobeat_models import simulate
from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from tests.support.signals import chunk_json, levels

START_S = 1_736_121_000  # 2025-01-05T23:50:00Z


@pytest.fixture(scope="module")
def stay(server):
    beats_s = np.cumsum(simulate(1300, d=0.6, u=0.15, v=0.8, seed=3)) / 1000
    level_by_channel = {"icp": 14.5, "abp": 90, "own_channel_with_a_very_long_nam": 3}
    chunks = [chunk_json(levels(name, (value, 1200), start_s=START_S)) for name, value in level_by_channel.items()]
    chunks.append({"channel": "beats", "start": to_iso(START_S * SECOND_US), "values": beats_s.tolist()})
    server.send("POST", "/beds/fhir/samples?final=true&simulated=true", chunks)
    server.settle()
    return server.get("/beds/fhir")["stay"]["id"]


def valid_resource(reply, status=200):
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/fhir+json"), reply.text
    assert not re.search(r':(null|\[\]|\{\}|"")', reply.text)
    get_fhir_model_class(reply.json()["resourceType"]).model_validate(reply.json())
    return reply.json()


def search(server, query):
    found, url = [], f"/fhir/Observation?{query}"
    while url:
        bundle = valid_resource(server.api.get(url))
        found += [entry["resource"] for entry in bundle.get("entry", [])]
        url = next((link["url"] for link in bundle["link"] if link["relation"] == "next"), None)
    return found


def values(observations):
    return [(item["effectiveDateTime"], item["valueQuantity"]["value"]) for item in observations]


def test_pressures_have_loinc_and_ucum_and_the_values_of_the_api(server, stay):
    found = search(server, f"patient=Patient/{stay}&code=http://loinc.org|61017-0&_count=50")
    assert values(found) == [(row["time"], row["cpp"]) for row in server.items("/beds/fhir/trends", channels="cpp")]
    assert len(found) == 120
    ucum = {"value": 75.5, "unit": "mmHg", "system": "http://unitsofmeasure.org", "code": "mm[Hg]"}
    assert (found[0]["valueQuantity"], found[0]["meta"]["security"][0]["code"]) == (ucum, "HTEST")


def test_measures_are_those_of_the_valid_windows(server, stay):
    valid = [window for window in server.items("/beds/fhir/windows") if window["valid"]]
    assert valid
    for code, name in {"urn:neurobeat:window|d": "d", "u_plus_v": "u_plus_v", "80404-7": "sdnn_ms"}.items():
        assert values(search(server, f"encounter={stay}&code={code}")) == [(row["time"], row[name]) for row in valid]


def test_pages_miss_and_double_nothing_in_either_order_and_each_can_be_read(server, stay):
    query = "bed=fhir&date=ge2025-01-06T00:03:30Z&date=lt2025-01-06T00:04:50Z"
    whole = search(server, f"{query}&_count=1000")
    assert search(server, f"{query}&_count=7") == whole == search(server, f"{query}&_count=11&_sort=-date")[::-1]
    kinds = {item["code"]["coding"][-1]["code"]: item for item in whole}
    assert {"icp", "hr", "d", "own_channel_with_a_very_long_nam"} <= kinds.keys()
    for item in kinds.values():
        assert re.fullmatch(r"[A-Za-z0-9.-]{1,64}", item["id"])
        assert valid_resource(server.api.get(f"/fhir/Observation/{item['id']}")) == item
    assert valid_resource(server.api.get(f"/fhir/{whole[0]['subject']['reference']}"))["id"] == stay
    assert valid_resource(server.api.get(f"/fhir/{whole[0]['encounter']['reference']}"))["status"] == "in-progress"


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ("date=2025", 120),
        ("date=2025-01", 120),
        ("date=2025-01-05", 59),
        ("date=gt2025-01-05", 61),
        ("date=le2025-01-06T00:00Z", 65),
        ("date=lt2025-01-06T01:00+01:00", 59),
        ("date=eq2025-01-06T00:00:00.000Z", 1),
        ("date=eb2025", 0),
        ("category=vital-signs&date=sa2025-01-06T00:09:50Z", 1),
        ("code=abp", 0),
        ("patient=0123456789abcdef", 0),
    ],
)
def test_filters(server, stay, query, count):
    assert len(search(server, f"subject={stay}&code=60956-0&_count=200&{query}")) == count


def test_a_search_with_no_patient_covers_every_stay(server, stay, bed):
    server.feed(bed, levels("icp", (30, 40), start_s=START_S))
    found = search(server, "code=icp&date=2025-01-05T23:50:20Z&_count=1")
    assert sorted((item["valueQuantity"]["value"], "meta" in item) for item in found) == [(14.5, True), (30, False)]


def test_errors_are_operation_outcomes(server, stay):
    assert valid_resource(server.api.get("/fhir/metadata"))["fhirVersion"] == "4.0.1"
    for query in ("patient.name=x", "date=ne2025", "date=2025-13", "date=9999", "_count=0", "_cursor=x", "bed=%00"):
        assert valid_resource(server.api.get(f"/fhir/Observation?{query}"), 400)["issue"][0]["code"] == "invalid"
    for path in ("Observation/x", f"Observation/{stay}.cicp.0", f"Observation/{stay}.wengine.0", "Patient/x", "Device"):
        assert valid_resource(server.api.get(f"/fhir/{path}"), 404)["issue"][0]["code"] == "not-found"
    valid_resource(server.api.post("/fhir/Observation", json={}), 405)
    valid_resource(server.api.get("/fhir/Observation", headers={"Authorization": ""}), 401)
