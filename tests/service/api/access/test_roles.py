import re
from pathlib import Path

import httpx
import pytest
from fastapi.routing import iter_route_contexts

from neurobeat_service.api.app import create_app
from neurobeat_service.api.permissions import match_route
from neurobeat_service.settings import Settings
from tests.support.access import bearer, call, grant, handshake
from tests.support.signals import ago_s, chunk_json, levels

ROLES = ("viewer", "clinician", "feeder", "admin")
READERS, CLINICIANS, FEEDERS = {"viewer", "clinician", "admin"}, {"clinician", "admin"}, {"feeder", "admin"}
# The first that matches holds. A route that none matches fails the walk, until someone has decided whom it is for.
PROMISED = {
    r"GET (/api/v1)?/(healthz|readyz)|GET /(docs.*|openapi.json|static.*|uplot.*)?": {None, *ROLES},
    r"\w+ /api/v1/session": set(ROLES),
    r"\w+ /api/v1/(tokens|backup).*|DELETE /api/v1/stays/{id}|(?!GET)\w+ /api/v1/fhir/.*": {"admin"},
    r"(POST|WS) /api/v1/beds/{bed}/samples": FEEDERS,
    r"POST /api/v1/beds/{bed}/files": FEEDERS | CLINICIANS,
    r"GET /api/v1/(audit|feeds/files|beds/{bed}/(export|report))": CLINICIANS,
    r"GET /api/v1/(beds|ward|alerts|stays|fhir|feeds|status).*|GET (/api/v1)?/metrics|WS /api/v1/live": READERS,
    r"(POST|PUT|PATCH|DELETE) /api/v1/(beds|alerts|stays|events)/.*": CLINICIANS,
}


def routes(folder):
    app = create_app(Settings(data_dir=folder))
    for route in iter_route_contexts(app.routes):
        is_websocket = "WebSocket" in type(route.original_route).__name__
        for method in {"WS"} if is_websocket else (route.methods or {"GET"}) - {"HEAD"}:
            yield method, route.path


def test_every_route_lets_in_its_roles_and_no_one_else(server, tmp_path):
    headers = {None: {}} | {role: bearer(grant(server, role)["token"]) for role in ROLES}
    found, promised = {}, {}
    with httpx.Client(base_url=server.url, trust_env=False, timeout=60) as caller:
        for method, template in routes(tmp_path):
            route, path = f"{method} {template}", re.sub(r"\{.*?}", "nobody", template)
            let_in = next((roles for pattern, roles in PROMISED.items() if re.fullmatch(pattern, route)), set())
            for role, offered in headers.items():
                caller.cookies.clear()
                if method == "WS":
                    status = handshake(server.url, offered, path)
                else:
                    # No route can act on this body.
                    status = caller.request(method, path, headers=offered, json=7).status_code
                found[route, role] = status if status in (401, 403, 500) else "let in"
                promised[route, role] = "let in" if role in let_in else 403 if role else 401
    assert found == promised
    assert {"WS /api/v1/live", "DELETE /api/v1/stays/{id}", "GET /metrics"} <= {route for route, _ in found}


@pytest.mark.parametrize(
    "route", ["GET /api/v1/new", "PUT /api/v1/beds", "GET /api/v2/beds", "WS /api/v1/beds", "WS /"]
)
def test_a_route_that_nobody_listed_is_for_admins(route):
    assert match_route(*route.split())[0].roles == ("admin",)


@pytest.mark.parametrize("path", ["/beds/", "//beds", "/%62eds", "/beds%0A", "/healthz/%2E%2E/beds"])
def test_no_spelling_of_a_path_goes_round_the_guard(server, path):
    assert call(server.url, None, "GET", f"{server.url}/api/v1{path}").status_code == 401


def test_a_feeder_is_held_to_its_beds(server, bed):
    token = grant(server, "feeder", beds=[bed])["token"]
    body = [chunk_json(levels("icp", (10, 10), start_s=ago_s(30)))]
    assert call(server.url, token, "POST", f"/beds/{bed}/samples", json=body).json()["accepted"] == 10
    for path in (f"/beds/{bed}x/samples", f"/beds/{bed.upper()}/samples", f"/beds/{bed}x/files"):
        assert call(server.url, token, "POST", path, json=body).status_code == 403
    assert handshake(server.url, bearer(token), f"/api/v1/beds/{bed}x/samples") == 403


def test_the_manual_lists_the_routes_that_there_are(tmp_path):
    manual = (Path(__file__).parents[4] / "docs" / "operator" / "api.md").read_text()
    listed = {(method, path) for words, path in re.findall(r"`([A-Z ]+) (/\S+)`", manual) for method in words.split()}
    assert listed == {(method, path[7:]) for method, path in routes(tmp_path) if path.startswith("/api/v1/")}


def test_the_api_document_says_who_may_call_what(server):
    paths = server.get(f"{server.url}/openapi.json")["paths"]
    assert paths["/api/v1/alerts/{id}/acknowledge"]["post"]["description"].endswith("Roles: clinician, admin.")
    assert {path for path, methods in paths.items() for one in methods.values() if "security" not in one} == {
        "/healthz",
        "/readyz",
    }
